"""The ways to discretise a problem in space. Each folder ends in a `Discrete`."""
