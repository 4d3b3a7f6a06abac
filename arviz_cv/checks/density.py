"""Whether the values of a log density are those of the draws, on a region with no holes."""

from collections.abc import Callable, Collection

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.identity import mean_scores
from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.sample import Array
from arviz_cv.stein.bases.density import PatchColumns
from arviz_cv.stein.density.patch import Patch
from arviz_cv.stein.density.surface import Surface, distinct
from arviz_cv.stein.pilot import Pilot

CHORDS = 600
"""Points between two draws are central, so a hole that matters holds several of this many."""
MOST_SLOPE_ERROR = 0.3
"""Relative. A log density on another scale, or with another sign, differs by about 1."""


def check_holes(x: Array, log_density: Callable[[Array], Array]) -> list[Finding]:
    """Density control variates end at the hull of the draws, so the support has to be convex."""
    rng = np.random.default_rng(0)
    ends = x[rng.integers(len(x), size=(2, CHORDS))]
    share = rng.random((CHORDS, 1))
    holes = not np.isfinite(log_density(ends[0] + share * (ends[1] - ends[0]))).all()
    return [Finding(Kind.HOLE, Effect.FEWER_FIELDS)] if holes else []


def check_failures(failures: Collection[str]) -> list[Finding]:
    """What the model raised away from the draws, where a result then lacks its density."""
    return [Finding(Kind.MODEL_RAISED, Effect.NOTE, {"error": min(failures)})] if failures else []


def check_density_columns(pilot: Pilot, time: float) -> list[Finding]:
    """Stein's identity for a stand-in of the density, where there is no gradient to test."""
    x = pilot.rows["position"]
    values = pilot.rows["log_density"]
    if pilot.modes is not None:
        patches = [mode.patch for mode in pilot.modes.modes]
    else:
        kept = distinct(x)
        patches = [Patch.fit(x[kept], values[kept])]
    if None in patches:
        return [Finding(Kind.NO_STAND_IN, Effect.PLAIN)]
    width = pilot.dimension * (pilot.dimension + 3) // 2
    columns = np.concatenate([PatchColumns(patch, 2, width)(pilot.rows) for patch in patches])
    columns = (columns * pilot.rows.get("weight", 1.0)).reshape(-1, *pilot.sample.shape)
    scores, limit = mean_scores(columns, time, len(columns))
    worst = float(np.abs(scores).max())
    return [] if worst <= limit else [Finding(Kind.OTHER_VALUES, Effect.PLAIN, {"z": worst})]


def agrees_with_gradient(pilot: Pilot) -> bool:
    """Whether, within each mode, the slope of the log density's values is the gradient."""
    assert pilot.modes is not None
    rows = {name: value[distinct(pilot.rows["position"])] for name, value in pilot.rows.items()}
    labels = pilot.modes.labels(rows["position"])
    for k in range(len(pilot.modes.modes)):
        own = {name: value[labels == k] for name, value in rows.items()}
        surface = Surface.fit(own["position"], own["log_density"])
        if surface is not None:
            y, u = surface.frame(own)
            error = np.median(np.linalg.norm(surface(y)[1] - u, axis=0)) / len(y) ** 0.5
            if error > MOST_SLOPE_ERROR * (0.1 + 3 * surface.misfit):
                return False
    return True


def require_same_density(
    x: Array, few: Array, values: Array, score: Array | None, function: Callable[[Array], Array]
) -> None:
    """Refuse a function whose values or slopes, at a few draws, are not those that are stored."""
    with np.errstate(all="ignore"):
        same = np.abs(function(x[few]) - values[few]).max() < 1e-3 + 1e-5 * np.abs(values).max()
        if score is not None:
            steps = 0.02 * (x[few] - x[few[::-1]])
            rise = (function(x[few] + steps) - function(x[few] - steps)) / 2
            wanted = (score[few] * steps).sum(1)
            same &= not np.median(np.abs(rise - wanted)) > 0.02 * np.median(np.abs(wanted))
    if not (same and np.isfinite(values).all()):
        raise ControlVariateError(
            "log_density is not the density whose values or gradient add_gradients was given. "
            "Pass that one, as a function of the same position, with its Jacobian."
        )
