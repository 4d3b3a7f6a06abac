"""The default call on models that it was not tuned on, against answers that do not come from it.

usage: python -m benchmarks.unseen [--runs 20] [NAME ...]
Each run is 4 x 1,000 draws of nutpie, and those that warn count. The answer's own error counts
against every gain.
"""

import numpy as np
import nutpie

from benchmarks.broad import corrected_runs
from benchmarks.chains import DRAWS, TUNE, table, true_gain
from benchmarks.models import chosen_models
from benchmarks.unseen_models import UNSEEN

NODES = (90, 131)
"""Along each axis. The gap between the two results is taken to be the error of the second."""
LONG = (100, 20_000)
"""The chains and draws of a long plain run. One chain at a time is held in memory."""
OPTIONS = {"cores": 1, "target_accept": 0.9, "progress_bar": False, "save_warmup": False}


def reference(compiled, exact, names):
    """The means and their errors, by name."""
    if exact:
        rough, fine = map(exact, NODES)
        return {
            name: (np.ravel(fine[name]), np.ravel(abs(fine[name] - rough[name]))) for name in names
        }
    options = OPTIONS | {"draws": LONG[1], "tune": 2 * TUNE, "chains": 1}
    runs = (nutpie.sample(compiled, seed=1000 + k, **options)["posterior"] for k in range(LONG[0]))
    rows = [[run[name].mean("draw").values.ravel() for name in names] for run in runs]
    means = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return {name: (m.mean(0), m.std(0, ddof=1) / LONG[0] ** 0.5) for name, m in means.items()}


def measure(model, exact, runs):
    compiled = nutpie.compile_pymc_model(model)
    names, found, warned, cost = corrected_runs(compiled, model, runs)
    gains, held, far = [], [], 0.0
    for name, (answer, doubt) in reference(compiled, exact, names).items():
        plain, mean, error = (
            np.array([stats[name].sel(summary=entry).values.ravel() for stats in found])
            for entry in ("plain_mean", "mean", "mcse_mean")
        )
        gains.append(np.median(true_gain(plain, mean, answer)))
        apart = np.abs(mean - answer) / np.hypot(error, doubt)
        held.append((apart <= 1.96).mean())
        far = max(far, apart.max())
    longer = 1 + cost * (TUNE + DRAWS) / DRAWS
    figures = np.median(gains), min(gains), cost, min(gains) / longer, np.mean(held), far
    return [*map(float, figures), warned]


def rows(models, runs):
    every = []
    for name, build in models.items():
        model, exact = build()
        every.append(measure(model, exact, runs))
        yield [name, "quadrature" if exact else "long run", *every[-1]]
    columns = np.array(every)[:, :-1]
    yield ["**median**", "", *np.median(columns, axis=0).tolist(), ""]
    worst = np.where([1, 1, 0, 1, 1, 0], columns.min(0), columns.max(0))
    yield ["**worst**", "", *worst.tolist(), ""]


if __name__ == "__main__":
    models, args = chosen_models(__doc__, runs=20, built_in=UNSEEN)
    header = ["model", "answer", "true gain, median variable", "worst variable"]
    header += ["time / sampling's", "over sampling as long", "coverage", "largest miss"]
    table([*header, "runs that warned"], rows(models, args.runs))
