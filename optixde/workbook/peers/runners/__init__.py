"""Scripts for each contestant's own Python. Apart from ours, none can import this package.

Each has `PROBLEMS`, which maps a name to `prepare(start, dt, steps, **options)`. That returns the
call to be timed, and the call returns the last field with x first. A steady problem has
`prepare(n, **options)`, and its call returns the rows x, y, u and the area that each node stands
for.
"""
