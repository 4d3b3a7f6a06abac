"""The log density and its gradient at one point, by each back end, beside a step of nutpie.

usage: python -m benchmarks.gradients [--data FOLDER] [NAME ...]
Each back end is given 1,000 of a run's draws, 250 at a time. Compiling is left out.
"""

import numpy as np
import nutpie

from arviz_cv.model.compiled_joint import CompiledJoint
from arviz_cv.sources.batched import joint_of
from arviz_cv.sources.model import Source, evaluate_model
from arviz_cv.store.sampler_stats import SamplerStats
from benchmarks.chains import DRAWS, TUNE, table, timed
from benchmarks.kinds import KINDS
from benchmarks.models import chosen_models


def at_a_point(joint, x):
    """In microseconds, the least of three tries."""
    batches = [np.ascontiguousarray(each.T) for each in np.split(x, 4)]
    return 1e6 * min(timed(lambda: [*map(joint, batches)])[1] for _ in range(3)) / len(x)


def measure(model):
    options = {"draws": DRAWS, "tune": TUNE, "chains": 1, "seed": 1, "progress_bar": False}
    trace, sampling = timed(nutpie.sample, nutpie.compile_pymc_model(model), **options)
    steps = sum(trace[name]["n_steps"].sum() for name in ("sample_stats", "warmup_sample_stats"))
    posterior = trace["posterior"].to_dataset()
    stats = SamplerStats.of(trace, posterior)
    at = evaluate_model(posterior, stats, Source(model, None, True), progressbar=False)
    joints = joint_of(at), CompiledJoint(at.target, at.points.x, at.score)
    times = [at_a_point(joint, at.points.x) if joint else "" for joint in joints]
    return [at.points.x.shape[1], 1e6 * sampling / float(steps), *times]


if __name__ == "__main__":
    models, _ = chosen_models(__doc__, built_in=KINDS)
    header = ["model", "d", "nutpie's step, µs", "batched NumPy", "PyMC's compiled function"]
    table(header, ([name, *measure(build())] for name, build in models.items()))
