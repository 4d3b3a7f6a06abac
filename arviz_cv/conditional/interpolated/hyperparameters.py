"""Hubs: the few coordinates given which all others are closest to normal.

With no graph there are no variables to go by. The `Probe` then also says which coordinate to hold
still next.
"""

import numpy as np

from arviz_cv.conditional.probe import PROBES, STEP, Probe
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

MOST_HUBS = 8
"""Tuned (benchmarks.broad). Polynomials in more hubs than this have too low a degree to follow a
scale."""
WORTH = (1.3, 4.0)
"""Tuned (benchmarks.broad). The factor by which each hub has to cut the departure from a normal:
among many, and few."""
BOUNDED = 3.0
"""Tuned (benchmarks.broad). Where a product is nearly fixed, either factor will do as the hub, and
the scale is the safer."""
_CHANCE = 50
"""Tuned (benchmarks.broad). Holding any one of d coordinates still cuts its log by up to about half
of this over d."""
_STALLED = 0.25
"""Tuned (benchmarks.broad). The search ends when two hubs together cut the log by less than two of
eight equal ones would."""
_FEW = 16
"""Tuned (benchmarks.broad). Up to this many coordinates, each is a suspect."""


def find_hubs(target: Target, x: Array, score: Array, bounded: Array) -> Array:
    """From draws and their scores, (draw, coordinate). There may be none.

    ``bounded`` marks the coordinates that stand for a variable with a bound, as a scale has.
    """
    probes = _Search(target, x, spread(score))
    worth = np.clip(_CHANCE / x.shape[1], *np.log(WORTH))
    hubs: list[int] = []
    left = [probes.departure(hubs)]
    while len(hubs) < min(MOST_HUBS, x.shape[1] // 2) and (suspects := probes.suspects(hubs)):
        found, hubs = min((probes.departure([*hubs, j]), [*hubs, j]) for j in suspects)
        left.append(found)
        if len(left) > 2 and not left[-3] - found > _STALLED:
            break
    # A hub shows its worth best once the others are held, so each is judged by leaving it out.
    least = left[-1]
    for hub in sorted(hubs, key=lambda hub: (bounded[hub], -hubs.index(hub))):
        fewer = [other for other in hubs if other != hub]
        found = probes.departure(fewer)
        if not found - least > worth:
            least = found
            hubs = fewer
    for hub in [hub for hub in hubs if not bounded[hub] and bounded.any()]:
        fewer = [other for other in hubs if other != hub]
        swaps = [[*fewer, j] for j in probes.suspects(fewer) if bounded[j]]
        least, hubs = min(
            [(least, hubs)] + [(probes.departure(s) - np.log(BOUNDED), s) for s in swaps]
        )
    return np.sort(np.array(hubs, dtype=int))


class _Search(Probe):
    def __init__(self, target: Target, x: Array, score_sd: Array) -> None:
        super().__init__(target.gradient, x)
        self.score_sd = score_sd
        self.variance = x.var(0)
        self.noise = max(1e6 * target.epsilon**2, 1e-12)

    def departure(self, hubs: list[int]) -> float:
        """The log of the typical square."""
        squares = self.squares(hubs)
        squares = squares[np.isfinite(squares)]
        return np.log(squares + self.noise).mean() if 2 * len(squares) > PROBES else np.inf

    def suspects(self, hubs: list[int]) -> set[int]:
        """The coordinates along which the score bends most, and those whose moves bend it most."""
        step, bent, loadings = self.bend(hubs)
        variance = np.maximum(self.variance - (loadings**2).sum(0), 1e-12 * self.variance + 1e-300)

        def times_covariance(vectors: Array) -> Array:
            product = (vectors @ self.centred.T) @ self.centred - (vectors @ loadings.T) @ loadings
            product[:, hubs] = 0
            return product

        bent = np.nan_to_num(bent, posinf=0, neginf=0)
        along = times_covariance(bent)
        size = np.abs((along * bent).sum(1, keepdims=True))
        if np.median(size) < self.noise:
            return set()
        aside = self.bases + STEP * along / np.sqrt(size + self.noise)
        cause = (
            self.gradient(aside + step) - self.gradient(aside) - self.gradient(self.bases + step)
        )
        cause = times_covariance(np.nan_to_num(cause + self.home, posinf=0, neginf=0))
        found: set[int] = set()
        for shares in ((bent / self.score_sd) ** 2, along**2 / variance, cause**2 / variance):
            shares = (shares / (shares.sum(1, keepdims=True) + 1e-300)).sum(0)
            found |= set(np.argsort(-shares)[: 3 if len(shares) > _FEW else _FEW].tolist())
        return found - set(hubs)
