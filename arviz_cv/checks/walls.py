"""Walls and jumps in the log density, through which a field's flux would bias every estimate.

The graph says where a branch can change. Points pushed out from the draws say which branches
do, and the density on both sides says whether that is a jump or only a kink.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arviz_cv.checks.findings import Bias, Effect, Finding, Kind, Outcomes
from arviz_cv.checks.flux import NEGLIGIBLE, bias_bound
from arviz_cv.checks.lines import Line, narrow
from arviz_cv.model.density import Density
from arviz_cv.model.switches import Switches
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.sources.model import Evaluation
from arviz_cv.store.lazy import CHECKED_DRAWS

_STRETCHES = (-1, 2, -2, 5, -5, 12, -12, 40, -40)
"""Multiples of a draw's offset from the centre. Beyond 40, no tail has mass that matters."""
_ORIGINS = 6
_MOST_MOVES = 1500


def check_walls(switches: Switches, at: Evaluation) -> Outcomes:
    """The coordinates that no field may move, and a bound on the bias from the others."""
    points = at.points.some(slice(None, None, max(1, len(at.points.x) // CHECKED_DRAWS)))
    blocked, bias = _walls(_WallSearch(switches, at.density, points.x, points.discrete))
    findings: Outcomes = [Bias(bias)]
    circular = np.array([variable.circular for variable in at.owners])
    for kind, held in ((Kind.WALL, blocked & ~circular), (Kind.CIRCULAR, circular)):
        if names := ", ".join(dict.fromkeys(at.owners[i].name for i in np.flatnonzero(held))):
            findings.append(Finding(kind, Effect.FEWER_FIELDS, {"names": names}, held))
    return findings


def _walls(search: "_WallSearch") -> tuple[Array, float]:
    blocked = np.zeros(len(search.sd), dtype=bool)
    bias = 0.0
    for bound, coordinates in search.at_switches():
        if bound > NEGLIGIBLE:
            blocked |= coordinates
        else:
            bias = max(bias, bound)
    # Special functions can end a domain without any switch in the graph.
    unseen = ~blocked & (search.ends_elsewhere(blocked) or search.of(search.unreadable))
    bound = search.by_scanning(unseen, blocked)
    return (blocked | unseen, bias) if bound > NEGLIGIBLE else (blocked, max(bias, bound))


@dataclass
class _WallSearch:
    switches: Switches
    density: Density
    x: Array
    discrete: Mapping[str, Array]

    @cached_property
    def centre(self) -> Array:
        return self.x.mean(0)

    @cached_property
    def sd(self) -> Array:
        return spread(self.x)

    @cached_property
    def origins(self) -> list[int]:
        return np.linspace(0, len(self.x) - 1, _ORIGINS).astype(int).tolist()

    @cached_property
    def home(self) -> dict[int, list[Array]]:
        """The margins at the origins."""
        return {draw: self.margins(self.line(draw, self.sd), 0) for draw in self.origins}

    @property
    def unreadable(self) -> frozenset[str]:
        """The variables whose branches the graph hides, or whose margins cannot be evaluated."""
        failed = self.switches.found if self.switches.found and not all(self.home.values()) else []
        return self.switches.hidden.union(*(switch.causes for switch in failed))

    def of(self, names: frozenset[str]) -> Array:
        """The coordinates of some value variables."""
        shapes = self.switches.shapes
        return np.repeat([n in names for n in shapes], [int(np.prod(s)) for s in shapes.values()])

    def line(self, draw: int, direction: Array) -> Line:
        held = {name: value[draw] for name, value in self.discrete.items()}
        return Line(self.density, self.x[draw], direction, held)

    def chords(self) -> Iterator[tuple[float, int, Line]]:
        """Lines that at t = 1 reach a draw's offset from the centre, stretched. Nearest first."""
        for stretch in _STRETCHES:
            for draw in self.origins:
                yield stretch, draw, self.line(draw, (stretch - 1) * (self.x[draw] - self.centre))

    def margins(self, line: Line, t: float) -> list[Array]:
        return self.switches(line.point(t), line.discrete)

    def at_switches(self) -> Iterator[tuple[float, Array]]:
        """For each switch with a jump: a bound on its bias, and the coordinates that reach it."""
        if not self.switches.found:
            return
        home = self.home
        probes = [(s, draw, line, self.margins(line, 1)) for s, draw, line in self.chords()]
        probes = [probe for probe in probes if probe[3] and home[probe[1]]]
        for k, switch in enumerate(self.switches.found):
            flips = [(s, d, line, switch.flipped(home[d][k], far[k])) for s, d, line, far in probes]
            flips = [flip for flip in flips if flip[3].any()]
            for stretch, draw, line, _ in flips[:3] + flips[3 :: max(1, len(flips) // 2)]:
                jump, t, entry = self.crossing(k, line, home[draw][k], 0.0, 1.0)
                if jump:
                    entries = np.any(
                        [f[3] for f in flips if f[3].shape == flips[0][3].shape], axis=0
                    )
                    slopes, reach = self.dependence(k, draw, entries, entry)
                    near = 1.0 if abs(stretch) <= 2 else self.nearness(k, draw, slopes, line, t)
                    yield bias_bound(jump, near), reach
                    break

    def crossing(
        self, k: int, line: Line, home: Array, a: float, b: float
    ) -> tuple[float, float, int]:
        """The jump where switch k changes branch between a and b, its place, and the entry."""

        def flipped(t: float) -> Array:
            margins = self.margins(line, t)
            return self.switches.found[k].flipped(home, margins[k]) if margins else home == home

        a, b = narrow(lambda t: bool(flipped(t).any()), a, b)
        return line.jump(a, b)[0], a, int(flipped(b).argmax())

    def dependence(self, k: int, draw: int, entries: Array, entry: int) -> tuple[Array, Array]:
        """The slopes of one entry of a margin, and the coordinates that move any of ``entries``."""
        switch = self.switches.found[k]
        reach = self.of(switch.causes)
        slopes = np.zeros_like(self.sd)
        if switch.stepped or reach.sum() > _MOST_MOVES:
            return slopes, reach
        home = self.margins(self.line(draw, self.sd), 0)[k]
        for j in np.flatnonzero(reach):
            line = self.line(draw, self.sd * (np.arange(len(slopes)) == j))
            moved = [self.margins(line, t) for t in (0.5, -12, 12)]
            if all(m and m[k].shape == entries.shape for m in moved):
                reach[j] = any((m[k] != home)[entries].any() for m in moved)
                slopes[j] = np.nan_to_num((moved[0][k] - home)[entry] / self.sd[j])
        return slopes, reach if reach.any() else self.of(switch.causes)

    def direction(self, slopes: Array) -> Array:
        """How the draws move, on average, when slopes·x rises by one standard deviation."""
        index = (self.x - self.centre) @ slopes
        if 10 * self.x.shape[1] <= len(self.x):
            return index @ (self.x - self.centre) / len(index) / index.std()
        return self.sd**2 * slopes * index.std() / ((self.sd * slopes) ** 2).sum()

    def nearness(self, k: int, draw: int, slopes: Array, chord: Line, t: float) -> float:
        """The relative density where the draws come closest to switch k, met at ``t``."""
        switch = self.switches.found[k]
        near = chord.nearness(t)
        if not ((self.x - self.centre) @ slopes).std() > 0:
            # The switch's normal is unknown. Nearly always, some origin is half an sd along it.
            stretch = np.divide(*(np.abs(chord.point(s) - self.centre).sum() for s in (t, 0)))
            return max(near, np.exp(-((stretch / 2) ** 2) / 2))
        direction = self.direction(slopes)
        for line in (self.line(draw, direction), self.line(draw, -direction)):
            home = self.margins(line, 0)[k]
            for a, b in zip((0, 2, 4, 8, 16, 32), (2, 4, 8, 16, 32, 100), strict=True):
                margins = self.margins(line, b)
                if margins and switch.flipped(home, margins[k]).any():
                    t = self.crossing(k, line, home, a, b)[1]
                    distance = (line.point(t) - self.centre) @ slopes / (direction @ slopes)
                    near = max(near, line.nearness(t), np.exp(-(distance**2) / 2))
                    break
        return near

    def ends_elsewhere(self, blocked: Array) -> bool:
        """Whether the density vanishes a little beyond the draws, in the free coordinates."""
        lines = (
            self.line(draw, (self.x[draw] - self.centre) * ~blocked) for draw in self.origins[:4]
        )
        return any(line(t)[0] == -np.inf for line in lines for t in (-6, 4))

    def by_scanning(self, chosen: Array, blocked: Array) -> float:
        """The largest bound on the bias from jumps on lines that move some coordinates.

        A chord through a draw moves them all, so it crosses any surface that cuts the posterior.
        """
        axes = np.flatnonzero(chosen & (self.x.std(0) > 0))
        bound = 0.0
        units = [1.0 * (np.arange(len(chosen)) == j) for j in axes[:: max(1, len(axes) // 24)]]
        directions = [self.direction(unit) * ~blocked for unit in units]
        if len(axes) > 1:
            directions += [(self.x[draw] - self.centre) * chosen for draw in self.origins]
        for i, direction in enumerate(directions):
            bound = max(bound, self.line(self.origins[i % _ORIGINS], direction).scan())
            if bound > NEGLIGIBLE:
                break
        return bound
