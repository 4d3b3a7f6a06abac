import numpy as np
import pymc as pm
import pytest

import arviz_cv as azcv
from tests.helpers import assert_honest, one_warning, refused, sample, table_of
from tests.steps.test_steps import statistic

RNG = np.random.default_rng(0)
X = RNG.normal(size=(503, 2))
Y = X @ [1.0, -2.0] + RNG.normal(size=503)
PRECISION = X.T @ X + np.eye(2)
MEAN, SD = np.linalg.solve(PRECISION, X.T @ Y), np.sqrt(np.diag(np.linalg.inv(PRECISION)))


def regression():
    with pm.Model() as model:
        x, y = pm.Minibatch(X, Y, batch_size=50)
        pm.Normal("y", x @ pm.Normal("beta", shape=2), observed=y, total_size=len(Y))
    return model


@pytest.mark.parametrize(("estimator", "gain"), [("plain", 3), ("fixed-point", 100), ("saga", 20)])
def test_estimators(estimator, gain):
    with regression() as model:
        trace = sample(model, 4000, step=azcv.SGLD(estimator=estimator), chains=2)
        with one_warning("SGLD has a step-size bias"):
            table = table_of(trace)
        with refused("minibatches"):
            table_of(trace, method="martingale")
    assert_honest(table, MEAN, SD, gain)
    assert table["note"].str.contains("step-size bias").all()

    # The recorded gradient is unbiased, and its noise is not the noise that moves the chain.
    exact = (MEAN - statistic(trace, "position")) @ PRECISION
    noise = (statistic(trace, "gradient") - exact).reshape(-1, 2)
    assert (np.abs(noise.mean(0)) < 4 * noise.std(0) / np.sqrt(len(noise))).all()
    drift = statistic(trace, "drift").reshape(-1, 2) @ PRECISION - exact.reshape(-1, 2)
    assert abs(np.corrcoef(noise[:, 0], drift[:, 0])[0, 1]) < 0.1


def test_other_step_methods_refuse_minibatches():
    with refused("Use SGLD"):
        azcv.MALA(model=regression())
