"""`simulate_sde`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError, require_between, require_count
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.sample.sde import euler_chain
from arviz_cv.sample.transitions import Scheme
from arviz_cv.store.container import Trace, new_trace
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.gradient_group import provenance

MOST_VALUES = 2**28
"""The steps times the dimension. Each of the recorded statistics then takes 2 GB."""
MOST_CHAINS = 100_000


def simulate_sde(
    drift: Callable[[Any], Any],
    start: Any,
    *,
    step_size: float,
    draws: int,
    chains: int = 4,
    diffusion: Any = 1.0,
    burn: int = 0,
    random_seed: Seed = None,
) -> Trace:
    """Simulate dX = drift(X) dt + diffusion(X) dW by Euler's scheme, and record the noise.

    The trace is ready for ``method="martingale"``, which estimates the stationary moments of
    the Euler chain. They differ from the equation's by a bias of the order of ``step_size``.

    Parameters
    ----------
    drift : callable
        A function of one state, shaped like ``start``.
    start : float or 1-D array
        Where every chain begins.
    step_size : float
        h in X + h drift(X) + √h diffusion(X) z.
    draws : int
        The number of states to keep in each chain. All steps times the dimension are at most 2²⁸.
    chains : int
        The number of independent chains, at most 100,000.
    diffusion : float, array or callable
        A number, one for each coordinate, a matrix with a row for each, or a function of the
        state that returns one of these.
    burn : int
        The number of first states to drop.
    random_seed : int or numpy.random.Generator, optional
        For the noise.

    Returns
    -------
    InferenceData or DataTree
        With the variable ``x`` in its posterior.

    Examples
    --------
    >>> trace = azcv.simulate_sde(lambda x: 2 - x, 2.0, step_size=0.1, draws=500, random_seed=1)
    >>> trace = azcv.add_control_variates(trace, method="martingale")
    >>> round(float(trace["cv_stats"]["x"].sel(summary="mean")), 6)
    2.0
    """
    require_between("step_size", step_size)
    for name, value, least in (("draws", draws, 1), ("chains", chains, 1), ("burn", burn, 0)):
        require_count(name, value, least)
    state = np.asarray(start, dtype=float)
    if not callable(drift) or state.ndim > 1 or not state.size or not np.isfinite(state).all():
        raise ControlVariateError(
            "Pass a function as drift, and a finite number or 1-D array as start."
        )
    steps = int(chains) * (int(burn) + int(draws))
    require_count("chains × (burn + draws)", steps, most=MOST_VALUES // state.size)
    require_count("chains", chains, most=MOST_CHAINS)
    rng = np.random.default_rng(None if random_seed is None else seed_from(random_seed))
    runs = [
        euler_chain(drift, diffusion, state, step_size, burn + draws, r) for r in rng.spawn(chains)
    ]
    record = {name: np.stack([run[name][burn:] for run in runs]) for name in runs[0]}
    dims = {"noise": ("noise_dim",), "diffusion": ("state_dim", "noise_dim")}
    stats: dict[str, Any] = {
        name: ((*SAMPLE_DIMS, *dims.get(name, ("state_dim",))), values)
        for name, values in record.items()
    }
    constants = {"step_size": step_size * 1.0, "scheme": Scheme.EULER.value, "alone": True}
    for name, constant in constants.items():
        stats[name] = (SAMPLE_DIMS, np.full((chains, draws), constant))
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    entries = {"x_dim_0": np.arange(state.size)} if state.ndim else {}
    x = (*SAMPLE_DIMS, *entries), record["position"].reshape(chains, draws, *state.shape).copy()
    posterior = xr.Dataset({"x": x}, coords | entries, provenance())
    sample_stats = xr.Dataset(stats, coords, provenance())
    return new_trace({"posterior": posterior, "sample_stats": sample_stats})
