"""`loo` against brute-force refits of random conjugate models, and what it takes for a unit."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats

from arviz_cv.store.container import with_groups
from tests.api.test_loo import loo, pointwise, total
from tests.helpers import changed, on_grid, one_warning, refused, trace_of

SHAPE = 2, 1000
NOISE = np.array([[1, 0.5], [0.5, 1]])
pytestmark = pytest.mark.filterwarnings("ignore:Data in .* contains missing values")


def given_the_rest(covariance, values, rng):
    """Draws of the entries of a centred normal vector that are NaN."""
    free = np.isnan(values)
    precision = np.linalg.inv(covariance)
    left = np.linalg.inv(precision[free][:, free])
    return rng.multivariate_normal(-left @ precision[free][:, ~free] @ values[~free], left, SHAPE)


def refits(covariance, y, units):
    """The log density of each unit given all others, from the evidence with and without it."""

    def evidence(kept):
        return stats.multivariate_normal(cov=covariance[kept][:, kept]).logpdf(y[kept])

    seen = np.isfinite(y)
    return np.array(
        [evidence(seen) - evidence(seen & (units != u)) for u in np.unique(units[seen])]
    )


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])
@example(groups=5, size=3, pooled=True, gaps=True, rows=4, by_group=True, seed=12)
@given(
    groups=st.integers(3, 5),
    size=st.integers(1, 3),
    pooled=st.booleans(),
    gaps=st.booleans(),
    rows=st.sampled_from([0, 4]),
    by_group=st.booleans(),
    seed=st.integers(0, 99),
)
def test_loo_is_what_refits_give(groups, size, pooled, gaps, rows, by_group, seed):
    """Scores about their groups' effects, and rows of two correlated values about the mean."""
    rng, member = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    count = len(member)
    effects = np.c_[np.full(groups, 1.0 * pooled), np.eye(groups)]
    latent = np.r_[np.eye(1, 1 + groups), effects]
    loading = np.r_[latent, effects[member], np.tile(latent[0], (2 * rows, 1))]
    covariance = loading @ loading.T
    data = slice(1 + groups, None)
    covariance[data, data] += np.eye(count + 2 * rows)
    covariance[len(loading) - 2 * rows :, len(loading) - 2 * rows :] += np.kron(
        np.eye(rows), NOISE - np.eye(2)
    )
    y = rng.multivariate_normal(np.zeros(count + 2 * rows), covariance[data, data])
    if gaps:
        y[[1, *([count + 1, count + 4, count + 5] if rows else [])]] = np.nan
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal(
            "y", pm.Normal("z", mu if pooled else 0, shape=groups)[member], observed=y[:count]
        )
        if rows:
            pm.MvNormal("w", mu * np.ones(2), NOISE, observed=y[count:].reshape(rows, 2))
    draws = given_the_rest(covariance, np.r_[np.full(1 + groups, np.nan), y], rng)
    parts = np.split(draws, [1, 1 + groups, 2 + groups], axis=2)
    named = zip(("mu", "z", "y_unobserved", "w_unobserved"), parts, strict=True)
    trace = trace_of(**{k: v[..., 0] if k == "mu" else v for k, v in named if v.size})

    units = np.r_[member if by_group else np.arange(count), count + np.repeat(np.arange(rows), 2)]
    exact = refits(covariance[data, data], y, units)
    if by_group and np.isfinite(y[:count]).sum() < rows - gaps:
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = loo(trace, model, leave_out="group" if by_group else "observation")
    found = pointwise(result)
    assert found.shape == exact.shape
    sound = result["pareto_k"].values < 0.5
    assert sound.mean() >= 0.5
    assert (np.abs(found.values - exact) < 5 * found.attrs["pointwise_mcse"] + 0.003)[sound].all()
    assert abs(total(result) - exact.sum()) < 5 * found.attrs["mcse"] + 0.01 * len(exact)


def common_mean(y, copies=1):
    sharp = 1 + copies * len(y)
    return trace_of(
        mu=np.random.default_rng(0).normal(copies * y.sum() / sharp, sharp**-0.5, SHAPE)
    )


