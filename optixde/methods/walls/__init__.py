"""Chebyshev axes: equations at Gauss points, and conditions as further equations."""
