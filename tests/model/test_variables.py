"""What is kept of a model from one call to the next."""

import numpy as np
import pymc as pm
import pytest

from arviz_cv.model.variables import unconstraining


def test_kept_transforms_follow_new_data_and_new_variables():
    draws = {"x": np.array([1.0]), "s": np.array([np.e])}
    with pm.Model() as model:
        pm.Uniform("x", 0, pm.Data("top", 2.0))
        first = unconstraining(model)
        assert first(draws)["x"] == pytest.approx(0)
        pm.set_data({"top": 4.0})
        assert unconstraining(model) is first
        assert first(draws)["x"] == pytest.approx(-np.log(3))
        pm.HalfNormal("s")
        assert unconstraining(model)(draws)["s"] == pytest.approx(1)