Y = np.array([0.4, -0.8, 1.3, 0.1, 0.9, -0.2])


def test_a_row_that_no_parameter_touches_is_exact_and_sound():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") * np.r_[0, np.ones(5)], observed=Y)
    result = loo(common_mean(Y[1:]), model)
    assert pointwise(result).values[0] == pytest.approx(stats.norm.logpdf(Y[0]))
    assert not result["warning"]


def test_a_row_that_the_fit_counts_thrice_is_predicted_once():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y, total_size=18)
    exact = stats.norm.logpdf(Y, 3 * (Y.sum() - Y) / 16, (17 / 16) ** 0.5)
    found = pointwise(loo(common_mean(Y, 3), model))
    assert (np.abs(found - exact) < 4 * found.attrs["pointwise_mcse"]).all()
    assert np.median(found.attrs["pointwise_mcse"]) < 0.03
    with refused("total_size"):
        loo(common_mean(Y, 3), model, leave_out="group")


def test_a_potential_is_named_unless_the_variable_to_score_is():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=Y[1:])
        pm.Potential("first", -((mu - Y[0]) ** 2) / 2)
    with one_warning("any data in the potentials first are not scored"):
        loo(common_mean(Y), model)
    exact = refits(1 + np.eye(6), Y, np.arange(6))[1:]
    np.testing.assert_allclose(
        pointwise(loo(common_mean(Y), model, var_name="y")), exact, atol=0.005
    )


def test_a_gap_that_another_variable_uses_is_not_integrated_out():
    x, rng = np.array([[0.5, np.nan], [1, -0.2], [np.nan, 0.3]]), np.random.default_rng(0)
    with pm.Model() as model:
        whole = pm.MvNormal("x", pm.Normal("mu") * np.ones(2), NOISE, observed=x)
        pm.Normal("y", whole.sum(1), 3, observed=Y[:3])
    loading = np.r_[np.eye(7), np.c_[np.zeros(3), np.kron(np.eye(3), [1, 1])]]
    inner = np.ones((7, 7))
    inner[1:, 1:] += np.kron(np.eye(3), NOISE)
    covariance = loading @ inner @ loading.T + np.diag([0] * 7 + [9] * 3)
    values = np.r_[np.nan, x.ravel(), Y[:3]]
    draws = given_the_rest(covariance, values, rng)
    found = pointwise(
        loo(trace_of(mu=draws[..., 0], x_unobserved=draws[..., 1:]), model, var_name="x")
    )
    # The row's other entry still informs y, so what is left out is its own law given the gap.
    mu, gaps = draws[..., 0], draws[..., 1:]
    given_gaps = stats.norm.pdf([0.5, 0.3], (mu[..., None] + gaps) / 2, 0.75**0.5)
    np.testing.assert_allclose(found[[0, 2]], -np.log((1 / given_gaps).mean((0, 1))), atol=0.05)


