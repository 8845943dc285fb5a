"""Timings: how they are taken, what is timed, and the targets."""
