"""Normal groups with tied or missing data, whose posterior can be drawn exactly."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.helpers import trace_of

SCORES = np.array([1.0, 1, 1, -1, 0.5, 2.5, 2.5, np.nan])
"""Each has a unit error. The last group has no data."""
FUNCTIONS = {
    "rank": lambda theta, mu, m: 1.0 * (theta[..., :, None] < theta[..., None, :]).sum(-1),
    "best": lambda theta, mu, m: theta.max(-1),
    "wins": lambda theta, mu, m: 1.0 * (theta >= theta.max(-1, keepdims=True)),
    "distance": lambda theta, mu, m: abs(theta[..., -1] - mu) + abs(theta[..., 0] - theta[..., 1]),
    "scatter": lambda theta, mu, m: theta[..., :3].std(-1),
    "surplus": lambda theta, mu, m: m.maximum(theta - 2.2, 0),
    "contrast": lambda theta, mu, m: theta[..., 5] - theta[..., 3],
}


def tied_model(names, shape=6, shift=0.0):
    seen = np.isfinite(SCORES)
    with pm.Model() as model:
        tau, mu = pm.Gamma("tau", shape, shape), pm.Normal("mu", 0, 3)
        theta = pm.Normal("theta", mu, tau, shape=len(SCORES))
        pm.Normal("y", theta[seen], observed=SCORES[seen] + shift)
        for name in names:
            pm.Deterministic(name, FUNCTIONS[name](theta, mu, pt))
    return model


def tied_draws(names, shape=6, size=(4, 600), least=0.0, seed=0):
    """Of tau on a fine grid, above ``least``, and of the rest from their normal given that."""
    rng, y = np.random.default_rng(seed), SCORES[np.isfinite(SCORES)]
    grid = np.arange(0.0005, 9, 0.001)
    sharp = 1 / 9 + len(y) / (1 + grid**2)
    centre = y.sum() / (1 + grid**2) / sharp
    logs = stats.gamma.logpdf(grid, shape, scale=1 / shape) - len(y) * np.log1p(grid**2) / 2
    logs += (centre**2 * sharp - y @ y / (1 + grid**2) - np.log(sharp)) / 2
    cell = rng.choice(len(grid), size, p=special.softmax(np.where(grid > least, logs, -np.inf)))
    tau = grid[cell] + rng.uniform(-0.0005, 0.0005, size)
    mu = rng.normal(centre[cell], sharp[cell] ** -0.5)
    own = tau[..., None] ** -2 + np.isfinite(SCORES)
    theta = rng.normal(((mu / tau**2)[..., None] + np.nan_to_num(SCORES)) / own, own**-0.5)
    derived = {name: FUNCTIONS[name](theta, mu, np) for name in names}
    return {"tau": tau, "mu": mu, "theta": theta} | derived


def tied_trace(names, **how):
    return trace_of(**tied_draws(names, **how))


@cache
def long_run(name, shape=6):
    """As (draw, entry)."""
    return tied_draws(FUNCTIONS.keys() & {name}, shape, (600_000,), seed=1)[name].reshape(
        600_000, -1
    )


def assert_as_in_the_long_run(table, name, shape=6):
    rows, draws = table[table.index.str.startswith(name)], long_run(name, shape)
    noise = draws.std(0) / len(draws) ** 0.5
    for column, truth in (("mean", draws.mean(0)), ("sd", draws.std(0))):
        error = np.hypot(rows[f"mcse_{column}"], noise if column == "mean" else 3 * noise)
        assert (np.abs(rows[column] - truth) < 4.5 * error).all(), (rows, truth)