def test_gaps_in_a_student_t_and_in_a_law_with_no_margin():
    table = np.array([[0.5, np.nan], [1, -0.2], [np.nan, np.nan], [0.1, 0.4]])
    with pm.Model() as model:
        pm.MvStudentT("y", 6, mu=pm.Normal("mu") * np.ones(2), scale=NOISE, observed=table)
    grid, rng = np.linspace(-5, 5, 1001), np.random.default_rng(0)

    def likelihoods(mu):
        rows = [stats.multivariate_t(shape=NOISE, df=6).pdf(table[i] - mu[:, None]) for i in (1, 3)]
        return np.array([stats.t.pdf(0.5, 6, mu), *rows])

    mu = on_grid(lambda mu: np.log(likelihoods(mu).prod(0)) - mu**2 / 2, -5, 5, SHAPE)[0]
    gap = (mu + 0.5) / 2 + np.sqrt(0.75 * (6 + (0.5 - mu) ** 2) / 7) * rng.standard_t(7, SHAPE)
    empty = mu[..., None] + stats.multivariate_t(shape=NOISE, df=6).rvs(SHAPE, random_state=rng)
    trace = trace_of(mu=mu, y_unobserved=np.concatenate([gap[..., None], empty], axis=2))
    mass = likelihoods(grid).prod(0) * stats.norm.pdf(grid)
    found = pointwise(loo(trace, model))
    np.testing.assert_allclose(
        found, np.log(mass.sum() / (mass / likelihoods(grid)).sum(1)), atol=0.02
    )
    assert found["y_dim_0"].values.tolist() == [0, 1, 3]

    with pm.Model() as model:
        pm.GaussianRandomWalk(
            "y", pm.Normal("mu"), init_dist=pm.Normal.dist(), observed=[0, np.nan, 1]
        )
    mu = rng.normal(1 / 3, 3**-0.5, SHAPE)
    with refused("Some rows of y are only partly observed"):
        loo(trace_of(mu=mu, y_unobserved=rng.normal(0.5, 0.5**0.5, (*SHAPE, 1))), model)


def test_gaps_leave_the_other_observations_their_labels():
    with pm.Model(coords={"day": list("uvwxyz")}) as model:
        pm.Normal("y", pm.Normal("mu"), observed=np.where(np.arange(6) == 1, np.nan, Y), dims="day")
    mu = common_mean(np.delete(Y, 1))["posterior"]["mu"].values
    trace = trace_of(mu=mu, y_unobserved=np.random.default_rng(1).normal(mu)[..., None])
    assert pointwise(loo(trace, model))["day"].values.tolist() == list("uwxyz")


def test_labels_come_from_the_trace_and_no_dimension_has_a_variables_name():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("observation", mu, observed=Y[:2])
        pm.Normal("later", mu, observed=Y[2:])
    data = xr.Dataset({"later": ("who", Y[2:])}, {"who": ["007", "b", "c", "d"]})
    trace = with_groups(common_mean(Y), {"observed_data": data}, inplace=False)
    labels = pointwise(loo(trace, model))["observation_"].values.tolist()
    assert labels[1:3] == ["observation[1]", "later[007]"]
    assert pointwise(loo(trace, model, var_name="later")).dims == ("who",)


def unpooled():
    hits, sites = np.array([1, 6, 3, 4]), ["0417", "b, c", "-3", "12"]
    with pm.Model(coords={"site": sites}) as model:
        pm.Binomial("y", 8, pm.Beta("p", 3, 3, dims="site"), observed=hits)
    p = np.random.default_rng(0).beta(3 + hits, 11 - hits, (*SHAPE, 4))
    trace = changed(trace_of(p=p), how=lambda d: d.rename(p_dim_0="site").assign_coords(site=sites))
    return trace, model, sites, stats.betabinom.logpmf(hits, 8, 3, 3)


def test_effects_with_no_pooling_are_integrated_out_and_name_their_groups():
    trace, model, sites, exact = unpooled()
    np.testing.assert_allclose(pointwise(loo(trace, model)), exact, atol=0.002)
    assert pointwise(loo(trace, model, leave_out="group"))["group"].values.tolist() == sites


def test_the_weights_and_the_count_of_draws_are_those_of_the_trace(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y)
    trace = changed(common_mean(Y), how=lambda d: d.assign_coords(draw=d["draw"] + 100))
    monkeypatch.setattr("arviz_cv.api.left_out.FEWEST_DRAWS", 200)
    monkeypatch.setattr("arviz_cv.api.left_out.EVALUATIONS", 1)
    plain, integrated = loo(trace, model), loo(*unpooled()[:2])
    assert plain["n_samples"] == integrated["n_samples"] == 2000
    assert "2000" in str(integrated)
    if az.__version__ >= "1":
        assert integrated.log_weights is None
        weights = np.exp(plain.log_weights)
        means = (weights * trace["posterior"]["mu"]).sum(("chain", "draw"))
        np.testing.assert_allclose(means, (Y.sum() - Y) / 6, atol=0.05)
