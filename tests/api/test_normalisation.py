"""A prior alone has the evidence 1, or else a warning names it."""

import warnings

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import arviz_cv as azcv
from arviz_cv.model.normalisation import Doubt, examine
from tests.helpers import entry, one_warning, refused, trace_of

EYE, RING = np.eye(2), np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)


def start(**size):
    return pm.Normal.dist(**size)


def pair():
    return pm.MvNormal.dist(np.zeros(2), EYE)


PRIORS = {
    "AR": lambda: {"rho": [0.5], "init_dist": start(), "steps": 2},
    "AsymmetricLaplace": lambda: {"kappa": 1.5, "mu": 0, "b": 1},
    "Beta": lambda: {"alpha": 2, "beta": 3},
    "CAR": lambda: {"mu": np.zeros(4), "W": RING, "alpha": 0.5, "tau": 1.0},
    "Cauchy": lambda: {"alpha": 0, "beta": 1},
    "Censored": lambda: {"dist": start(), "lower": -3.5, "upper": 3.5},
    "ChiSquared": lambda: {"nu": 4},
    "Dirichlet": lambda: {"a": [3, 4, 5]},
    "EulerMaruyama": lambda: {
        "dt": 0.1,
        "sde_fn": lambda x, a: (-a * x, 1.0),
        "sde_pars": (0.5,),
        "init_dist": start(),
        "steps": 2,
    },
    "ExGaussian": lambda: {"mu": 0, "sigma": 1, "nu": 1},
    "Exponential": lambda: {"lam": 2},
    "GARCH11": lambda: {
        "omega": 1.0,
        "alpha_1": 0.1,
        "beta_1": 0.2,
        "initial_vol": 1.0,
        "steps": 2,
    },
    "Gamma": lambda: {"alpha": 3, "beta": 2},
    "GaussianRandomWalk": lambda: {"init_dist": start(), "steps": 2},
    "Gumbel": lambda: {"mu": 0, "beta": 2},
    "HalfCauchy": lambda: {"beta": 2},
    "HalfNormal": lambda: {"sigma": 2},
    "HalfStudentT": lambda: {"nu": 5, "sigma": 2},
    "HurdleGamma": lambda: {"psi": 0.999999, "alpha": 9, "beta": 2},
    "HurdleLogNormal": lambda: {"psi": 0.999999, "mu": 0, "sigma": 0.2},
    "Interpolated": lambda: {"x_points": np.arange(4.0), "pdf_points": np.array([0, 2.0, 3, 0])},
    "InverseGamma": lambda: {"alpha": 4, "beta": 2},
    "KroneckerNormal": lambda: {"mu": np.zeros(4), "covs": [EYE + 0.3, 2 * EYE]},
    "Kumaraswamy": lambda: {"a": 2, "b": 3},
    "LKJCholeskyCov": lambda: {
        "n": 3,
        "eta": 3,
        "sd_dist": pm.LogNormal.dist(0, 0.3, shape=3),
        "compute_corr": False,
    },
    "LKJCorr": lambda: {"n": 3, "eta": 4},
    "Laplace": lambda: {"mu": 0, "b": 2},
    "LogNormal": lambda: {"mu": 0, "sigma": 0.5},
    "Logistic": lambda: {"mu": 0, "s": 2},
    "LogitNormal": lambda: {"mu": 0, "sigma": 1},
    "MatrixNormal": lambda: {"mu": np.zeros((2, 2)), "rowcov": EYE + 0.3, "colcov": 2 * EYE},
    "Mixture": lambda: {
        "w": [0.4, 0.6],
        "comp_dists": [pm.Gamma.dist(3, 1), pm.LogNormal.dist(1, 0.5)],
    },
    "Moyal": lambda: {"mu": 0, "sigma": 2},
    "MvGaussianRandomWalk": lambda: {
        "mu": np.zeros(2),
        "cov": EYE,
        "init_dist": pair(),
        "steps": 1,
    },
    "MvNormal": lambda: {"mu": np.zeros(2), "cov": EYE + 0.5},
    "MvStudentT": lambda: {"nu": 8, "mu": np.zeros(2), "scale": EYE + 0.5},
    "MvStudentTRandomWalk": lambda: {
        "nu": 8,
        "mu": np.zeros(2),
        "scale": EYE,
        "init_dist": pair(),
        "steps": 1,
    },
    "Normal": lambda: {"mu": 1, "sigma": 2},
    "NormalMixture": lambda: {"w": [0.4, 0.6], "mu": [0, 1], "sigma": [1, 1.5]},
    "Pareto": lambda: {"alpha": 4, "m": 2},
    "RandomWalk": lambda: {"innovation_dist": pm.Logistic.dist(), "init_dist": start(), "steps": 2},
    "Rice": lambda: {"nu": 2, "sigma": 1},
    "SkewNormal": lambda: {"alpha": 2, "sigma": 2},
    "SkewStudentT": lambda: {"a": 4, "b": 6, "sigma": 2},
    "StickBreakingWeights": lambda: {"alpha": 2, "K": 2},
    "StudentT": lambda: {"nu": 6, "sigma": 2},
    "Triangular": lambda: {"lower": 0, "c": 1, "upper": 3},
    "Truncated": lambda: {"dist": pm.Logistic.dist(), "lower": -1, "upper": 3},
    "TruncatedNormal": lambda: {"mu": 0, "sigma": 1, "lower": 0.5},
    "Uniform": lambda: {"lower": 1, "upper": 4},
    "VonMises": lambda: {"mu": 3, "kappa": 2},
    "Wald": lambda: {"mu": 2, "lam": 5},
    "Weibull": lambda: {"alpha": 2, "beta": 3},
    "Wishart": lambda: {"nu": 6, "V": EYE},
    "ZeroSumNormal": lambda: {"sigma": 2, "shape": (3, 2), "n_zerosum_axes": 2},
}
IMPROPER = {"Flat": {}, "HalfFlat": {}, "ICAR": {"W": RING.astype(int)}}
NOT_PRIORS = {"Continuous", "Distribution", "SymbolicRandomVariable"}
NOT_PRIORS |= {"CustomDist", "DensityDist", "DiracDelta", "Simulator"}  # tested below
NOT_PRIORS |= {"Lognormal", "WishartBartlett"}  # another name, and a product of the others
NOT_PRIORS |= {"PolyaGamma"}  # it needs a package of its own
DISCRETE = ("Binomial", "Poisson", "Multinomial", "Ordered", "Geometric", "Discrete")
MAY_WARN = {"Censored", "HurdleGamma", "HurdleLogNormal"}
if pm.__version__.startswith("5."):
    MAY_WARN |= {"LKJCholeskyCov", "LKJCorr"}


