"""The batched graph against PyMC's compiled density, on random models and at far points."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pymc.distributions import transforms

from arviz_cv.model.batched.graphs import density_terms, expressions
from arviz_cv.model.batched.joint import BatchedJoint
from arviz_cv.model.batched.program import Program
from arviz_cv.model.batched.ranges import Ranges
from arviz_cv.model.density import value_and_gradient

ONES, SIZES = np.array([1, 0, 1]), np.array([0.3, 0.9, 0.6])
SCALES = {
    "half normal": lambda: pm.HalfNormal("scale"),
    "untransformed": lambda: pm.Gamma("scale", 3, 2, default_transform=None),
    "normal": lambda: pm.Normal("scale", 1),
    "interval": lambda: pm.Uniform("scale", 0.1, 2),
    "softplus": lambda: pm.Exponential("scale", 1, default_transform=transforms.log_exp_m1),
}
EFFECTS = {
    "normal": lambda s: pm.Normal("z", 0, s, shape=3),
    "student": lambda s: pm.StudentT("z", 1 + s, sigma=s, shape=3),
    "ordered": lambda s: pm.Logistic("z", 0, s, shape=3, transform=transforms.ordered),
    "simplex": lambda s: pm.Dirichlet("z", s * np.ones(3)),
    "zero sum": lambda s: pm.ZeroSumNormal("z", s, shape=3),
    "moving bound": lambda s: pm.Uniform("z", -1, s, shape=3),
    "truncated": lambda s: pm.TruncatedNormal("z", 0, s, lower=-1, shape=3),
    "correlated": lambda s: pm.MvNormal("z", np.zeros(3), s * np.eye(3) + 0.3),
    "walk": lambda s: pm.GaussianRandomWalk("z", 0, s, init_dist=pm.Normal.dist(), steps=2),
}
LINKS = {
    "identity": lambda z: 0.5 + z / 4,
    "exp": lambda z: pt.exp(z - 1),
    "logit": pm.math.invlogit,
    "probit": pm.math.invprobit,
    "softplus": pt.softplus,
    "square": lambda z: z**2,
    "softmax": lambda z: pt.special.softmax(z, axis=-1),
    "rectified": lambda z: pt.maximum(z, 0.1),
    "difference": lambda z: pt.exp(z) - 0.5,
}
LIKELIHOODS = {
    "bernoulli": lambda m: pm.Bernoulli("y", m, observed=ONES),
    "binomial": lambda m: pm.Binomial("y", 4, m, observed=4 * ONES),
    "poisson": lambda m: pm.Poisson("y", m, observed=0 * ONES),
    "negative binomial": lambda m: pm.NegativeBinomial("y", m, 2, observed=ONES),
    "zero inflated": lambda m: pm.ZeroInflatedPoisson("y", 0.7, m, observed=0 * ONES),
    "inflated by it": lambda m: pm.ZeroInflatedBinomial("y", m, 3, 0.5, observed=ONES),
    "normal": lambda m: pm.Normal("y", 0, m, observed=SIZES),
    "gamma": lambda m: pm.Gamma("y", m, 2, observed=SIZES),
    "beta": lambda m: pm.Beta("y", mu=m, nu=5, observed=SIZES),
    "categorical": lambda m: pm.Categorical("y", pt.stack([m, 1 - m], -1), observed=0 * ONES),
    "censored": lambda m: pm.Censored("y", pm.Exponential.dist(m), None, 0.9, observed=SIZES),
    "mixture": lambda m: pm.Mixture(
        "y", [0.5, 0.5], [pm.Geometric.dist(m), pm.Poisson.dist(2, shape=3)], observed=1 + 0 * ONES
    ),
    "with total size": lambda m: pm.Bernoulli("y", m, observed=ONES, total_size=9),
}


def one_of(table):
    return st.sampled_from(sorted(table))


def start_of(model):
    shapes = model.eval_rv_shapes()
    return {v.name: np.full(shapes[v.name], 0.3) for v in model.value_vars}


def points_for(start, seed):
    """(coordinate, point), from near the start to far from it."""
    size = sum(value.size for value in start.values())
    return 0.3 + np.random.default_rng(seed).normal(size=(size, 120)) * np.geomspace(0.02, 12, 120)


def as_pymc_compiles_it(model, start, x):
    """With its rewrites and its checks, but run in Python, which saves the time of a compiler."""
    function = value_and_gradient(model, start, mode=pytensor.compile.Mode("py", "o2"))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        values, slopes = map(np.array, zip(*map(function, x.copy()), strict=True))
    inside = np.isfinite(values) & np.isfinite(slopes).all(1)
    return np.where(inside, values, -np.inf), slopes


@settings(max_examples=30, phases=[Phase.generate])
@given(one_of(SCALES), one_of(EFFECTS), one_of(LINKS), one_of(LIKELIHOODS), st.integers(0, 7))
def test_the_batched_density_is_the_compiled_one(scale, effect, link, likelihood, seed):
    with pm.Model(check_bounds=seed > 0) as model:
        LIKELIHOODS[likelihood](LINKS[link](EFFECTS[effect](SCALES[scale]())))
    start = start_of(model)
    compiled = partial(as_pymc_compiles_it, model, start)
    joint = BatchedJoint(density_terms(model), list(start.values()), compiled)
    x = points_for(start, seed)
    with np.errstate(all="ignore"):
        terms, gradient = joint.terms(x)
        ours = np.where(np.isfinite(gradient).all(0), np.fmax(terms.sum(0), -np.inf), -np.inf)
    theirs, slopes = compiled(x.T)
    # Rounding decides where a probability becomes 0 or 1, but only where there is no mass.
    felt = np.maximum(ours, theirs) > -30
    np.testing.assert_allclose(ours[felt], theirs[felt], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(gradient.T[felt], slopes[felt], rtol=1e-4, atol=1e-4)
    both = np.isfinite(ours + theirs)
    np.testing.assert_allclose(ours[both], theirs[both], rtol=1e-2)
    assert not (np.isfinite(ours) & np.isinf(theirs)).mean() > 0.03


@given(one_of(SCALES), one_of(EFFECTS), one_of(LINKS), one_of(LINKS))
def test_a_proven_range_holds_every_value(scale, effect, inner, outer):
    with pm.Model() as model:
        s = SCALES[scale]()
        value = LINKS[outer](s * LINKS[inner](EFFECTS[effect](s)))
    graph, start = expressions(model, [value]), start_of(model)
    low, high = Ranges()(graph.values[0])
    program = Program(dict(zip(graph.inputs, start.values(), strict=True)), graph.values)
    scales, z = np.split(points_for(start, 0), [1])
    (values,) = program([scales[0], z])
    assert not ((values < low - 1e-300) | (values > high)).any()
