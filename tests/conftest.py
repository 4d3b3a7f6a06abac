import gc
import logging

import arviz as az
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
import xarray as xr
from hypothesis import settings

from tests.helpers import gamma_trace

gc.set_threshold(50_000, 20, 20)  # PyTensor's graphs make full collections slow
mpl.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def gamma():
    return gamma_trace()


@pytest.fixture
def figures():
    yield
    plt.close("all")


@pytest.fixture(params=["netcdf", "zarr"])
def round_trip(request, tmp_path):
    """Writes a trace to disk and reads it back."""

    def there_and_back(trace):
        path = str(tmp_path / f"trace.{request.param}")
        if request.param == "netcdf":
            trace.to_netcdf(path)
            return az.from_netcdf(path)
        # ArviZ 0.x cannot use Zarr 3 itself.
        (trace if isinstance(trace, xr.DataTree) else trace.to_datatree()).to_zarr(path)
        return xr.open_datatree(path, engine="zarr")

    return there_and_back
