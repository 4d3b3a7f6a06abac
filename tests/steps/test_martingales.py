from itertools import product

import numpy as np
import pytest
from scipy.special import ndtri

import arviz_cv as azcv
from arviz_cv.sample.frames import whitening_frame
from arviz_cv.stein.bases.acceptance import AcceptanceColumns
from arviz_cv.stein.bases.martingale import Increments
from arviz_cv.stein.density.surface import Surface
from arviz_cv.store.container import group
from benchmarks.martingale import mixture
from tests.helpers import SHAPES, assert_honest, refused, sample, table_of
from tests.steps.test_steps import run

STEP = 0.2


def ornstein_uhlenbeck(diffusion=1.0, start=1.0, **options):
    options = {"draws": 2000, "burn": 100, "random_seed": 1} | options
    return azcv.simulate_sde(lambda x: 1 - x, start, step_size=STEP, diffusion=diffusion, **options)


@pytest.mark.parametrize("degree", [None, 1, 2])
@pytest.mark.parametrize("root", [np.array([1.0, 0.5]), np.array([[1.0, 0.3], [-0.2, 0.7]])])
def test_columns_have_conditional_mean_zero(root, degree):
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    noise = np.array(list(product(nodes, nodes)))
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    frame = whitening_frame(np.random.default_rng(0).normal(size=(50, 2)) @ [[1, 2], [0, 1]])
    ones = np.ones((len(noise), 1))
    rows = {"position": ones * [0.3, -1], "centre": ones * [0.5, -0.7], "noise": noise}
    rows |= {"amplitude": 0.6 * ones[:, 0], "root": root}
    _, surprise = Increments(frame, 4)(rows, degree)
    np.testing.assert_allclose(surprise @ weights, 0, atol=1e-11)
    assert (np.abs(surprise) @ weights > 0.01).all()


def test_the_acceptance_column_is_the_mean_change_over_the_uniform():
    rng = np.random.default_rng(0)
    x, noise, chance = rng.normal(size=(3, 1)), rng.normal(size=(3, 1)), np.array([0.1, 0.5, 1])
    rows = {"position": x, "centre": x, "noise": noise, "amplitude": np.ones(3), "root": np.ones(1)}
    increments = Increments(whitening_frame(x), 3)
    uniforms = (np.arange(100) + 0.5) / 100
    after = np.mean([increments.at(x + (u < chance)[:, None] * noise) for u in uniforms], axis=0)
    change, _ = increments(rows | {"acceptance": chance})
    np.testing.assert_allclose(change, increments.at(x) - after, atol=1e-12)


@pytest.mark.parametrize(
    ("basis", "gain"),
    [
        ("auto", 1e10),
        (2, 1e10),
        (azcv.Martingale(scheme="lags"), 20),
        (azcv.Martingale(truncation=15, degree=1), 20),
        (azcv.Martingale(order=1, scheme="coefficients", truncation=15), 10),
    ],
)
def test_every_scheme_on_a_linear_chain(basis, gain):
    table = table_of(ornstein_uhlenbeck(), method="martingale", basis=basis)
    assert_honest(table, 1, (2 - STEP) ** -0.5, gain)


def test_a_matrix_diffusion():
    root = np.array([[1.0, 0.5, 0.2], [0.0, 2.0, 1.0]])
    table = table_of(ornstein_uhlenbeck(root, np.ones(2)), method="martingale")
    assert_honest(table, 1, np.sqrt((root**2).sum(1) / (2 - STEP)), 1e10)


def test_a_diffusion_that_depends_on_the_state():
    trace = ornstein_uhlenbeck(lambda x: np.sqrt(1 + 0.1 * x * x))
    # The variance v solves v = (1 - h)² v + h (1 + (v + 1) / 10).
    assert_honest(azcv.summary(trace, round_to="none"), 1, np.sqrt(1.1 / (1.9 - STEP)), 1e10)


@pytest.mark.parametrize("scheme", ["lags", "coefficients"])
def test_the_published_schemes_on_a_chain_that_rejects(scheme):
    trace = run(azcv.MALA, 3000, step_size=0.05)
    table = table_of(trace, method="martingale", basis=azcv.Martingale(scheme=scheme))
    assert_honest(table, SHAPES, SHAPES**0.5, gain=3)


def test_burning_works_and_thinning_is_refused():
    trace = ornstein_uhlenbeck()
    assert_honest(table_of(trace.sel(draw=slice(700, None)), method="martingale"), 1, gain=1e10)
    with refused("thinned"):
        table_of(trace.sel(draw=slice(None, None, 2)), method="martingale")


def test_a_seed_repeats_the_chain():
    first, second = (group(ornstein_uhlenbeck(draws=20), "posterior")["x"] for _ in range(2))
    assert first.equals(second)
    assert not first[0].drop_vars("chain").equals(first[1].drop_vars("chain"))


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: table_of(ornstein_uhlenbeck()), 'no density.*"martingale"'),
        (lambda: ornstein_uhlenbeck(np.eye(3), np.ones(2)), "diffusion has shape"),
        (lambda: azcv.simulate_sde(lambda x: x**3, 2.0, step_size=1, draws=99), "step_size=1"),
        (lambda: azcv.Martingale(scheme="poisson", truncation=3), "no truncation"),
    ],
)
def test_bad_input(call, match):
    with refused(match):
        call()


@pytest.mark.parametrize("langevin", [False, True])
def test_acceptance_columns_have_conditional_mean_zero(langevin):
    x = np.random.default_rng(0).normal(size=(500, 1))
    surface = Surface.fit(x, np.sin(x[:, 0]) - x[:, 0] ** 2)
    noise = ndtri((np.arange(31 * 200) + 0.5) / 31 / 200)[:, None]
    ones = np.ones_like(noise)
    rows = {"position": 0.3 * ones, "centre": 0.1 * ones, "noise": noise, "root": np.ones(1)}
    columns = AcceptanceColumns(Increments(surface.frame, 2), surface, langevin)
    own = columns(rows | {"amplitude": 1.2 * ones[:, 0]})[2::3]
    np.testing.assert_allclose(own.mean(1), 0, atol=1e-9)
    assert (own.std(1) > 0.01).all()


def test_martingales_gain_at_the_tuned_step_of_mala():
    with mixture() as model:
        trace = sample(model, 2000, step=azcv.MALA(), tune=600)
    assert group(trace, "sample_stats")["accepted"].mean() < 0.7
    assert_honest(table_of(trace, method="martingale", var_names=["f"]), [0, 2.5], gain=10)
