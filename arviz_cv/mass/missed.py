"""The part of a marginal law that the draws lack, and the bias that this can cause."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.paths import Route, statistic
from arviz_cv.sample.error_constants import (
    BORDER_SLACK,
    FASTER_THAN_LINEAR,
    LEAST_SIZE,
    SEEN_TAIL,
    SPARSE_TAIL,
    STEEPENING,
    STEEPEST_GROWTH,
)
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import thin
from arviz_cv.sample.tails import is_share
from arviz_cv.stein.fitting.table import Shortfall
from arviz_cv.stein.variance.spectral import correlation_time

_NEAREST = 5
"""So many points share each cell's mass."""


@dataclass(frozen=True)
class Tail:
    """One side of a marginal law, against the draws."""

    marginal: Marginal
    side: int
    """-1 for the lower one, and 1 for the upper."""
    offsets: Array
    """Of each draw from the mean, towards this side, in standard deviations."""
    border: float
    """The value of the statistic beyond which the draws fall short."""
    lacking: Array
    """(cell,): the mass that they lack."""
    draws: float
    """The same in draws, by the more modest half of the estimate."""
    effective: float
    """The same in effective draws: minus the log of the chance of such a gap."""
    unexpected: Array
    """(2, cell): as in a `Marginal`, beyond the outermost draw."""
    distances: Array
    """(cell,): like the offsets."""

    @classmethod
    def both(cls, marginal: Marginal, position: Array) -> list["Tail"]:
        """For draws (chain, draw, coordinate)."""
        values = statistic(position, marginal.coordinate, marginal.weights)
        # NUTS can swing from side to side, which hides how slowly it comes to either tail.
        time = max(*correlation_time(np.stack([values, (values - values.mean()) ** 2])), 1.0)
        return [cls._of(marginal, side, values.ravel(), time) for side in (-1, 1)]

    @classmethod
    def _of(cls, marginal: Marginal, side: int, values: Array, time: float) -> "Tail":
        count = len(values)
        edges = marginal.edges
        sd = spread(values)
        outermost = side * np.sort(side * values)[::-1][: count // 10]
        below = [np.interp(outermost, edges, np.r_[0, half.cumsum()]) for half in marginal.halves]
        due = np.maximum(below if side < 0 else 1 - np.array(below), 1e-300)
        seen = np.arange(len(outermost)) / count
        least = due.min(0)
        sparse = seen <= SPARSE_TAIL * least
        short = np.where(sparse, due.mean(0) - seen, -1)
        at = int(short.argmax())
        border = outermost[
            (short >= (1 - BORDER_SLACK) * short[at]).argmax()
        ]  # further in, only chance adds
        surprise = least - seen + scipy.special.xlogy(seen, seen / least)

        def beyond(value: float) -> Array:
            return (side * ((edges[1:] if side > 0 else edges[:-1]) - value) / np.diff(edges)).clip(
                0, 1
            )

        lacking = marginal.masses * beyond(outermost[at]) * (1 - seen[at] / due[:, at].mean())
        gap = count * (least - seen)[at], count / time * surprise[sparse].max()
        offsets, distances = (
            side * (a - values.mean()) / sd for a in (values, edges[1:] - np.diff(edges) / 2)
        )
        odd = marginal.unexpected * beyond(outermost[0])
        return cls(marginal, side, offsets, border, lacking, *gap, odd, distances)


def on_points(tails: Sequence[Tail], interpolated: InterpolatedNormal) -> Array:
    """What the tails of hyperparameters lack, shared among the nearest of the normal's points."""
    masses = np.zeros(len(interpolated.weights))
    hypers = interpolated.transport.hypers.tolist()
    for tail in (tail for tail in tails if tail.marginal.coordinate in hypers):
        cells = tail.lacking > 0
        values = interpolated.points[hypers.index(tail.marginal.coordinate)]
        gaps = np.abs(tail.marginal.edges[1:][cells, None] - values)
        np.add.at(
            masses, np.argsort(gaps, axis=1)[:, :_NEAREST], tail.lacking[cells, None] / _NEAREST
        )
    return masses


class Missed(NamedTuple):
    """Mass that the estimates have to allow for."""

    tail: Tail
    cells: Array
    recoverable: bool
    """Whether the interpolated normal's fields are solved there."""
    apart: bool = False
    """Whether it is another mode, of which the draws say nothing."""
    told: bool = False
    """Whether it is so large that the user hears of it."""

    @property
    def covered(self) -> bool:
        """Whether it was found by the importance sample, which therefore includes it."""
        return self.tail.marginal.route == Route.POINTS

    @property
    def share(self) -> float:
        """Of the posterior."""
        return float(self.cells.sum())

    def shifts(self, values: Array, source: Array | None) -> Array:
        """The bias of the plain mean and variance, extrapolated for targets (draw, target).

        An indicator comes with its ``source``. Other targets are taken to go on as they do among
        the outermost draws. In another mode, they move at least as far as the statistic does.
        """
        order = np.argsort(-self.tail.offsets)
        used = self.cells > 0
        rank = max(min(SEEN_TAIL, len(order) // 10), 2)
        far = order[:rank]
        near = order[3 * rank : 8 * rank]
        if source is not None:
            return self.share * np.tile(_chance_shift(values, source, far), (2, 1))
        sd = values.std(0)
        distances = np.maximum(self.tail.distances[used, None], 1)
        z = [(values[some] - values.mean(0)) / spread(values) for some in (far, near)]
        sizes = [np.sqrt((each**2).mean(0)) + LEAST_SIZE for each in z]
        places = [max(self.tail.offsets[some].mean(), 0.1) for some in (far, near)]
        power = np.log(sizes[0] / sizes[1]) / max(np.log(places[0] / places[1]), 0.1)
        faster = (sizes[0] > places[0]) & (power > 1 + FASTER_THAN_LINEAR)
        power = np.where(faster, (1 + STEEPENING) * power, 1)
        power[(values[near] == values[near[0]]).mean(0) > 0.5] = 1  # an atom shows no rate
        growth = np.maximum(distances / places[0], 1) ** np.minimum(power, STEEPEST_GROWTH)
        mean = (np.abs(z[0].mean(0)) + rank**-0.5) * growth
        square = (np.abs((z[0] ** 2).mean(0) - 1) + 2 * rank**-0.5) * growth**2
        if self.apart:
            mean = np.maximum(mean, distances)
            square = np.maximum(square, distances**2)
        found = np.stack([self.cells[used] @ mean * sd, self.cells[used] @ square * sd**2])
        return np.where(is_share(values), np.minimum(found, self.share), found)


def _chance_shift(events: Array, source: Array, far: Array) -> Array:
    """How far an event's chance out there can be from its own. It is settled if it recedes."""
    chance = events.mean(0)
    margin = source[far].mean(0)
    settled = np.abs(margin) > np.abs(source.mean(0)) + source.std(0)
    settled &= (events[far] == events[far[0]]).all(0) & (chance > 0) & (chance < 1)
    return np.where(settled, np.abs(events[far[0]] - chance), np.maximum(chance, 1 - chance))


class Unseen(NamedTuple):
    """All that the draws lack."""

    missed: Sequence[Missed] = ()
    """The largest first."""
    tails: Sequence[Tail] = ()
    """Of the hyperparameters of an interpolated normal, however little they lack."""
    divergent: float = 0.0
    """The share of the draws that diverged, if a fit is to allow for them."""

    def uncovered(self) -> "Unseen":
        """The mass that the importance sample lacks too."""
        return Unseen([part for part in self.missed if not part.covered])

    @property
    def shares(self) -> Array:
        """Of the posterior, for each missed part."""
        return np.array([part.share for part in self.missed])

    def shortfall(self, sample: Sample) -> Shortfall | None:
        """What that means for the sample's ``values``. Indicators come with their ``source``."""
        if not (self.missed or self.divergent):
            return None
        rows = thin(sample.only("values", "source")).rows
        total = np.zeros((2, 2, rows["values"].shape[1]))
        for part in self.missed:
            with np.errstate(all="ignore"):
                shifts = np.nan_to_num(part.shifts(rows["values"], rows.get("source")))
            total[int(part.recoverable)] = np.hypot(total[int(part.recoverable)], shifts)
        share = sum(part.share for part in self.missed if part.recoverable)
        return Shortfall(total, share + self.divergent, strict=self.divergent > 0)
