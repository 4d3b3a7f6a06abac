"""Hubs: the few coordinates given which all others are closest to normal.

A normal has a linear score. So the second difference of the score, along moves that keep some
coordinates still, measures what those leave, and says which coordinate to keep still next.
"""

import numpy as np

from arviz_cv.core.draws.frames import spread
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.draws.target import Target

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
_PROBES = 16
"""Tuned (benchmarks.broad)."""
_STEP = 0.25
"""Tuned (benchmarks.broad). In posterior standard deviations: far enough to see past rounding, near
enough to stay valid."""


def find_hubs(target: Target, x: Array, score: Array, bounded: Array) -> Array:
    """From draws and their scores, (draw, coordinate). There may be none.

    ``bounded`` marks the coordinates that stand for a variable with a bound, as a scale has.
    """
    probes = _Probes(target, x, spread(score))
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


class _Probes:
    """Short moves from a few draws, each like another draw's offset from the mean."""

    def __init__(self, target: Target, x: Array, score_sd: Array) -> None:
        chosen = np.linspace(0, len(x) - 1, 2 * _PROBES).astype(int)
        self.target = target
        self.score_sd = score_sd
        self.centred = (x - x.mean(0)) / len(x) ** 0.5
        self.bases = x[chosen[::2]]
        self.moves = _STEP * (x[chosen[:0:-2]] - x.mean(0))
        self.home = target.gradient(self.bases)
        self.variance = x.var(0)
        self.noise = max(1e6 * target.epsilon**2, 1e-12)

    def _bend(self, hubs: list[int]) -> tuple[Array, Array, Array]:
        """The moves given the hubs, the second differences, and the loadings on the hubs."""
        loadings = np.linalg.qr(self.centred[:, hubs])[0].T @ self.centred
        step = self.moves - self.moves[:, hubs] @ np.linalg.pinv(loadings[:, hubs]) @ loadings
        step[:, hubs] = 0
        bent = (
            self.target.gradient(self.bases + step)
            + self.target.gradient(self.bases - step)
            - 2 * self.home
        )
        bent[:, hubs] = 0
        return step, bent, loadings

    def departure(self, hubs: list[int]) -> float:
        """The log of the typical squared second difference, in the covariance given the hubs."""
        _, bent, loadings = self._bend(hubs)
        bent = bent[np.isfinite(bent).all(1)]
        squares = ((bent @ self.centred.T) ** 2).sum(1) - ((bent @ loadings.T) ** 2).sum(1)
        return np.log(abs(squares) + self.noise).mean() if 2 * len(bent) > _PROBES else np.inf

    def suspects(self, hubs: list[int]) -> set[int]:
        """The coordinates along which the score bends most, and those whose moves bend it most."""
        step, bent, loadings = self._bend(hubs)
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
        aside = self.bases + _STEP * along / np.sqrt(size + self.noise)
        cause = (
            self.target.gradient(aside + step)
            - self.target.gradient(aside)
            - self.target.gradient(self.bases + step)
        )
        cause = times_covariance(np.nan_to_num(cause + self.home, posinf=0, neginf=0))
        found: set[int] = set()
        for shares in ((bent / self.score_sd) ** 2, along**2 / variance, cause**2 / variance):
            shares = (shares / (shares.sum(1, keepdims=True) + 1e-300)).sum(0)
            found |= set(np.argsort(-shares)[: 3 if len(shares) > _FEW else _FEW].tolist())
        return found - set(hubs)
