"""Rao-Blackwellisation of the chain (Gelfand and Smith, 1990), where importance weights collapse.

At each draw's hyperparameters t, f(t, z) gives way to E[f | t], and the score to the marginal score
E[∇ₜ log π | t]. The draw's own z is one of the nodes, so neither mean changes, and no weights are
needed. Control variates in t take it from there. They see no more of t than the sampler did.
"""

from dataclasses import replace

import numpy as np

from arviz_cv.conditional.integrals import Conditional, Quantities, linked
from arviz_cv.importance.points import Advance, integrals_at
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.stein.bases.defaults import ON_GRADIENTS
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.fitting.estimate import estimate
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.stein.pilot import Pilot
from arviz_cv.stein.variance.windows import LagWindow, automatic_bandwidths

MOST_FAILED = 0.02
"""The share of the draws at which the conditional may fail."""


def through_draws(
    conditional: Conditional,
    quantities: Quantities,
    x: Array,
    score: Array,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Array, Array] | None:
    """The means about the centre and the variances, and their errors; None if the model fails.

    The draws and their scores are (coordinate, chain, draw).
    """
    flat = x.reshape(len(x), -1)
    found = integrals_at(conditional, flat[conditional.hypers], rng, advance, flat)
    failed = ~found.sound
    if failed.mean() > MOST_FAILED:
        return None
    if failed.any():  # such a draw stands for itself
        gaps = linked(quantities, quantities(flat[:, failed])) - quantities.centre[:, None]
        found.first[:, failed] = gaps
        found.second[:, failed] = gaps**2
        found.score[:, failed] = score.reshape(flat.shape)[conditional.hypers][:, failed]
    shift = found.first.mean(1, keepdims=True)
    values = np.concatenate([found.first, found.second - 2 * shift * found.first])
    rows = {"position": flat[conditional.hypers], "gradient": found.score, "values": values}
    sample = Sample({name: a.T.reshape(*x.shape[1:], -1) for name, a in rows.items()})
    pilot = Pilot.of(sample.only("position", "gradient"))
    time = pilot.correlation_time
    window = LagWindow("auto", automatic_bandwidths(time, pilot.chain_length), time)
    proposed = (each for family in ON_GRADIENTS for each in family.propose(Problem(pilot)))
    estimators = [replace(estimator, automatic=True) for estimator in proposed]
    accuracy = Accuracy(np.full(len(values), 1e-12), np.zeros(len(values)))
    fitted = estimate(sample, estimators, window, accuracy, powers=1, keep=False)
    moments, errors = (fitted.table[entry].reshape(2, -1) for entry in ("mean", "mcse_mean"))
    moments[1] += moments[0] * (2 * shift[:, 0] - moments[0])
    return moments, errors
