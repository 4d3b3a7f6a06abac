"""What the summary takes from ArviZ: diagnostics of the draws, and the usual interval."""

import numpy as np
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute
from arviz_cv.threads import LIBRARIES, quietly

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")
_AT_ONCE = 4_000_000
"""Ranks need all draws of an entry, so a lazy trace is read this many numbers at a time."""


def diagnostics(layout: Layout) -> dict[str, Array]:
    """For each entry. As in ArviZ, R-hat needs two chains, and both need four draws."""
    import arviz as az

    values = layout.flat()
    chains, draws, count = values.shape
    found = np.full((len(DIAGNOSTICS), count), np.nan)
    step = max(1, _AT_ONCE // (chains * draws))
    for start in range(0, count if draws >= 4 else 0, step):
        block = np.asarray(compute(values[..., start : start + step])[0], dtype=float)
        finite = np.flatnonzero(np.isfinite(block).all((0, 1)))
        if not len(finite):
            continue
        data = xr.Dataset({"x": ((*SAMPLE_DIMS, "entry"), block[..., finite])})
        with LIBRARIES, quietly(RuntimeWarning), np.errstate(all="ignore"):  # of constant entries
            found[0, start + finite] = az.ess(data, method="bulk")["x"]
            found[1, start + finite] = az.ess(data, method="tail")["x"]
            found[2, start + finite] = az.rhat(data)["x"] if chains > 1 else np.nan
    return dict(zip(DIAGNOSTICS, found, strict=True))


def usual_kind() -> str:
    """Of an interval, as the user has set it. ArviZ 0 has no such setting."""
    import arviz as az

    return str(az.rcParams.get("stats.ci_kind", "eti"))


def usual_probability() -> float:
    """Of an interval, as the user has set it."""
    import arviz as az

    return float(az.rcParams["stats.ci_prob"])
