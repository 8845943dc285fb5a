"""The calls that take a problem as text: `solve`, `explain` and `flow`."""
