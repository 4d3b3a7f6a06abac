"""Probabilities of events that are known only by whether each draw is in them."""

from dataclasses import replace

import numpy as np

from arviz_cv.core.draws.frames import spread
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.estimate import Estimate
from arviz_cv.core.fitting.fit import PLAIN


def find_sources(events: Array, candidates: Array) -> Array:
    """For each event, a quantity that is negative in it: from a candidate, if one bounds it.

    Both arrays are (chain, draw, k). Without such a candidate, the event's negation stands in.
    """
    inside = events.reshape(-1, events.shape[2])
    flat = np.asarray(candidates, dtype=float).reshape(len(inside), -1)
    flat = flat[:, np.isfinite(flat).all(0)]
    sources = 0.5 - inside
    matches = (inside - inside.mean(0)).T @ (flat - flat.mean(0)) / spread(flat)
    for k, match in enumerate(matches):
        for best in np.argsort(-np.abs(match))[:8] if 0 < inside[:, k].mean() < 1 else ():
            source = -np.sign(match[best]) * flat[:, best]
            low, high = source[inside[:, k]].max(), source[~inside[:, k]].min()
            if low < high:
                sources[:, k] = source - (low + high) / 2
                break
    return sources.reshape(events.shape)


def as_probabilities(result: Estimate, events: Array, time: float) -> Estimate:
    """Hold the estimates to [0, 1], and allow for where between two draws the edge may lie."""
    table, count = dict(result.table), events.shape[0] * events.shape[1]
    floor = min(time, 4.0) ** 0.5 / count  # a chain that rejects repeats its draws
    error = np.hypot(table["mcse_mean"], floor)
    plain_error = np.hypot(table["plain_mcse_mean"], np.where(result.constant, time / count, floor))
    widened = np.hypot(plain_error, result.missed)
    helped = result.corrected & (error < widened)
    chance = np.where(helped, table["mean"], table["plain_mean"]).clip(0, 1)
    error = np.where(helped, error, widened)
    sd = np.sqrt(chance * (1 - chance))
    table |= {
        "mean": chance,
        "sd": sd,
        "mcse_mean": error,
        "mcse_sd": error * np.hypot(1 - 2 * chance, 2 * error) / (2 * np.maximum(sd, error**0.5)),
        "ess_mean": (sd / error) ** 2,
        "plain_mcse_mean": plain_error,
        "vrf": (widened / error) ** 2,
    }
    return replace(result, table=table, basis=np.where(helped, result.basis, np.array(PLAIN)))
