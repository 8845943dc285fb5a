"""Fourier, sine, cosine and Robin series, and the transforms to and from them."""