def test_every_continuous_distribution_is_tried():
    names = set(pm.distributions.__all__) - {"Bernoulli", "Categorical"}
    continuous = {name for name in names if not any(word in name for word in DISCRETE)}
    assert continuous == PRIORS.keys() | IMPROPER.keys() | NOT_PRIORS


def evidence_of(model, draws=None):
    """With PyTensor's Python backend, as sixty models would take long to compile."""
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        draws = pm.draw(model["x"], 400, random_seed=0) if draws is None else draws
        found = azcv.log_evidence(trace_of(x=draws[None]), model, progressbar=False)
    return found, [str(w.message) for w in seen if w.category is azcv.ControlVariateWarning]


def assert_one(found, error=0.1):
    assert abs(entry(found, "value")) <= 4 * entry(found, "mcse") + 1e-6 < error, found.values


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone(name):
    if name == "Wishart" and pm.__version__.startswith("5."):
        pytest.skip("PyMC 5 has no transform for it, so it cannot be sampled")
    with pm.Model() as model:
        getattr(pm, name)("x", **PRIORS[name]())
    rng = np.random.default_rng(0)
    own = {
        "Censored": rng.normal(0, 1, 400).clip(-3.4, 3.4),  # as a sampler sees it
        "CAR": rng.multivariate_normal(np.zeros(4), np.linalg.inv(2 * np.eye(4) - RING / 2), 400),
    }
    found, said = evidence_of(model, own.get(name))
    if name in MAY_WARN:
        assert " of x " in said[0].replace(",", " ")
    else:
        assert not any("evidence" in text for text in said), said
        assert_one(found, 0.2)


def examined(build):
    with pm.Model(coords={"k": range(3)}) as model:
        rv = build()
    point = {k: v + 0.1 for k, v in model.initial_point(0).items()}
    return examine(model, rv, [point, {k: v - 0.3 for k, v in point.items()}])


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_prior(name):
    assert examined(lambda: getattr(pm, name)("x", **IMPROPER[name])).doubt == Doubt.IMPROPER


class Doubling(transforms.Transform):
    name, ndim_supp = "doubling", 0

    def forward(self, value, *inputs):
        return value / 2

    def backward(self, value, *inputs):
        return 2 * value

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


def bell(value, mu):
    return -((value - mu) ** 2) / 2


def proper(value, mu):
    return bell(value, mu) - np.log(2 * np.pi) / 2


def counted(value, mu):
    return pt.switch(value >= 0, value * mu - pt.exp(mu) - pt.gammaln(value + 1), -np.inf)


