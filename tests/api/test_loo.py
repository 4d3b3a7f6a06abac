"""`loo`, against refits in closed form and by quadrature."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import arviz_cv as azcv
from tests.helpers import names_of, refused, trace_of
from tests.integrated import COUNTS, counts

SHAPE = 4, 500


def loo(trace, model, **options):
    return azcv.loo(trace, model, progressbar=False, **options)


def pointwise(result):
    return result.elpd_i if hasattr(result, "elpd_i") else result["loo_i"]


def total(result):
    return result["elpd" if hasattr(result, "elpd") else "elpd_loo"]


class Linear:
    """y = design @ x + standard normal noise, with x normal; and each refit in closed form."""

    def __init__(self, design, prior, seed=0):
        self.rng = np.random.default_rng(seed)
        self.marginal = design @ prior @ design.T + np.eye(len(design))
        self.y = self.rng.multivariate_normal(np.zeros(len(design)), self.marginal)
        self.design, self.prior = design, prior

    def draws(self, kept=slice(None)):
        design = self.design[kept]
        covariance = np.linalg.inv(np.linalg.inv(self.prior) + design.T @ design)
        return self.rng.multivariate_normal(covariance @ design.T @ self.y[kept], covariance, SHAPE)

    def without(self, sets, kept=slice(None)):
        def evidence(some):
            return stats.multivariate_normal(cov=self.marginal[some][:, some]).logpdf(self.y[some])

        every = np.arange(len(self.y))[kept]
        return np.array([evidence(every) - evidence(np.setdiff1d(every, s)) for s in sets])


def regression():
    known = Linear(np.random.default_rng(0).normal(size=(40, 3)), np.eye(3))
    with pm.Model(coords={"row": list("abcdefgh"), "y_dim_1": range(4)}) as model:
        mean = known.design @ pm.Normal("x", shape=3)
        pm.Normal(
            "y",
            mean[:32].reshape((8, 4)),
            observed=known.y[:32].reshape(8, 4),
            dims=("row", "y_dim_1"),
        )
        pm.Normal("z", mean[32:], observed=known.y[32:])
    return known, model, trace_of(x=known.draws())


def test_with_no_effects_it_sharpens_arviz():
    known, model, trace = regression()
    exact, found = known.without(range(40)), loo(trace, model, var_name="y")
    assert names_of(trace) == {"posterior"}
    theirs = pm.compute_log_likelihood(trace, model=model, progressbar=False)
    plain = az.loo(theirs, var_name="y", pointwise=True)
    assert type(found) is type(plain)
    assert pointwise(found).dims == ("row", "y_dim_1")
    misses = [np.abs(pointwise(each).values.ravel() - exact[:32]) for each in (found, plain)]
    assert np.median(misses[0]) < np.median(misses[1]) / 10
    assert total(found) == pytest.approx(pointwise(found).values.sum())
    assert found["se"] == pytest.approx(plain["se"], rel=0.02)
    assert len(az.compare({"ours": found, "theirs": plain})) == 2


def test_several_likelihoods_lie_end_to_end():
    known, model, trace = regression()
    found = pointwise(loo(trace, model))
    assert found["observation"].values[[0, -1]].tolist() == ["y[a, 0]", "z[7]"]
    np.testing.assert_allclose(found, known.without(range(40)), atol=0.02)
    with refused("no groups"):
        loo(trace, model, leave_out="group")
    with refused("var_name is 'x'"):
        loo(trace, model, var_name="x")
    with refused("Unknown leave_out"):
        loo(trace, model, leave_out="site")


def test_an_effect_for_each_count():
    known = counts()
    rates = np.exp(1 + np.exp(known.logs)[:, None] * known.grid)
    each = stats.poisson.pmf(COUNTS[:, None, None], rates) * stats.t.pdf(known.grid, 8)
    exact = -logsumexp(-np.log(np.trapezoid(each, known.grid)), axis=1, b=known.mass)
    found = loo(known.trace(), known.model)
    np.testing.assert_allclose(pointwise(found), exact, atol=0.01)
    assert found["pareto_k"].max() < 0.7


def lines(missing=()):
    """Eight groups of five, each with an intercept and a slope."""
    site, x = np.repeat(np.arange(8), 5), np.tile(np.linspace(-1, 1, 5), 8)
    member = np.eye(8)[site]
    design = np.c_[np.ones(40), member, member * x[:, None]]
    known = Linear(design, np.diag([4.0, *[1] * 16]))
    y = known.y.copy()
    y[list(missing)] = np.nan
    with (
        pm.Model(coords={"site": list("abcdefgh")}) as model,
        warnings.catch_warnings(action="ignore"),
    ):
        a, b = pm.Normal("a", pm.Normal("mu", 0, 2), dims="site"), pm.Normal("b", dims="site")
        pm.Normal("y", a[site] + b[site] * x, observed=y)
    draws = known.draws(np.isfinite(y))
    free = {"mu": draws[..., 0], "a": draws[..., :1] + draws[..., 1:9], "b": draws[..., 9:]}
    if missing:
        free["y_unobserved"] = known.rng.normal(draws @ design[list(missing)].T)
    return known, model, trace_of(**free), site


def test_groups_agree_with_refitting_without_each():
    known, model, trace, site = lines()
    found = loo(trace, model, leave_out="group")
    exact = known.without([np.flatnonzero(site == j) for j in range(8)])
    np.testing.assert_allclose(pointwise(found), exact, atol=0.005)
    assert pointwise(found).dims == ("group",)


def test_missing_values_are_not_scored():
    known, model, trace, _ = lines(missing=(3, 17))
    kept = np.setdiff1d(np.arange(40), [3, 17])
    np.testing.assert_allclose(
        pointwise(loo(trace, model, var_name="y")), known.without(kept, kept), atol=0.12
    )


def test_missing_counts_leave_the_others_their_effects():
    known, trace = counts(), counts().trace()
    draws = {name: trace["posterior"][name].values for name in ("tau", "effect")}
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        effect = pm.StudentT("effect", 8, mu=1, sigma=pm.Gamma("tau", 4, 4), shape=12)
        rates = pm.math.concatenate([pm.math.exp(effect), [3.0]])
        pm.Poisson("y", rates, observed=np.r_[COUNTS, np.nan])
    imputed = np.random.default_rng(0).poisson(3, (*draws["tau"].shape, 1))
    found = loo(trace_of(**draws, y_unobserved=imputed), model)
    np.testing.assert_allclose(pointwise(found), pointwise(loo(trace, known.model)), atol=0.06)


def test_an_observation_that_rules_the_fit_is_reported_as_arviz_does():
    known = Linear(np.r_[0.05 * np.ones(9), 30][:, None], np.eye(1))
    with pm.Model() as model:
        pm.Normal("y", known.design[:, 0] * pm.Normal("x"), observed=known.y)
    with pytest.warns(UserWarning, match="Pareto"):
        found = loo(trace_of(x=known.draws()[..., 0]), model)
    assert found["warning"]
    assert found["pareto_k"].values.argmax() == 9
