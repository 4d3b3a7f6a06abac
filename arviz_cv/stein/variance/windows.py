"""Lag windows, and the filters that apply them to a fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.errors import ControlVariateError, require_choice, require_count
from arviz_cv.sample.sample import MOST_OVERLAP, Array

WINDOWS: dict[str, Callable[[Array], Array]] = {
    "trapezoid": lambda s: np.minimum(1.0, 2 - 2 * s),
    "tukey-hanning": lambda s: (1 + np.cos(np.pi * s)) / 2,
    "bartlett": lambda s: 1 - s,
    "truncated": np.ones_like,
}
SHORTEST_MEMORY = 8
"""Below this correlation time, a window only costs precision."""


class LagWindow(NamedTuple):
    """The window of a fit, the bandwidths to try, and the correlation time of the draws."""

    name: str = "auto"
    bandwidths: tuple[int, ...] = (1,)
    correlation_time: float = 1.0


def fitting_window(window: str) -> str:
    """For a fit, "auto" is Bartlett's window, the one with an exact root."""
    return "bartlett" if window == "auto" else window


def automatic_bandwidths(time: float, draws: int) -> tuple[int, ...]:
    """Bandwidths worth a trial on chains of this correlation time and length."""
    wide = int(min(2 * time, max(2, draws // 20), MOST_OVERLAP))
    return (1,) if time < SHORTEST_MEMORY else (1, wide // 6, wide) if wide >= 24 else (1, wide)


def check_window(window: str, bandwidth: int | str, draws: int) -> None:
    """Refuse an unknown window, or a bandwidth that chains of ``draws`` cannot have."""
    require_choice("window", window, ["auto", *WINDOWS])
    if isinstance(bandwidth, str):
        require_choice("bandwidth", bandwidth, ["auto"])
        return
    require_count("bandwidth", bandwidth, least=0)
    if bandwidth > draws:
        raise ControlVariateError(
            f"bandwidth is {bandwidth}, but a chain has {draws} draws. "
            'Pass a smaller one, or "auto".'
        )


def lag_weights(window: str, bandwidth: int) -> Array:
    """w(k / b) for lags k = 0, ..., b - 1. Bandwidths 0 and 1 both keep lag 0 alone."""
    bandwidth = max(bandwidth, 1)
    return WINDOWS[window](np.arange(bandwidth) / bandwidth)


def root_filter(window: str, bandwidth: int) -> Array:
    """Taps h such that the sum of (h * x)² is the windowed sum of x's lagged products.

    A sum of squares cannot be negative, so a fit through h never meets a saddle. Bartlett's
    window has an exact root. The spectra of the others dip below zero, and are cut off there.
    """
    if bandwidth <= 1:
        return np.ones(1)
    if fitting_window(window) == "bartlett":
        return np.full(bandwidth, bandwidth**-0.5)
    size = 16 * bandwidth
    spectrum = 2 * np.fft.rfft(lag_weights(window, bandwidth), size).real - 1
    taps = np.fft.irfft(np.sqrt(np.maximum(spectrum, 0)), size)
    return np.roll(taps, 2 * bandwidth)[: 4 * bandwidth + 1]


def apply_filter(series: Array, taps: Array, lead: int = 0, last: bool = True) -> Array:
    """Convolve along the last axis; blocks of one stretch together give its full convolution.

    The first ``lead`` entries only supply history. The last block also gets the filter's tail.
    """
    if len(taps) == 1:
        return series[..., lead:]
    draws = series.shape[-1]
    width = len(taps)
    if np.ptp(taps) == 0:
        sums = np.zeros((*series.shape[:-1], draws + 2 * width - 1))
        np.cumsum(series, axis=-1, out=sums[..., width : width + draws])
        sums[..., width + draws :] = sums[..., width + draws - 1, None]
        full = sums[..., width:] - sums[..., :-width]
        full *= taps[0]
    else:
        full = scipy.signal.oaconvolve(series, np.array(taps, ndmin=series.ndim), axes=-1)
    return full[..., lead : None if last else draws]
