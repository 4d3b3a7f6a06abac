"""Positions, gradients and values in the forms in which people hold them."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arviz_cv as azcv
from arviz_cv.sample.precision import precision_of
from arviz_cv.store.container import group
from tests.helpers import ar1, assert_honest, dataset, entry, refused, table_of, trace_of

DRAWS = {"a": ar1(0, (4, 200)), "b": np.arange(6).reshape(2, 3) + ar1(0, (4, 200, 2, 3), 1)}
MEANS = np.r_[0, np.arange(6)]


def score(point):
    return {"b": MEANS[1:].reshape(2, 3) - point["b"], "a": -point["a"]}


NAMED, SLOPES = dataset(**DRAWS), dataset(**score(DRAWS))
FORMS = {
    "mappings": (DRAWS, score(DRAWS)),
    "function": (DRAWS, score),
    "datasets": (NAMED, SLOPES.isel(b_dim_1=[2, 0, 1]).transpose("b_dim_1", ...)),
    "stacked": (NAMED.stack(sample=("chain", "draw")), SLOPES.stack(sample=("draw", "chain"))),
    "mixed": (NAMED, score(DRAWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_parts_are_matched_by_name(form):
    position, gradient = FORMS[form]
    trace = azcv.add_gradients(trace_of(**DRAWS), position=position, gradient=gradient)
    assert_honest(table_of(trace), MEANS, 1, gain=1e6)
    assert group(trace, "gradients")["unconstrained_parameter"].values[2] == "b[0, 1]"


@pytest.mark.parametrize(
    ("gradient", "match"),
    [
        ({"a": DRAWS["a"]}, "has the names"),
        (lambda point: {"a": 0.0}, "has the names"),
        (DRAWS | {"b": DRAWS["b"].swapaxes(2, 3)}, r"gradient\['b'\] has shape"),
        (DRAWS | {"a": DRAWS["a"].ravel()}, "chain and draw first"),
    ],
)
def test_parts_that_do_not_match(gradient, match):
    with refused(match):
        azcv.add_gradients(trace_of(**DRAWS), position=DRAWS, gradient=gradient)


def test_values_from_extract():
    trace = azcv.add_gradients(trace_of(**DRAWS), position=DRAWS, gradient=score(DRAWS))
    a = az.extract(trace, var_names="a")
    assert entry(azcv.expectation(trace, a**2)["a"], "mean") == pytest.approx(1, abs=1e-8)
    assert entry(azcv.expectation(trace, a > 0)["a"], "mean") == pytest.approx(0.5, abs=0.005)
    with refused("subsample"):
        azcv.expectation(trace, a.isel(sample=slice(None, None, 3)))


@given(st.integers(5, 11), st.integers(-12, 3), st.integers(0, 99))
def test_the_precision_found_is_that_of_the_rounding(digits, power, seed):
    exact = np.random.default_rng(seed).lognormal(size=300) * 10.0**power
    short = np.char.mod(f"%.{digits}g", exact).astype(float)
    assert 1 < precision_of(short) / np.median(np.abs(short / exact - 1)) < 5
    assert precision_of(exact) == 2.0**-52


def test_counts_and_their_shares_are_exact():
    counts = np.random.default_rng(0).poisson(500, 300).astype(float)
    assert precision_of(counts) == precision_of(counts / 1000) == 2.0**-52
