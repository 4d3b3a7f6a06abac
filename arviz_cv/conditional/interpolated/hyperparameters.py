"""Hyperparameters: the few coordinates given which all others are closest to normal.

With no graph there are no variables to go by. The `Probe` then also says which coordinate to hold
still next.
"""

import numpy as np

from arviz_cv.conditional.probe import PROBES, STEP, Probe
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

MOST_HYPERS = 8
"""Polynomials in more hyperparameters than this have too low a degree to follow a scale."""
WORTH = (1.3, 4.0)
"""The factor by which each hyperparameter has to cut the departure from a normal: among many, and
few."""
BOUNDED = 3.0
"""Where a product is nearly fixed, either factor will do as the hyperparameter, and the scale is
the safer."""
_CHANCE = 50
"""Holding any one of d coordinates still cuts its log by up to about half of this over d."""
_STALLED = 0.25
"""The search ends when two hyperparameters together cut the log by less than two of eight equal
ones would."""
_FEW = 16
"""Up to this many coordinates, each is a suspect."""


def find_hypers(target: Target, x: Array, score: Array, bounded: Array) -> Array:
    """From draws and their scores, (draw, coordinate). There may be none.

    ``bounded`` marks the coordinates that stand for a variable with a bound, as a scale has.
    """
    probes = _SuspectProbe(target, x, spread(score))
    worth = np.clip(_CHANCE / x.shape[1], *np.log(WORTH))
    hypers: list[int] = []
    left = [probes.departure(hypers)]
    while len(hypers) < min(MOST_HYPERS, x.shape[1] // 2) and (suspects := probes.suspects(hypers)):
        found, hypers = min((probes.departure([*hypers, j]), [*hypers, j]) for j in suspects)
        left.append(found)
        if len(left) > 2 and not left[-3] - found > _STALLED:
            break
    # Each shows its worth best once the others are held, so it is judged by leaving it out.
    least = left[-1]
    for hyper in sorted(hypers, key=lambda hyper: (bounded[hyper], -hypers.index(hyper))):
        fewer = [other for other in hypers if other != hyper]
        found = probes.departure(fewer)
        if not found - least > worth:
            least = found
            hypers = fewer
    for hyper in [hyper for hyper in hypers if not bounded[hyper] and bounded.any()]:
        fewer = [other for other in hypers if other != hyper]
        swaps = [[*fewer, j] for j in probes.suspects(fewer) if bounded[j]]
        least, hypers = min(
            [(least, hypers)] + [(probes.departure(s) - np.log(BOUNDED), s) for s in swaps]
        )
    return np.sort(np.array(hypers, dtype=int))


class _SuspectProbe(Probe):
    def __init__(self, target: Target, x: Array, score_sd: Array) -> None:
        super().__init__(target.gradient, x)
        self.score_sd = score_sd
        self.variance = x.var(0)
        self.noise = max(1e6 * target.epsilon**2, 1e-12)

    def departure(self, hypers: list[int]) -> float:
        """The log of the typical square."""
        squares = self.squares(hypers)
        squares = squares[np.isfinite(squares)]
        return np.log(squares + self.noise).mean() if 2 * len(squares) > PROBES else np.inf

    def suspects(self, hypers: list[int]) -> set[int]:
        """The coordinates along which the score bends most, and those whose moves bend it most."""
        step, bent, loadings = self.bend(hypers)
        variance = np.maximum(self.variance - (loadings**2).sum(0), 1e-12 * self.variance + 1e-300)

        def times_covariance(vectors: Array) -> Array:
            product = (vectors @ self.centred.T) @ self.centred - (vectors @ loadings.T) @ loadings
            product[:, hypers] = 0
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
        return found - set(hypers)
