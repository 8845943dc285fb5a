"""What the notebooks share: references, measures, figures and the scorecard.

This package serves the notebooks that ship with it, and changes with them. Nothing that can be
imported from it belongs to the public interface.
"""
