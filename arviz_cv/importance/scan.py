"""Following each hyperparameter outwards, along the others' mode, until nothing more can matter.

A ridge with a millionth of the mass moves a mean if a target is a thousand sd off there. So what
counts is π(t) (1 + E[(f - centre)² | t] / Var f), for the target where that is largest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.integrals import Conditional
from arviz_cv.importance.points import chunks, integrals_at
from arviz_cv.importance.proposal import Margins, defensive_among
from arviz_cv.mass.marginal import FAR
from arviz_cv.sample.sample import Array

STATIONS = np.array([2.5, 4.5, 7, 10, 14, 19, 25, 32, 42, 56, 75, 99])
"""In sd of the hyperparameter that leads. Where the model fails at one, a path goes half as far
instead."""
RETREATS = 3
"""How often a step that fails is shortened."""
NEGLIGIBLE = -23.0
"""Of the log of what counts. Mass of 1e-10 moves no mean by the least error reported."""
TEMPERING = 0.25
"""Outposts are spread as this power of what counts, so that a faint tail has some too."""
LONGEST_CORRECTION = 3.0
"""In sd. The others' mode is followed by one step of Newton's method at each station."""
GROWING = 0.01
"""A moment does not exist if a path ends with this share of it in an sd, not falling."""


class Scan(NamedTuple):
    """What was found along the paths. Arrays are (mean or variance, target)."""

    defensive: Array
    remainders: Array
    """About how much of each moment lies past the paths' ends, in units of the sd or variance."""
    mass: float
    """Likewise of the mass."""
    unbounded: Array
    far: float
    """About how far the mass that lies well past all draws moves any mean, in sd."""
    outside: Array
    """(hyperparameter, place): on the paths, past the outermost draws."""
    paths: Array
    """Which each place is on."""
    log_widths: Array
    """Added to log π(t) at such a place, it gives about the log of the share of mass there."""

    def unseen(
        self,
        function: Callable[[Array], Array],
        conditional: Conditional,
        rng: np.random.Generator,
    ) -> Array:
        """About the size of ∫ f π past the draws, for a function f of (coordinate, point).

        Each path gives the integral over one tail, and those add in squares.
        """
        tails = np.zeros((1, 2 * len(self.outside)))
        for some in chunks(conditional, len(self.paths)):
            t = self.outside[:, some]
            drawn = conditional.drawn(t, rng.random((conditional.uniforms, 1, t.shape[1])), rng)
            values = function(drawn.x.reshape(len(drawn.x), -1)).reshape(-1, *drawn.logs.shape)
            parts = np.nan_to_num(values * np.exp(drawn.logs + self.log_widths[some])).mean(1)
            tails = tails + parts @ np.eye(tails.shape[1])[self.paths[some]]
        return np.linalg.norm(tails, axis=1)


def scan(
    conditional: Conditional, draws: Array, variances: Array, rng: np.random.Generator
) -> Scan:
    """From draws (hyperparameter, draw), and the targets' variances over them."""
    margins = Margins.of(draws, np.ones(draws.shape[1]))
    count = len(draws)
    centre = margins.centre
    scale = margins.scale
    low = draws.min(1)[:, None] - FAR * scale
    high = draws.max(1)[:, None] + FAR * scale
    correlation = np.atleast_2d(np.corrcoef(margins.scores(draws)[0].clip(-4, 4)))
    units = np.where(variances > 0, variances, np.inf) ** np.c_[[0.5, 1]]
    home = conditional.log_mass(centre, rng)[0] + np.log(2 * np.pi) / 2

    lead = np.tile(np.arange(count), 2)
    slopes = correlation[:, lead] * np.repeat([-1, 1], count)  # of y, with the distance gone
    y = np.zeros(slopes.shape)
    active = np.arange(2 * count)
    gone, before, retreats = np.zeros((3, 2 * count))
    density = np.zeros(2 * count)
    failed_at = np.full(2 * count, np.inf)
    last = np.full((*units.shape, 2 * count), np.inf)
    growing = np.zeros((*units.shape, 2 * count), bool)
    places = [draws[:, :0]]
    logs = [np.empty(0)]
    paths = [lead[:0]]
    widths = [np.empty(0)]
    far = 0.0
    while True:
        station = np.r_[STATIONS, np.inf][np.searchsorted(STATIONS, gone, side="right")]
        steps = np.where(failed_at < np.inf, (failed_at - gone) / 2, station - gone)
        trials = y + steps * slopes
        active = active[(np.abs(trials * scale) < margins.reach).all(0)[active]]
        if not len(active):
            break
        found = integrals_at(
            conditional, centre + scale * trials[:, active], rng, lambda count: None
        )
        correction, rise = _towards_the_mode(found.score * scale, correlation, lead[active])
        moments = np.abs([found.first, found.second]) / units[..., None]
        counts = found.log_mass - home + rise + np.log1p(np.nan_to_num(moments[1]).max(0))
        sound = found.sound & np.isfinite(counts)

        good = active[sound]
        step = steps[active[sound]]
        counts = counts[sound].clip(max=0)
        there = trials[:, good] + correction[:, sound]
        parts = np.nan_to_num(np.exp(found.log_mass - home + np.log(moments))[..., sound])
        growing[..., good] = (parts > GROWING) & (parts > last[..., good] / 2)
        last[..., good] = parts
        density[good] = np.exp(found.log_mass - home)[sound]
        past = ((centre + scale * there < low) | (centre + scale * there > high)).any(0)
        far += (parts[0].max(0) * step * past).sum()
        for share in np.linspace(0.125, 0.875, 4):
            places.append(centre + scale * (y[:, good] + share * (there - y[:, good])))
            level = before[good] + share * (counts - before[good])
            outside = gone[good] + share * step > 2  # the bulk needs no defence
            logs.append(np.where(outside, TEMPERING * level + np.log(step), -np.inf))
            paths.append(good)
            widths.append(np.log(step / 4) - home)
        slopes[:, good] = (there - y[:, good]) / step
        y[:, good] = there
        before[good] = counts
        failed_at[active[~sound]] = (gone + steps)[active[~sound]]
        gone[good] += step
        retreats += failed_at < np.inf
        active = active[((before > NEGLIGIBLE) & (retreats <= RETREATS))[active]]
    t = np.concatenate(places, axis=1)
    defensive = defensive_among(t, np.concatenate(logs), rng)
    out = ((t < draws.min(1)[:, None]) | (t > draws.max(1)[:, None])).any(0)
    # A power tail has about its density times its distance beyond. Where the model failed, the
    # points that fail there tell more.
    lengths = np.where(failed_at < np.inf, 1, gone)
    remainders = (np.where(np.isfinite(last), last, 1) * lengths).max(2)
    mass = (density * lengths * (failed_at == np.inf)).sum()
    past_draws = t[:, out], np.concatenate(paths)[out], np.concatenate(widths)[out]
    return Scan(defensive, remainders, float(mass), growing.any(2), far, *past_draws)


def _towards_the_mode(score: Array, correlation: Array, lead: Array) -> tuple[Array, Array]:
    """A step that leaves each path's leading t_i where it is, and the rise that it promises."""
    pull = correlation @ score
    step = pull - correlation[:, lead] * pull[lead, range(len(lead))]
    length = np.sqrt(np.abs((step * score).sum(0)))
    taken = np.minimum(1, LONGEST_CORRECTION / length)
    return step * taken, np.minimum(taken * length**2 / 2, LONGEST_CORRECTION**2)
