"""Plain SciPy transforms of host arrays, for set-up, and for code that judges or times a run.

It is a module of its own so that reference solutions can use it and no solver code.
"""

from scipy.fft import (
    dct,
    fft,
    fftfreq,
    fftn,
    fftshift,
    ifft,
    ifftn,
    irfftn,
    next_fast_len,
    rfftfreq,
    rfftn,
)

__all__ = [
    "dct",
    "fft",
    "fftfreq",
    "fftn",
    "fftshift",
    "ifft",
    "ifftn",
    "irfftn",
    "next_fast_len",
    "rfftfreq",
    "rfftn",
]
