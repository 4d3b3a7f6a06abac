"""Time and memory against draws, parameters, rows and places; Zarr; and the time to import.

usage: python -m benchmarks.scaling [arrays] [zarr] [rows] [density] [predict]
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
    trace = as_trace(x, score(x), x)
    seconds = timed(azcv.add_control_variates, trace, progressbar=False)[1]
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


def straight_line(rows, rng, fitted=False):
    """With a known noise: the model, exact draws, and the posterior's mean and covariance."""
    import pymc as pm

    design = np.c_[np.ones(rows), rng.normal(size=rows)]
    y = rng.normal(design.sum(1))
    with pm.Model() as model:
        x = pm.Data("x", design)
        mean = x @ pm.Normal("b", shape=2)
        mean = pm.Deterministic("fitted", mean) if fitted else mean
        pm.Normal("y", mean, observed=y, shape=x.shape[:1])
    spread = np.linalg.inv(design.T @ design + np.eye(2))
    centre = spread @ design.T @ y
    b = rng.multivariate_normal(centre, spread, (4, 1000))
    posterior = xr.Dataset({"b": (("chain", "draw", "term"), b)})
    if fitted:
        posterior["fitted"] = ("chain", "draw", "row"), b @ design.T
    return model, xr.DataTree.from_dict({"posterior": posterior}), centre, spread


def traced(function, *args, **options):
    """The seconds of a call that has been compiled, and the GB that it allocates."""
    function(*args, **options)
    seconds = timed(function, *args, **options)[1]
    tracemalloc.start()
    function(*args, **options)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e9


def with_rows(rows):
    model, trace, *_ = straight_line(rows, np.random.default_rng(0))
    options = {"inplace": False, "progressbar": False}
    return f"{rows:,}", *traced(azcv.add_control_variates, trace, model, **options)


def densities(rows, places, fitted):
    model, trace, *_ = straight_line(rows, np.random.default_rng(0), fitted)
    found = traced(azcv.density, trace, model, var_names="b", points=places, progressbar=False)
    return f"{rows:,}", f"{places:,}", "yes" if fitted else "no", *found


def predicting(rows):
    """The predictive law is a known normal."""
    import pymc as pm

    rng = np.random.default_rng(0)
    model, trace, centre, spread = straight_line(10, rng)
    new = np.c_[np.ones(rows), rng.normal(size=rows)]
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


def of_arrays():
    sizes = [(10**4, 10), (10**5, 10), (250_000, 10)]
    sizes += [(1000, dimension) for dimension in (30, 100, 300, 1000, 3000, 10_000)]
    found = ([f"4 × {n:,}", f"{d:,}", *apart(in_memory, n, d)] for n, d in sizes)
    table(["draws", "parameters", "seconds", "peak GB", "true gain"], found)


def of_zarr():
    with tempfile.TemporaryDirectory() as folder:
        apart(write, folder)
        row = ["4 × 1,000,000 from Zarr, order 2", 20, *apart(from_zarr, folder)]
    table(["draws", "parameters", "seconds", "peak GB", "true gain"], [row])


def of_rows():
    table(["rows", "seconds", "peak GB"], (apart(with_rows, n) for n in (2000, 20_000, 200_000)))


def of_densities():
    sizes = (2000, 100, False), (20_000, 100, False), (2000, 100, True), (2000, 4000, False)
    header = ["rows", "places", "a deterministic for each row", "seconds", "peak GB"]
    table(header, (apart(densities, *each) for each in sizes))


def of_predictions():
    header = ["predicted rows", "seconds", "peak GB", "largest miss of the 3% end"]
    table(header, (apart(predicting, rows) for rows in (10_000, 100_000)))


TABLES = {
    "arrays": of_arrays,
    "zarr": of_zarr,
    "rows": of_rows,
    "density": of_densities,
    "predict": of_predictions,
}


def import_time():
    code = "import time, xarray, scipy; t = time.time(); import arviz_cv; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


if __name__ == "__main__":
    print(f"import arviz_cv adds {import_time():.2f} s")
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
