"""Spectral variance of series shaped (..., chain, draw).

Lagged products stay inside a chain. Series are centred on the mean of all chains, so chains
that sit apart raise every autocovariance.
"""

import numpy as np
import scipy

from arviz_cv.sample.sample import Array
from arviz_cv.stein.variance.windows import lag_weights

# Bandwidth per lag of visible correlation: a window that tapers early has to be wider.
_REACH = {"truncated": 1.0, "trapezoid": 1.5, "tukey-hanning": 3.0, "bartlett": 6.0}
"""Each window's bandwidth over the lags that matter."""


def autocovariance(series: Array) -> Array:
    """Autocovariances at all lags, with divisor n, averaged over chains."""
    draws = series.shape[-1]
    size = scipy.fft.next_fast_len(2 * draws, real=True)
    spectrum = scipy.fft.rfft(series - series.mean((-2, -1), keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(-2)
    return scipy.fft.irfft(power, size)[..., :draws] / draws


def initial_sequence(covariance: Array, total: int) -> tuple[Array, Array]:
    """Geyer's initial monotone sequence estimate from ``total`` draws, and the lags it used."""
    even = covariance.shape[-1] // 2 * 2
    pairs = covariance[..., 0:even:2] + covariance[..., 1:even:2]
    pairs = np.maximum(np.minimum.accumulate(pairs, axis=-1), 0)
    variance = 2 * pairs.sum(-1) - covariance[..., 0]
    # An antithetic series can push the sum to zero; the bound is the one Stan and ArviZ use.
    least = covariance[..., 0] / max(np.log10(total), 1)
    return np.maximum(variance, least), np.maximum(2 * (pairs > 0).sum(-1), 1)


def spectral_variance(series: Array, window: str = "auto", bandwidth: int | str = "auto") -> Array:
    """The limit of n times the variance of the mean of n draws."""
    covariance = autocovariance(series)
    chains, draws = series.shape[-2:]
    if isinstance(bandwidth, str):
        variance, lags = initial_sequence(covariance, chains * draws)
        if window == "auto":
            return variance
        widths = np.minimum(np.ceil(_REACH[window] * lags), draws).astype(int)
    else:
        widths = np.full(covariance.shape[:-1], bandwidth)
    variance = np.empty(covariance.shape[:-1])
    for width in np.unique(widths):
        weights = lag_weights("trapezoid" if window == "auto" else window, int(width))
        chosen = covariance[widths == width]
        variance[widths == width] = 2 * chosen[..., : len(weights)] @ weights - chosen[..., 0]
    return variance


def correlation_time(series: Array) -> Array:
    """Draws per effective draw; 1 for a constant series."""
    covariance = autocovariance(series)
    variance, _ = initial_sequence(covariance, series.shape[-2] * series.shape[-1])
    spread = covariance[..., 0]
    return np.divide(variance, spread, out=np.ones_like(variance), where=spread > 0)


def batch_sums(series: Array, size: int) -> Array:
    """Sums of ``size`` consecutive entries along the last axis; the last may have fewer."""
    if size == 1:
        return series
    if size > 8:
        return np.add.reduceat(series, np.arange(0, series.shape[-1], size), axis=-1)
    sums = series[..., ::size].copy()
    for shift in range(1, size):  # strided adds beat reduceat on short batches
        part = series[..., shift::size]
        sums[..., : part.shape[-1]] += part
    return sums


def typical_correlation_time(series: Array) -> float:
    """A correlation time that covers most of the series (chain, draw, k) and their squares."""
    chosen = np.unique(np.linspace(0, series.shape[2] - 1, 32).astype(int))
    centred = np.moveaxis(np.asarray(series[..., chosen], dtype=float), 2, 0)
    centred = centred - centred.mean((1, 2), keepdims=True)
    times = np.maximum(correlation_time(centred), correlation_time(np.abs(centred)))
    return max(1.0, float(np.quantile(times, 0.8)))
