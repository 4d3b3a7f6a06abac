"""Whether a function of the user's is the gradient of the density of the draws, with no wall."""

from collections.abc import Sequence

import numpy as np

from arviz_cv.checks.findings import Bias, Effect, Finding, Kind, Outcomes
from arviz_cv.checks.flux import NEGLIGIBLE, bias_bound
from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array

LEAST_CURL = 3e-4
"""Relative to the Hessian. A gradient on another scale has about the draws' relative spread."""
LEAST_MISFIT = 1e-3
"""In the log density. A gradient that is off by less moves no mean by 0.1 plain errors."""
MOST_COMPARED = 60
"""Comparing with the recorded log density takes some fifty gradients for each coordinate."""
_PROBES = 7


def check_function(at_draws: DensityAtDraws, recorded: Array | None) -> list[Finding]:
    """``recorded`` is the sampler's log density at the terrain's draws."""
    if recorded is not None:
        known = np.isfinite(recorded)
        at_draws = DensityAtDraws(at_draws.x[known], at_draws.score[known], at_draws.around)
        recorded = recorded[known]
    with np.errstate(all="ignore"):
        if _curl(at_draws) > LEAST_CURL + 30 * at_draws.around(0).epsilon ** 0.5:
            return [Finding(Kind.CURL, Effect.FEWER_FIELDS)]
        compared = recorded is not None and at_draws.x.shape[1] <= min(
            MOST_COMPARED, len(recorded) / 8
        )
        if compared and recorded is not None and _on_another_scale(at_draws, recorded):
            return [Finding(Kind.OTHER_SCALE, Effect.FEWER_FIELDS)]
    return []


def _curl(at_draws: DensityAtDraws) -> float:
    """How far the Jacobian is from symmetric, at the typical one of a few draws."""
    target = at_draws.around(0)
    sd = spread(at_draws.x)
    rng = np.random.default_rng(0)
    bases = at_draws.x[np.linspace(0, len(at_draws.x) - 1, _PROBES).astype(int)].astype(float)
    a, b = rng.standard_normal((2, *bases.shape)) * sd * target.epsilon ** (1 / 3) * 10
    along_a, along_b = (target.gradient(bases + v) - target.gradient(bases - v) for v in (a, b))
    size = np.sqrt(((along_a * b) ** 2 + (along_b * a) ** 2).sum(1))
    return float(np.median(np.nan_to_num(np.abs((along_a * b - along_b * a).sum(1)) / size)))


def _on_another_scale(at_draws: DensityAtDraws, recorded: Array) -> bool:
    """Whether the gradient's integral misses the recorded values by more than a Jacobian would.

    The sampler may have worked on another scale, and may record the negative. But the log of a
    Jacobian is nearly a sum of parabolas, and a gradient on the wrong scale leaves cubics.
    """
    chosen = np.linspace(0, len(recorded) - 1, 30 + 4 * at_draws.x.shape[1]).astype(int)
    x = at_draws.x[chosen].astype(float)
    values = recorded[chosen]
    centre = x[np.abs(values - np.median(values)).argmin()]

    def integral(order: int) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(order)
        scores = [at_draws.around(0).gradient(centre + (1 + t) / 2 * (x - centre)) for t in nodes]
        return (np.tensordot(weights / 2, scores, 1) * (x - centre)).sum(1)

    found = integral(7)
    y = (x - x.mean(0)) / spread(x)
    noise = LEAST_MISFIT + 5 * np.std(found - integral(4)) + 1e-5 * np.abs(values).mean()
    gap = min(values - found, values + found, key=np.std)
    design = np.c_[np.ones(len(y)), y, y * y]
    left = gap - design @ np.linalg.lstsq(design, np.nan_to_num(gap))[0]
    return bool(left.std() > max(noise, 0.3 * gap.std()))


def check_cliffs(cliffs: Array, labels: Sequence[str]) -> Outcomes:
    """A place where the function fails is a wall. Its slant is unknown, so it stops all fields."""
    bound = bias_bound(1.0, cliffs.max())
    if bound <= NEGLIGIBLE:
        return [Bias(bound)]
    return [Finding(Kind.WALL, Effect.FEWER_FIELDS, {"names": labels[int(cliffs.argmax())]})]
