"""Calls and tasks that run at the same time."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pymc as pm
import pytest
from distributed import Client
from threadpoolctl import threadpool_info, threadpool_limits

import arviz_cv as azcv
from arviz_cv.store.container import group
from arviz_cv.threads import keeps_filters, quietly
from tests.helpers import ar1, assert_honest, changed, table_of, trace_of
from tests.integrated import CENTRED, centred_model, centred_trace


@pytest.fixture(params=["threads", "processes", "cluster"])
def scheduler(request):
    if request.param == "cluster":
        with Client(n_workers=1, threads_per_worker=4, dashboard_address=None):
            yield 2
    else:
        many = request.param == "threads"
        with dask.config.set(scheduler=request.param, num_workers=8 if many else 1):
            yield 5 if many else 1


def test_each_chunk_gets_its_own_positions_and_gradients(scheduler):
    with pm.Model() as model:
        pm.Gamma("s", 5, 1, shape=3)
    s = np.random.default_rng(0).gamma(5, size=(4, 1000, 3))
    lazy = changed(trace_of(s=s), how=lambda data: data.chunk(chain=1, draw=125))
    with dask.config.set(scheduler="synchronous"):
        azcv.add_gradients(lazy, model, progressbar=False)
    for _ in range(scheduler):
        gradients = group(lazy, "gradients").compute()
        np.testing.assert_allclose(gradients["position"], np.log(s), rtol=1e-12)
        np.testing.assert_allclose(gradients["gradient"], 5 - s, atol=1e-10)


def test_a_gradient_that_keeps_its_argument_runs_in_turns():
    held = np.empty(2)

    def gradient(x):
        held[:] = x
        time.sleep(1e-5)
        return -held

    x = ar1(0, (4, 100, 2))
    lazy = changed(trace_of(x=x), how=lambda data: data.chunk(chain=1, draw=25))
    with dask.config.set(scheduler="threads", num_workers=8):
        azcv.add_gradients(lazy, position=group(lazy, "posterior")["x"], gradient=gradient)
        np.testing.assert_array_equal(group(lazy, "gradients")["gradient"], -x)


def test_calls_in_threads_share_a_model_and_leave_the_process_as_it_was():
    def job(seed):
        trace = azcv.add_control_variates(centred_trace(seed=seed), centred_model())
        return azcv.summary(trace, var_names=["tau", "mu", "theta"], round_to="none")

    alone = job(0)
    with threadpool_limits(2, "blas"):
        blas = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            tables = list(pool.map(job, range(3)))
        assert threadpool_info() == blas
    np.testing.assert_allclose(tables[0]["mean"], alone["mean"], rtol=1e-9)
    for table in tables:
        assert_honest(table, *CENTRED.moments, gain=1e5)
    with pytest.raises(azcv.ControlVariateWarning):  # as the tests' own filter has it
        warnings.warn("afterwards", azcv.ControlVariateWarning, stacklevel=1)


def test_overlapping_calls_leave_the_filters_as_they_were():
    def gradient(x):
        time.sleep(1e-5)
        return -x

    def job(seed):
        x = ar1(0, (2, 200, 3), seed)
        trace = azcv.add_gradients(trace_of(x=x), position=x, gradient=gradient)
        return table_of(trace)

    job(0)
    before = [entry for entry in warnings.filters if entry[1] is None]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(job, range(4)))
    assert [entry for entry in warnings.filters if entry[1] is None] == before


def test_filters_that_a_library_leaves_behind_in_overlapping_calls_are_taken_out():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    @keeps_filters
    def call(entered, awaited):
        with warnings.catch_warnings(action="ignore"):
            entered.set()
            assert awaited.wait(10)

    held, entries = warnings.filters, list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, first_in, second_in)
        first_in.wait(10)
        second = pool.submit(call, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert warnings.filters is held
    assert held == entries


def test_one_thread_is_quiet_while_another_is_heard():
    inside, heard = threading.Event(), threading.Event()

    def quiet():
        with quietly():
            inside.set()
            warnings.warn("unheard", stacklevel=1)
            heard.wait(10)

    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(quiet)
            inside.wait(10)
            warnings.warn("heard", stacklevel=1)
            heard.set()
        assert warnings.filters == before
    assert [str(each.message) for each in seen] == ["heard"]
