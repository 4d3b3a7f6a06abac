"""Time and memory against the number of groups in a hierarchical model.

usage: python -m benchmarks.groups
Each size runs in a process of its own, on 4 x 1,000 draws of nutpie. Compiling is left out.
"""

import tracemalloc

import nutpie

import arviz_cv as azcv
from benchmarks.chains import table
from benchmarks.hierarchical import DRAWS, TUNE, intercepts, timed
from benchmarks.scaling import apart


def measure(count):
    model, quiet = intercepts(count), {"inplace": False, "progressbar": False}
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
    trace = nutpie.sample(compiled, draws=DRAWS, tune=TUNE, **options)
    tracemalloc.start()
    vrf = azcv.summary(azcv.add_control_variates(trace, model, **quiet), round_to="none")["vrf"]
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return timed(azcv.add_control_variates, trace, model, **quiet)[1], peak, float(vrf.min())


if __name__ == "__main__":
    rows = ([f"{count:,}", *apart(measure, count)] for count in (100, 1000, 10_000))
    table(["groups", "CPU seconds", "peak GB", "least reported VRF"], rows)
