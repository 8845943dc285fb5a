"""Results to play with: controls for a function, and animations."""
