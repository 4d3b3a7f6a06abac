"""Whether a chain that is apart from the others lies where there is no mass.

It may be stuck on a slope, in a neck, or in a mode of no weight. So the marginal density of the
hyperparameters is followed uphill from there. That leads to the other chains or to a mode, and a
mode has to be negligible. The chain's own latent variables may not be in another mode either.
"""

import numpy as np
import scipy

from arviz_cv.conditional.integrals import Conditional
from arviz_cv.importance.points import log_masses
from arviz_cv.importance.scan import NEGLIGIBLE
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.solve import cholesky

TESTED = 8
"""Draws of the chain, at which its latent variables are weighed."""
UNLIKE = 1e3
"""Latent variables that weigh this many times what fresh ones do are in a mode of their own."""
MOST_STEPS = 100
"""Uphill."""
LEVEL = 3.0
"""A smaller slope, in the other chains' sd, is the noise of the score at a mode."""


def holds_no_mass(conditional: Conditional, others: Array, stray: Array, seed: int) -> bool:
    """From the other chains' draws and its own, (coordinate, draw). False if it cannot tell."""
    rng = np.random.default_rng(seed)
    t = others[conditional.hypers]
    some = stray[:, np.linspace(0, stray.shape[1] - 1, TESTED).astype(int)]
    own = some[conditional.hypers]
    usual = np.nanmedian(log_masses(conditional, t[:, :: -(-t.shape[1] // TESTED)], rng))
    wider = np.log(np.maximum(stray[conditional.hypers].std(1) / t.std(1), 1)).sum()
    negligible = usual + NEGLIGIBLE - wider
    fresh, through = (log_masses(conditional, own, rng, each) for each in (None, some))
    if not (through < np.maximum(fresh + np.log(UNLIKE), negligible)).all():
        return False

    centre = t.mean(1)
    root = cholesky(np.atleast_2d(np.cov(t)), 1e-12 * t.var(1))
    bulk = scipy.special.chdtri(len(t), 0.1)

    def depth(y: Array) -> tuple[float, Array]:
        found = conditional((centre + root @ y)[:, None], np.random.default_rng(seed))
        if not found.sound[0]:
            return 1e100, np.full(len(y), np.nan)
        return -found.log_mass[0], -root.T @ found.score[:, 0]

    def arrived(y: Array) -> None:
        if y @ y < bulk:
            raise StopIteration

    start = np.linalg.solve(root, own[:, -1] - centre)
    end = scipy.optimize.minimize(
        depth, start, jac=True, method="L-BFGS-B", callback=arrived, options={"maxiter": MOST_STEPS}
    )
    return bool(end.x @ end.x < bulk or (-end.fun < negligible and np.abs(end.jac).max() < LEVEL))
