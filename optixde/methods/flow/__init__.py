"""Incompressible flow in a periodic box, with or without obstacles."""
