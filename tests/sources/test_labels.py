"""Labels that look like positions, or that are the model's own in another order."""

import numpy as np
import pymc as pm
import pytest

import arviz_cv as azcv
from arviz_cv.store.container import group, with_groups
from tests.helpers import (
    ar1,
    assert_honest,
    changed,
    dataset,
    entry,
    normal_trace,
    one_warning,
    table_of,
    trace_of,
)

ORDER = [2, 0, 1]


def traced(gap, dim, moved, recorded):
    """Entries labelled 2, 0, 1, which were either ``moved`` with their labels or relabelled."""
    means, noise = gap * np.arange(3), ar1(0, (4, 500, 3))
    with pm.Model() as model:
        pm.Normal("x", means, shape=3)
    order = ORDER if moved else [0, 1, 2]
    trace = changed(
        trace_of(x=(means + noise)[..., order]),
        how=lambda data: data.assign_coords(x_dim_0=ORDER).rename(x_dim_0=dim),
    )
    stats = dataset(lp=-(noise**2).sum(2) / 2) if recorded else None
    return with_groups(trace, {"sample_stats": stats}, inplace=True), model, means[order]


@pytest.mark.parametrize("dim", ["x_dim_0", "site"])
@pytest.mark.parametrize("moved", [True, False])
@pytest.mark.parametrize(("gap", "recorded"), [(0.02, True), (2, False), (0, False)])
def test_the_log_density_tells_how_to_read_them(dim, moved, gap, recorded):
    trace, model, means = traced(gap, dim, moved, recorded)
    assert_honest(table_of(trace, model), means, gain=1e6)


def test_labels_that_the_model_never_saw_are_not_positions():
    trace, model, means = traced(0.02, "site", moved=False, recorded=False)
    assert_honest(table_of(trace, model), means, gain=1e6)


def test_where_nothing_tells_the_estimates_stay_plain():
    trace, model, means = traced(0.02, "x_dim_0", moved=False, recorded=False)
    with one_warning("labels of x are in another order"):
        assert_honest(table_of(trace, model), means)


def test_a_stuck_chain_is_named_by_its_label():
    x = ar1(0, (3, 200, 1))
    x[1] = 0.3
    trace = changed(trace_of(x=x), how=lambda data: data.assign_coords(chain=[7, 5, 1]))
    with one_warning("chain 5 is stuck"):
        table_of(azcv.add_gradients(trace, position=x, gradient=-x))


def test_values_meet_an_unlabelled_posterior_in_their_own_order():
    trace = normal_trace()
    x = group(trace, "posterior")["x"].assign_coords(chain=[3, 2, 1, 0])
    for name in ("posterior", "gradients"):
        trace = changed(trace, name, lambda data: data.drop_vars("chain"))
    assert (entry(azcv.expectation(trace, x)["x"], "vrf") == 1e6).all()
