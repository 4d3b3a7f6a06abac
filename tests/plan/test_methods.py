"""Which estimators a method tries, and the manual's recipe for a new family."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import arviz_cv as azcv
from arviz_cv.plan import methods
from arviz_cv.plan.options import Options
from arviz_cv.sample.sample import Sample
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.pilot import Pilot
from tests.helpers import ar1, assert_honest, scored, table_of


def pilot_of(dimension, gradient=True):
    x = ar1(0, (4, 500, dimension))
    known = {"gradient": -x} if gradient else {"log_density": -(x * x).sum(2) / 2}
    return Pilot.of(Sample({"position": x} | known))


def tried(options, problem):
    return [type(each).__name__ for each in methods.estimators_for(options.plan, problem)]


@pytest.mark.parametrize(
    ("options", "dimension", "smooth", "events"),
    [
        (Options(), 2, ["Fixed", "LearnedBasis"], ["PerTarget"]),
        (Options(), 6, ["Fixed"], ["PerTarget"]),
        (Options(), 20, ["Fixed", "PerTarget"], ["PerTarget"]),
        (Options(), 100, ["PerTarget", "Fixed"], ["PerTarget"]),
        (Options(basis=azcv.Kernel()), 2, ["LearnedBasis"], ["LearnedBasis", "PerTarget"]),
        (Options("diffusion"), 2, ["Diffusion"], ["PerTarget"]),
        (Options("martingale"), 2, [], []),
    ],
)
def test_what_is_tried_on_draws_with_gradients(options, dimension, smooth, events):
    problem = Problem(pilot_of(dimension))
    assert tried(options, problem) == smooth
    assert tried(options, replace(problem, events=True)) == events


def test_with_no_gradient_only_the_last_tier_applies():
    assert tried(Options(), Problem(pilot_of(2, gradient=False))) == ["LearnedBasis"]


def test_a_chosen_basis_needs_no_more_than_its_own_family():
    assert Options().plan.needs == {"gradient", "log_density", "modes", "approximations"}
    assert Options(basis=azcv.Polynomial(2)).plan.needs == {"gradient"}
    assert Options("combined", azcv.Polynomial(2)).plan.needs == {"gradient", "noise"}


def test_the_recipe_for_a_new_family(monkeypatch):
    """Its columns hold the target exactly, which no polynomial does."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    x = ar1(0, (4, 500, 5))
    trace = scored(x, -x, f=3 * np.cos(3 * x[..., 0]) - x[..., 0] * np.sin(3 * x[..., 0]))
    assert table_of(trace)["vrf"].item() < 10
    tiers = [
        [*tier, names["Waves"]()] if tier is methods.STEIN else tier for tier in methods.ESVM.tiers
    ]
    monkeypatch.setitem(methods.METHODS, "esvm", methods.Method(tiers))
    table = table_of(trace)
    assert table["basis"].item() == "waves"
    assert_honest(table, 0, gain=1e6)
