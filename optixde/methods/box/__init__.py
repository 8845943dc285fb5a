"""The grid's box, under Fourier, sine, cosine and Robin series."""
