"""Traces that each stack saved open on both."""

from pathlib import Path

import arviz as az
import numpy as np
import pytest

import arviz_cv as azcv
from tests.helpers import SHAPES, assert_honest, entry, names_of, table_of


@pytest.mark.parametrize("name", ["format1-pymc5.nc", "format1-pymc6.nc"])
def test_a_saved_trace_opens_whole(name):
    trace = az.from_netcdf(str(Path(__file__).parents[1] / "saved" / name))
    assert {"gradients", "control_variates", "cv_stats"} <= names_of(trace)
    table = azcv.summary(trace, round_to="none")
    assert list(table.index) == ["x[a]", "x[b]"]
    assert set(table["basis"]) == {"order 2"}
    np.testing.assert_array_equal(table["mcse_sd"], entry(trace["cv_stats"]["x"], "mcse_sd"))
    assert_honest(table_of(trace), SHAPES, gain=1e6)
    assert_honest(table_of(trace, method="martingale"), SHAPES, gain=2)
