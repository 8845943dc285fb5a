"""Axes, their products, and the conditions on their sides."""
