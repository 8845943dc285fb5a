"""Text parsed to a normal form; and numbers, text, functions and arrays as values on a grid."""
