"""Following each hub outwards, along the mode of the others, until nothing more can matter.

A ridge with a millionth of the mass moves a mean if a target is a thousand sd off there. So what
counts is π(t) (1 + E[(f - centre)² | t] / Var f), for the target where that is largest.
"""

from typing import NamedTuple

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration.model import Rule
from arviz_cv.core.integration.points import integrals_at
from arviz_cv.core.integration.proposal import Margins, outposts_among
from arviz_cv.core.mass.marginal import FAR

STATIONS = np.array([2.5, 4.5, 7, 10, 14, 19, 25, 32, 42, 56, 75, 99])
"""In sd of the hub that leads."""
NEGLIGIBLE = -23.0
"""Derived. Of the log of what counts. Mass of 1e-10 moves no mean by the least error reported."""
TEMPERING = 0.25
"""Tuned. Outposts are spread as this power of what counts, so that a faint tail has some too."""
LONGEST_CORRECTION = 3.0
"""In sd. The others' mode is followed by one step of Newton's method at each station."""


class Scan(NamedTuple):
    """What was found along the paths."""

    outposts: Array
    remainders: Array
    """(mean or variance, target): the part of each that lay in the last step of a path, in units
    of the sd or variance. Unless the path faded away, at least as much again lies beyond it."""
    far: float
    """About how far the mass that lies well past all draws moves any mean, in sd."""


def scan(rule: Rule, draws: Array, variances: Array, rng: np.random.Generator) -> Scan:
    """From the hubs' draws (hub, draw), and the targets' variances over them."""
    margins, count = Margins.of(draws, np.ones(draws.shape[1])), len(draws)
    centre, scale = margins.centre, margins.scale
    correlation = np.atleast_2d(np.corrcoef(margins.scores(draws)[0].clip(-4, 4)))
    lead = np.tile(np.arange(count), 2)
    slopes = correlation[:, lead] * np.repeat([-1, 1], count)  # of y, with the distance gone
    home = rule.log_mass(centre, rng)[0]
    y, active, gone = 0 * slopes, np.arange(2 * count), 0.0
    over = np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 0)[:, None]
    before, remainders = np.zeros(2 * count), np.zeros((2, len(over), 2 * count))
    low, high = draws.min(1)[:, None] - FAR * scale, draws.max(1)[:, None] + FAR * scale
    far = 0.0
    places, logs = [draws[:, :0]], [np.empty(0)]
    for station in STATIONS:
        step, gone = station - gone, station
        there = y + step * slopes
        active = active[(np.abs(there * scale) < margins.reach).all(0)[active]]
        if not len(active):
            break
        found = integrals_at(rule, centre + scale * there[:, active], rng, lambda count: None)
        score = found.score * scale
        pull = correlation @ score
        correction = pull - correlation[:, lead[active]] * pull[lead[active], range(len(active))]
        length = np.sqrt(np.abs((correction * score).sum(0)))
        taken = np.minimum(1, LONGEST_CORRECTION / length)
        level = found.log_mass - home + np.minimum(taken * length**2 / 2, LONGEST_CORRECTION**2)
        counts = level + np.log1p(np.nan_to_num(np.abs(found.second) * over).max(0))

        sound = found.sound & np.isfinite(counts)
        active, counts, level = active[sound], counts[sound].clip(max=0), level[sound]
        there = there[:, active] + (correction * taken)[:, sound]
        mass = np.exp(found.log_mass[sound] - home) * step / np.sqrt(2 * np.pi)
        remainders[0][:, active] = mass * np.abs(found.first[:, sound]) * over**0.5
        remainders[1][:, active] = mass * np.abs(found.second[:, sound]) * over
        place = centre + scale * there
        past = ((place < low) | (place > high)).any(0)
        far += np.nan_to_num(remainders[0][:, active[past]]).max(0, initial=0).sum()
        for share in np.linspace(0.125, 0.875, 4) if station > STATIONS[0] else [1.0]:
            places.append(centre + scale * (y[:, active] + share * (there - y[:, active])))
            logs.append(
                TEMPERING * (before[active] + share * (counts - before[active])) + np.log(step)
            )
        slopes[:, active] = (there - y[:, active]) / step
        y[:, active], before[active] = there, counts
        active = active[counts > NEGLIGIBLE]
    outposts = outposts_among(np.concatenate(places, axis=1), np.concatenate(logs), rng)
    return Scan(outposts, np.nan_to_num(remainders, nan=np.inf).max(2), far)
