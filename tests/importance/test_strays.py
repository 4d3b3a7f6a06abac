"""A chain that is apart from the others is left out only where the model has no mass."""

import numpy as np
import pymc as pm
import pytest

import arviz_cv as azcv
from tests.helpers import assert_honest, changed, one_warning, trace_of
from tests.integrated import counts


def test_a_chain_that_never_arrived_keeps_its_warning_and_spoils_nothing():
    def stuck(posterior):
        posterior = posterior[["tau", "effect"]].copy(deep=True)
        creep = 1e-5 * np.random.default_rng(0).normal(size=posterior["effect"][3].shape).cumsum(0)
        posterior["tau"][3], posterior["effect"][3] = 6 + creep[:, 0], creep - 4
        return posterior

    exact = counts()
    trace = changed(exact.trace(), how=stuck)
    with one_warning("chains disagree|is stuck"):
        azcv.add_control_variates(trace, exact.model, progressbar=False)
    table = azcv.summary(trace, ["tau"], round_to="none")
    assert_honest(table, exact.mass @ np.exp(exact.logs))
    assert table["mcse_mean"].max() < 0.005
    assert "1 of the 4 chains" in str(azcv.explain(trace))


@pytest.mark.parametrize("share", [0.2, 0.002])
def test_a_chain_in_a_real_mode_is_never_dropped(share):
    with pm.Model() as model:
        pm.NormalMixture("x", w=[1 - share, share], mu=[0, 12], sigma=1)
    trace = trace_of(x=np.random.default_rng(0).normal([[0], [0], [0], [12]], size=(4, 500)))
    azcv.add_control_variates(trace, model, progressbar=False)
    assert_honest(azcv.summary(trace, round_to="none"), 12 * share)
    assert "1 of the 4 chains" not in str(azcv.explain(trace))
