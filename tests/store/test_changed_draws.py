"""What is stored belongs to the draws that it was made for, or to a slice of them."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import arviz_cv as azcv
from arviz_cv.store.container import group, group_names, with_groups
from tests.helpers import changed, table_of
from tests.ties import assert_as_in_the_long_run, tied_model, tied_trace

NAMES = ("surplus", "contrast")
pytestmark = pytest.mark.filterwarnings("ignore:.*a few draws carry")


@cache
def stored():
    return azcv.add_control_variates(tied_trace(NAMES), tied_model(NAMES), progressbar=False)


def in_every_group(trace, how):
    return with_groups(trace, {name: how(group(trace, name)) for name in group_names(trace)}, False)


def pulled_apart(data):
    """Two draws move by opposite amounts, so the mean stays."""
    values = data["contrast"].copy()
    values[1, [20, 22]] += [150, -150]
    return data.assign(contrast=values)


@pytest.mark.parametrize("step", [2, 5, 9])
def test_a_slice_tells_entries_apart_that_are_mostly_zero(step):
    table = table_of(stored().isel(draw=slice(1, None, step)))
    rows = table[table.index.str.startswith("surplus") & (table["plain_mean"] > 0)]
    whole = azcv.summary(stored(), round_to="none").loc[rows.index]
    assert (rows["basis"] == "importance sample (Laplace)").sum() > 2
    gaps = np.abs(rows["mean"] - whole["mean"])
    assert (gaps <= 1e-12)[
        (rows["basis"] == "importance sample (Laplace)")
        & (whole["basis"] == "importance sample (Laplace)")
    ].all()
    assert_as_in_the_long_run(table, "contrast")
    assert table["vrf"]["contrast"] > 1e4


@pytest.mark.parametrize("draws", [slice(None), slice(None, None, 2)], ids=["whole", "sliced"])
@pytest.mark.filterwarnings("ignore:.*too heavy")
def test_an_edit_that_keeps_the_mean_is_noticed(draws):
    edited = changed(stored(), how=pulled_apart).isel(draw=draws)
    plain = float(edited["posterior"]["contrast"].std())
    for table in (azcv.summary(edited, round_to="none"), table_of(edited)):
        assert not table["sd"]["contrast"] < plain / 2
        assert table["vrf"]["tau"] > 1e4


def test_a_capped_copy_is_not_taken_for_the_variable_in_a_slice():
    cap = float(stored()["posterior"]["contrast"].quantile(0.995))
    capped = changed(stored(), how=lambda d: d.assign(capped=d["contrast"].clip(max=cap)))
    assert (
        table_of(capped.isel(draw=slice(50, None)))["basis"]["capped"]
        != "importance sample (Laplace)"
    )


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_rows_that_were_reduced_with_the_trace_are_computed_again(how):
    def reduced(data):
        own = {
            k: getattr(v, how)("theta_dim_0", keep_attrs=True)
            for k, v in data.items()
            if k == "theta" and "theta_dim_0" in v.dims
        }
        return data.assign(own)

    trace = in_every_group(stored(), reduced)
    row = azcv.summary(trace, var_names="theta", round_to="none").iloc[0]
    assert row["sd"] == pytest.approx(float(trace["posterior"]["theta"].std()), rel=0.05)


def test_rows_are_kept_for_chosen_or_reordered_entries(monkeypatch):
    whole = azcv.summary(stored(), var_names="theta", round_to="none")
    monkeypatch.setattr("arviz_cv.api.summary.correct", None)
    for order in ([5, 0], [7, 6, 5, 4, 3, 2, 1, 0]):
        trace = in_every_group(
            stored(), lambda d, own=order: d.isel(theta_dim_0=own, missing_dims="ignore")
        )
        table = azcv.summary(trace, var_names="theta", round_to="none")
        np.testing.assert_array_equal(table["sd"], whole["sd"].iloc[order])
    xr.testing.assert_equal(group(stored(), "posterior"), group(tied_trace(NAMES), "posterior"))
