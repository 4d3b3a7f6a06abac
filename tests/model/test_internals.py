"""The interfaces behind ``model/internals.py``. A failure here means that a release moved one."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytensor.xtensor as px
import pytest
from pymc.backends.ndarray import NDArray
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

import arviz_cv as azcv
from arviz_cv.model import internals


def step():
    with pm.Model() as model:
        pm.Normal("x", shape=3)
        return model, azcv.MALA(rng=1)


def test_pymc_saves_a_step_through_its_state_class():
    model, mala = step()
    mala.step(model.initial_point())
    assert getattr(mala.sampling_state, "_iteration", None) == 1, "PyMC ignores _state_class"


def test_pymc_still_seeds_each_chain_through_a_method_that_we_override():
    assert {"setup_chain", "set_rng"} & set(vars(BlockedStep)), "PyMC begins a chain otherwise"


def test_a_loop_is_known_by_its_name_and_runs_on_its_own():
    how = {"outputs_info": pt.ones(()), "n_steps": 3, "return_updates": False}
    powers = pytensor.scan(lambda x: 2 * x, **how)
    (node,) = {v.owner for v in ancestors([powers]) if v.owner and internals.is_opaque(v.owner.op)}
    inputs = [each.eval(mode="FAST_COMPILE") for each in node.inputs]
    assert internals.perform(node, inputs)[0].tolist() == [1, 2, 4, 8]


def test_pymc_still_asks_a_step_for_its_progress_bar():
    for name in ("_progressbar_config", "_make_progressbar_update_functions"):
        assert hasattr(BlockedStep, name), f"PyMC has dropped {name}"
    columns, first = step()[1]._progressbar_config(2)
    theirs = pm.Metropolis._progressbar_config(2)
    assert (type(columns), type(first)) == tuple(map(type, theirs)), "its result has changed"


def test_a_trace_in_memory_takes_shapes_from_stats_dtypes():
    model, mala = step()
    assert hasattr(BlockedStep, "stats_dtypes"), "PyMC has dropped stats_dtypes"
    trace = NDArray(model=model)
    trace.setup(5, 0, [*mala.stats_dtypes, {"accepted": np.float64}])
    assert trace.get_sampler_stats("noise").shape == (5, 3), "vector statistics lose their shape"


def test_a_minibatch_takes_its_arrays_and_then_a_generator():
    arrays = np.arange(10.0), np.ones((10, 2))
    with pm.Model() as model:
        y, x = pm.Minibatch(*arrays, batch_size=3)
        pm.Normal("y", x.sum(1) * pm.Normal("b"), observed=y, total_size=10)
    (call,) = internals.minibatches(model)
    assert isinstance(call.generator.type, RandomType), "MinibatchOp's inputs have moved"
    assert [batch for _, batch in call.pairs] == [y, x], "MinibatchOp's outputs have moved"
    assert [data.eval().shape for data, _ in call.pairs] == [(10,), (10, 2)]


def test_named_dimensions_are_lowered():
    total = px.as_xtensor(np.ones(3), dims=("a",)).sum().values
    ops = {type(v.owner.op).__name__ for v in ancestors(internals.lowered([total])) if v.owner}
    assert "XReduce" not in ops, "PyTensor has renamed the rewrites lower_xtensor"
    assert "Sum" in ops


def test_bambi_shows_its_design_matrices():
    data = pd.DataFrame({"x": [1.0, 2, 6], "y": [0.0, 1, 3]})
    model, designs = internals.bambi_parts(bmb.Model("y ~ x", data))
    assert isinstance(model, pm.Model), "Bambi has moved backend.model"
    assert [d.tolist() for d in designs] == [[[1], [2], [6]]], "Bambi has moved its terms' data"


def test_a_distribution_still_tells_its_default_transform():
    with pm.Model() as model:
        usual = pm.HalfNormal("usual")
        own = pm.Normal("own", shape=2, transform=pm.distributions.transforms.ordered)
    assert internals.default_transform(usual) is model.rvs_to_transforms[usual] is not None
    assert internals.default_transform(own) is None


def test_pymc_still_names_the_constant_of_an_lkj_prior():
    constant = pm.distributions.multivariate._lkj_normalizing_constant(2, 2)
    assert np.isclose(abs(constant.eval(mode="FAST_COMPILE")), np.log(4 / 3))


@pytest.mark.filterwarnings("ignore:Data in")
def test_gaps_and_total_size_are_read_from_the_graph():
    table = np.array([[1, np.nan], [0, 2.0]])
    with pm.Model() as model:
        pm.Normal("each", observed=table)
        pm.MvStudentT("rows", 5, mu=np.ones(2), scale=2 * np.eye(2), observed=table)
        pm.Normal("scaled", observed=np.zeros(3), total_size=12)
    each, rows, scaled = (internals.gaps_of(model, rv) for rv in model.observed_RVs)
    for gaps in (each, rows):
        assert pm.draw(gaps.seen).tolist() == [[1, 0], [1, 1]], "PyMC joins the parts otherwise"
    assert each.tied is None
    assert rows.missing is model["rows_unobserved"]
    assert [part.eval().max() for part in internals.elliptical(rows.tied)] == [5, 1, 2]
    assert scaled is None
    assert internals.copies_of_a_row(model, model["scaled"]).eval() == 4


def test_a_failed_check_of_a_parameter_raises():
    assert internals.checked(2.0, True).eval(mode="FAST_COMPILE") == 2
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        internals.checked(2.0, pm.math.lt(1, 0)).eval(mode="FAST_COMPILE")