CASES = {
    "softplus": (lambda: pm.Gamma("x", 3, 1, default_transform=transforms.log_exp_m1), 0),
    "no transform": (lambda: pm.HalfNormal("x", default_transform=None), 0),
    "named": (lambda: pmd.HalfNormal("x", 1, dims="k"), 0),
    "named simplex": (
        lambda: pmd.Dirichlet("x", pmd.as_xtensor(np.ones(3), dims=("k",)), core_dims="k"),
        0,
    ),
    "half": (
        lambda: pm.Normal("x", shape=2, transform=transforms.log, initval=[1, 1]),
        np.log(0.25),
    ),
    "nearly all": (
        lambda: pm.Uniform("x", default_transform=transforms.Interval(0, 0.999)),
        np.log(0.999),
    ),
    "half, of a parent": (
        lambda: pm.Normal("x", pm.Normal("m"), transform=transforms.log, initval=1),
        Doubt.NARROWED,
    ),
    "ordered": (
        lambda: pm.Normal("x", [-9, 9], transform=transforms.ordered),
        Doubt.NARROWED,
    ),
    "signed sds": (
        lambda: pm.LKJCholeskyCov(
            "x", n=2, eta=1, sd_dist=pm.Normal.dist(1, shape=2), compute_corr=False
        ),
        Doubt.LKJ if pm.__version__.startswith("5.") else Doubt.UNNORMALISED,
    ),
    "a wrong Jacobian": (lambda: pm.Normal("x", transform=Doubling()), Doubt.UNKNOWN),
    "own prior": (lambda: pm.CustomDist("x", pm.Normal("m"), logp=proper, shape=2), 0),
    "own prior, no constant": (lambda: pm.CustomDist("x", 1.0, logp=bell), np.log(2 * np.pi) / 2),
    "own likelihood": (
        lambda: pm.CustomDist("y", pm.Normal("m"), logp=proper, observed=[1.0, 2]),
        0,
    ),
    "own counts": (
        lambda: pm.CustomDist("y", pm.Normal("m"), logp=counted, dtype="int64", observed=[1, 4]),
        0,
    ),
    "own likelihood, no constant": (
        lambda: pm.CustomDist("y", pm.Normal("m"), logp=bell, observed=[1.0, 2]),
        Doubt.UNNORMALISED,
    ),
    "derived": (
        lambda: pm.CustomDist("x", 0.0, dist=lambda m, size: pt.exp(start(mu=m, size=size))),
        0,
    ),
    "a point": (lambda: pm.DiracDelta("x", 1.0), Doubt.UNNORMALISED),
    "scaled up": (
        lambda: pm.Normal("y", pm.Normal("m"), observed=np.zeros(3), total_size=30),
        Doubt.UNNORMALISED,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_known_of_a_term(name):
    build, expected = CASES[name]
    term = examined(build)
    if isinstance(expected, Doubt):
        assert term.doubt == expected
    else:
        assert term[:2] == (pytest.approx(expected, abs=1e-6), None)


def test_a_narrower_interval_is_corrected_and_says_so():
    with pm.Model() as model:
        pm.Uniform("x", default_transform=transforms.Interval(0, 0.5))
    found, said = evidence_of(model, np.random.default_rng(0).uniform(0, 0.5, 1000))
    assert_one(found, 0.01)
    assert not said
    assert "of x does not integrate to 1 as PyMC has it" in found.attrs["note"]


def test_an_angle_whose_posterior_straddles_the_cut():
    y = np.array([3.0, -3.1, 2.8, -2.9])
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("x", 0, 1), 2, observed=y)
    total = 1 + 2 * np.exp(1j * y).sum()
    found, _ = evidence_of(
        model, np.random.default_rng(0).vonmises(np.angle(total), abs(total), 1000)
    )
    exact = np.log(special.i0(abs(total)) / special.i0(1) / (2 * np.pi * special.i0(2)) ** 4)
    assert abs(entry(found, "value") - exact) < 4 * entry(found, "mcse") < 0.05


def test_a_simulator_is_refused_and_a_likelihood_in_doubt_is_named():
    draws = trace_of(m=stats.norm.rvs(0.5, 0.5**0.5, (2, 500), random_state=0))
    with pm.Model(), refused("density of y is simulated"):
        pm.Simulator(
            "y", lambda rng, m, size: rng.normal(m, 1, size), pm.Normal("m"), observed=[1.0]
        )
        azcv.log_evidence(draws)
    with pm.Model(), one_warning("density of y does not integrate to 1"):
        pm.CustomDist("y", pm.Normal("m"), logp=bell, observed=[1.0])
        azcv.log_evidence(draws, progressbar=False)
