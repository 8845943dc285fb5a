"""What the notebooks share: references, measures, figures and the scorecard.

This package serves the notebooks that ship with it, and changes with them. Of all this, only
`explore`, `animate` and the `optixde` command belong to the public interface.
"""
