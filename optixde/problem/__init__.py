"""From the user's text to a `Problem`: unknowns, equations and data, with no method chosen."""
