"""Probabilities of events that are known only by whether each draw is in them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from arviz_cv.sample.budget import ErrorBudget, floored
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import thin
from arviz_cv.stein.fitting.estimate import Estimate
from arviz_cv.stein.fitting.fit import PLAIN


class Edges(NamedTuple):
    """Events that are sign × entry ≤ edge. The sign is 0 for any that are not of that form."""

    entries: Array
    signs: Array
    between: tuple[Array, Array]
    """The draws on either side of the edge."""


def find_sources(sample: Sample) -> tuple[Any, Edges]:
    """For each event, a quantity that is negative in it: from a candidate, if one bounds it.

    The fields are ``values`` and ``candidates``. Without such a candidate, the event's negation
    stands in.
    """
    events = sample.fields["values"]
    candidates = sample.fields["candidates"]
    seen = thin(sample).fields
    inside = seen["values"].reshape(-1, events.shape[2])
    flat = np.asarray(seen["candidates"], dtype=float).reshape(len(inside), -1)
    flat = np.where(np.isfinite(flat).all(0), flat, 0)
    matches = (inside - inside.mean(0)).T @ (flat - flat.mean(0)) / spread(flat)
    chosen = np.zeros(len(matches), dtype=int)
    signs = np.zeros(len(matches))
    for k, match in enumerate(matches):
        for best in np.argsort(-np.abs(match))[:8] if 0 < inside[:, k].mean() < 1 else ():
            source = -np.sign(match[best]) * flat[:, best]
            if source[inside[:, k]].max() < source[~inside[:, k]].min():
                chosen[k] = best
                signs[k] = -np.sign(match[best])
                break
    sources = np.nan_to_num(candidates[..., chosen]) * signs
    low = np.asarray(np.where(events, sources, -np.inf).max((0, 1)))
    high = np.asarray(np.where(events, np.inf, sources).min((0, 1)))
    bounded = (signs != 0) & (low < high)
    edges = (np.where(bounded, low, 0) + np.where(bounded, high, 0)) / 2
    return np.where(bounded, sources - edges, 0.5 - events), Edges(
        chosen, signs * bounded, (low, high)
    )


def probability_table(chance: Array, error: Array) -> dict[str, Array]:
    """The entries of a summary that follow from a probability and its error."""
    sd = np.sqrt(chance * (1 - chance))
    return {
        "mean": chance,
        "sd": sd,
        "mcse_mean": error,
        "mcse_sd": error * np.hypot(1 - 2 * chance, 2 * error) / (2 * np.maximum(sd, error**0.5)),
        "ess_mean": (sd / error) ** 2,
    }


def as_probabilities(result: Estimate, events: Array, time: float, rare: Array) -> Estimate:
    """Hold the estimates to [0, 1], and allow for where between two draws the edge may lie.

    An event that is ``rare`` or constant may lack a whole excursion, which weighs one over its
    effective sample size. A fit would leave as much of it as of those that it has seen.
    """
    table = dict(result.table)
    count = events.shape[0] * events.shape[1]
    floor = min(time, 4.0) ** 0.5 / count  # a chain that rejects repeats its draws
    share, raw = table["plain_mean"], table["plain_mcse_mean"]
    with np.errstate(invalid="ignore", divide="ignore"):
        excursion = np.where(rare, np.fmax(raw**2 / (share * (1 - share)), time / count), 0)
        left = np.nan_to_num(table["mcse_mean"] / raw, posinf=0) * excursion
    error = ErrorBudget(table["mcse_mean"], numerical=floor, missed_mass=left).total
    unseen = np.maximum(np.where(result.constant, time / count, excursion), floor)
    plain = ErrorBudget(raw, numerical=unseen)
    widened = plain._replace(missed_mass=result.missed).total
    helped = result.corrected & (error < widened)
    chance = np.where(helped, table["mean"], table["plain_mean"]).clip(0, 1)
    error = np.where(helped, error, widened)
    table |= probability_table(chance, error)
    table |= {"plain_mcse_mean": plain.total, "vrf": floored(error, widened)[1]}
    return replace(result, table=table, basis=np.where(helped, result.basis, np.array(PLAIN)))
