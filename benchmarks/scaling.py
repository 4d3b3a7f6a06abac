"""Time and memory against draws, parameters and predicted rows; Zarr; and the time to import.

usage: python -m benchmarks.scaling
Each case runs in a process of its own. Draws are exact, from logs of gamma variables.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
import xarray as xr
from scipy.special import digamma, ndtri

import arviz_cv as azcv
from benchmarks.chains import as_trace, table, timed, true_gain

SHAPE = 10.0


def score(x):
    return SHAPE - np.exp(x)


def gain_of(trace):
    """The variables are independent, and stand for runs."""
    found = azcv.summary(trace, round_to="none")
    return true_gain(found["plain_mean"], found["mean"], digamma(SHAPE))


def in_memory(draws, dimension):
    x = np.log(np.random.default_rng(0).gamma(SHAPE, size=(4, draws, dimension)))
    trace, begun = as_trace(x, score(x), x), time.perf_counter()
    azcv.add_control_variates(trace, progressbar=False)
    seconds = time.perf_counter() - begun
    tracemalloc.start()
    azcv.add_control_variates(trace, progressbar=False)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e9, gain_of(trace)


def write(folder):
    import dask.array as da

    x = da.random.default_rng(0).gamma(SHAPE, size=(4, 10**6, 20), chunks=(1, 50_000, 20))
    xr.Dataset({"x": (("chain", "draw", "entry"), np.log(x))}).to_zarr(folder, group="posterior")


def from_zarr(folder):
    trace, begun = xr.open_datatree(folder, engine="zarr", chunks={}), time.perf_counter()
    x = trace["posterior"]["x"]
    azcv.add_gradients(trace, position=x, gradient=score(x))
    azcv.add_control_variates(trace, basis=2, progressbar=False)
    seconds, gain = time.perf_counter() - begun, gain_of(trace)
    trace["control_variates"]["x"].mean().compute()
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, gain


def predicting(rows):
    """A straight line with a known noise, so that the predictive law is a known normal."""
    import pymc as pm

    rng = np.random.default_rng(0)
    design, new = (np.c_[np.ones(count), rng.normal(size=count)] for count in (10, rows))
    y = rng.normal(design.sum(1))
    with pm.Model() as model:
        x = pm.Data("x", design)
        pm.Normal("y", x @ pm.Normal("b", shape=2), observed=y, shape=x.shape[:1])
    spread = np.linalg.inv(design.T @ design + np.eye(2))
    centre = spread @ design.T @ y
    b = rng.multivariate_normal(centre, spread, (4, 1000))
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset({"b": (("chain", "draw", "term"), b)})})
    azcv.add_control_variates(trace, model, importance_points=4096, progressbar=False)
    pm.set_data({"x": new}, model)
    tracemalloc.start()
    found, seconds = timed(azcv.predict, trace, model, ci_prob=0.94, progressbar=False)
    end = new @ centre + ndtri(0.03) * np.sqrt(1 + (new @ spread * new).sum(1))
    miss = np.abs(found["y"].sel(summary="eti_3%").values - end).max()
    return f"{rows:,}", seconds, tracemalloc.get_traced_memory()[1] / 1e9, miss


def apart(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def rows():
    for draws, dimension in ((10**4, 10), (10**5, 10), (250_000, 10), (1000, 1000), (1000, 10_000)):
        yield [f"4 × {draws:,}", f"{dimension:,}", *apart(in_memory, draws, dimension)]
    with tempfile.TemporaryDirectory() as folder:
        apart(write, folder)
        yield ["4 × 1,000,000 from Zarr, order 2", 20, *apart(from_zarr, folder)]


def import_time():
    code = "import time, xarray, scipy; t = time.time(); import arviz_cv; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


if __name__ == "__main__":
    print(f"import arviz_cv adds {import_time():.2f} s")
    table(["draws", "parameters", "seconds", "peak GB", "true gain"], rows())
    header = ["predicted rows", "seconds", "peak GB", "largest miss of the 3% end"]
    table(header, (apart(predicting, rows) for rows in (10_000, 100_000)))
