"""The frequency of vortex shedding, from a force or a probe."""

from typing import Any

import numpy as np

from optixde.backends import host
from optixde.errors import ProblemError, one_of, positive
from optixde.expressions.values import finite_array

_FEWEST_CYCLES = 3


def amplitude_spectrum(times: Any, signal: Any) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and amplitudes of a signal, with its mean removed, under a Hann window."""
    window = np.hanning(len(signal))
    amplitudes = np.abs(host.rfftn(window * (signal - np.mean(signal)))) * 2 / window.sum()
    return host.rfftfreq(len(signal), np.ptp(times) / (len(times) - 1)), amplitudes


def strouhal(
    times: Any, signal: Any, length: float = 1.0, speed: float = 1.0, method: str = "crossings"
) -> float:
    """The Strouhal number f · length / speed, where f is the frequency of a force or a probe.

    Args:
        times: The sample times, in equal steps.
        signal: The samples. Leave out the start, before the oscillation has settled.
        length: The body's size.
        speed: The stream's speed.
        method: "crossings" counts the times that the signal rises through its mean. "spectrum" is
            the paper's estimate, a parabola through the three largest amplitudes, which is biased
            by up to 5% of the spacing between frequencies.

    Returns:
        The number.

    Raises:
        ProblemError: If the times are uneven, or there are fewer than three even cycles.

    Example:
        >>> import numpy as np
        >>> import optixde as ox
        >>> t = np.linspace(0, 50, 1001)
        >>> round(ox.fluids.strouhal(t, np.sin(2 * np.pi * 0.2 * t + 1)), 4)
        0.2
    """
    one_of("method", method, ("crossings", "spectrum"))
    scale = positive("length", length) / positive("speed", speed)
    t, values = finite_array("times", times), finite_array("signal", signal)
    if t.ndim != 1 or t.shape != values.shape or t.size < 8:
        raise ProblemError(
            f"times and signal must be series of one length, not {t.shape} and {values.shape}."
        )
    if not np.allclose(np.diff(t), t[1] - t[0], 1e-4, 0) or t[1] <= t[0]:
        raise ProblemError("times must increase in equal steps.")
    values = values - values.mean()
    (rising,) = np.nonzero((values[:-1] < 0) & (values[1:] >= 0))
    crossings = t[rising] - values[rising] * (t[1] - t[0]) / (values[rising + 1] - values[rising])
    periods = np.diff(crossings)
    if len(periods) < _FEWEST_CYCLES or np.ptp(periods) > 0.5 * periods.mean():
        raise ProblemError(
            f"signal shows no steady oscillation of {_FEWEST_CYCLES} cycles or more: it rises "
            f"through its mean {len(crossings)} times, and must do so evenly. Run for longer, and "
            "leave out the start."
        )
    if method == "crossings":
        return float(scale / periods.mean())
    frequencies, amplitudes = amplitude_spectrum(t, values)
    peak = 1 + int(np.argmax(amplitudes[1:-1]))
    left, middle, right = amplitudes[peak - 1 : peak + 2]
    offset = (left - right) / (2 * (left - 2 * middle + right))
    return float(scale * frequencies[1] * (peak + offset))
