"""Reasons to distrust a set of draws, in words."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from arviz_cv.core.bases.custom import Basis, CustomColumns
from arviz_cv.core.checks.identity import FIELDS, SteinTest, mean_scores
from arviz_cv.core.checks.mixing import starts_far_out, suspects
from arviz_cv.core.checks.tails import tail_index
from arviz_cv.core.sample import Array
from arviz_cv.core.space import Space
from arviz_cv.traces.container import pareto_k

MOST_DIVERGENT = 0.015
HEAVY = "its tail is too heavy for a mean with a reliable error; report quantiles"


def sampler_doubt(stats: xr.Dataset, gradient: Array | None) -> str | None:
    """Warm-up draws, or many divergences."""
    tuning = any(bool(stats[name].any()) for name in ("tune", "tuning") if name in stats)
    if "step_size_bar" in stats:
        tuning |= bool((abs(stats["step_size_bar"].diff("draw")) > 0).mean() > 0.02)
    if tuning or (gradient is not None and starts_far_out(gradient)):
        return "the chains still hold their warm-up; drop the first draws"
    share = float(stats["diverging"].mean()) if "diverging" in stats else 0.0
    if share > MOST_DIVERGENT:
        return f"{share:.1%} of the draws are divergences; reparameterise or raise target_accept"
    return None


def mixing_doubt(position: Array, labels: Sequence[str]) -> str | None:
    """Chains that are stuck, or disagree by ArviZ's R-hat."""
    stuck = (position == position[:, :1]).all(1)
    if stuck.any():
        chain, coordinate = np.argwhere(stuck)[0]
        return f"chain {chain} is stuck: {labels[coordinate]} never moves; mend the sampling"
    for coordinate, significant in suspects(position):
        import arviz as az

        draws = np.asarray(position[..., coordinate], dtype=float)
        half = draws.shape[1] // 2
        chains = draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, -half:]])
        rhat = float(az.rhat(chains))
        if rhat > (1.1 if significant else 1.5):
            return (
                f"the chains disagree on {labels[coordinate]} (R-hat {rhat:.2f}); "
                "run them longer or reparameterise"
            )
    return None


def identity_doubt(test: SteinTest, labels: Sequence[str]) -> str | None:
    """A failed test of Stein's identity."""
    if test.worst <= test.limit:
        return None
    field, place = np.unravel_index(np.abs(test.scores).argmax(), test.scores.shape)
    where = f"{FIELDS[field]} of {labels[test.coordinates[place]]}"
    return (
        f"Stein's identity fails ({'correlations' if test.worst == abs(test.joint) else where}, "
        f"z = {test.worst:.3g}), so the draws are not from the density whose gradient was given; "
        "use converged MCMC draws, and check the gradient's sign and Jacobian"
    )


def basis_doubt(basis: Basis, space: Space, time: float) -> str | None:
    """Columns of the user's own that do not average to zero."""
    columns = CustomColumns(basis)(space.rows)
    scores, limit = mean_scores(columns.reshape(-1, *space.pilot.shape), time, len(columns))
    worst = int(np.abs(scores).argmax())
    if abs(scores[worst]) <= limit:
        return None
    return (
        f"column {worst} of {type(basis).__name__} does not average to zero "
        f"(z = {scores[worst]:.3g}); check that it is Φ·s + div Φ for a smooth field Φ"
    )


def heavy_targets(values: Array) -> Array:
    """Which targets have no variance, by a quick screen and then ArviZ's Pareto k."""
    with np.errstate(invalid="ignore", over="ignore"):
        heavy = tail_index(np.asarray(values, dtype=float)) > 0.55
    limit = 0.5 + 1.5 * (3 * values[..., 0].size ** 0.5) ** -0.5
    for target in np.flatnonzero(heavy):
        heavy[target] = np.inf > pareto_k(values[..., target].astype(float)) > limit
    return heavy
