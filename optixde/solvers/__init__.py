"""Krylov and Newton iterations, and steady states."""
