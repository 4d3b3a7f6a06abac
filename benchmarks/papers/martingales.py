"""The ULA experiments of the martingale papers, as ratios of variances over 100 test chains.

usage: python -m benchmarks.papers.martingales [--data FOLDER] [--quick] [EXPERIMENT ...]
"""

from math import comb

import numpy as np

import arviz_cv as azcv
from benchmarks.chains import table
from benchmarks.papers import targets
from benchmarks.papers.trial import arguments, corrected, traces

STEP = 0.05
"""The papers' γ = 0.1."""


def total(x):
    return x.sum(2)


def squares(x):
    return (x * x).sum(2)


def experiments(folder):
    """Name, target, f, start, order, K and n₀."""
    normal = targets.mixture([1.0], [np.zeros(2)], [np.eye(2)])
    yield "normal, Σx", normal, total, np.zeros(2), 1, 1, 50
    yield "normal, Σx²", normal, squares, np.zeros(2), 2, 2, 50
    for d, order, lags in ((2, 3, 50), (8, 1, 100)):
        mixture = targets.mirrored(np.full(d, (2 * d) ** -0.5), np.eye(d))
        yield f"mixture, d = {d}, Σx", mixture, total, np.zeros(d), order, 1, lags
        yield f"mixture, d = {d}, Σx²", mixture, squares, np.zeros(d), max(order, 2), 2, 50
    yield (
        "banana, d = 8, x₂",
        targets.banana(1, 0.5),
        lambda x: x[..., 1],
        10.0 * np.eye(8)[1],
        2,
        2,
        50,
    )
    if folder:
        z, label = np.hsplit(np.loadtxt(folder / "swiss.csv", delimiter=","), [4])
        target = targets.binary((z - z.mean(0)) / z.std(0) * (2 * label - 1), "logistic")
        yield "Swiss banknotes, Σθ", target, total, np.zeros(4), 1, 1, 50


def chains(target, values, start, quick):
    sizes = ((100, 2000, 1), (1, 50_000, 2)) if not quick else ((20, 1000, 1), (1, 5000, 2))
    return [
        traces(target, values, start, "ULA", STEP, chains=c, draws=n, burn=3000, seed=seed)
        for c, n, seed in sizes
    ]


def gain(test, train, **options):
    before, after = (f.mean("draw").var() for f in corrected(test, train, **options))
    return float(before / after)


def side_by_side(name, target, values, start, order, degree, lags, quick):
    pair = chains(target, values, start, quick)
    stein = [gain(*pair, method=method, basis=order) for method in ("evm", "diffusion", "esvm")]
    bases = azcv.Martingale(order, "lags", degree, lags), "auto"
    noise = [gain(*pair, method="martingale", basis=basis) for basis in bases]
    return [name, f"{order}, {degree}, {lags}", 1, *stein, *noise]


def against_truncation(values, degree, quick):
    """The VRF over the work that the papers count: n₀ times the number of Hermite terms."""
    pair = chains(targets.mirrored(np.full(2, 0.5), np.eye(2)), values, np.zeros(2), quick)
    for lags in (2, 5, 10, 20, 50, 100, 200):
        vrf = gain(*pair, method="martingale", basis=azcv.Martingale(degree, truncation=lags))
        yield vrf / lags / (comb(2 + degree, 2) - 1)


if __name__ == "__main__":
    args = arguments(__doc__)
    chosen = [e for e in experiments(args.data) if any(part in e[0] for part in args.experiments)]
    header = ["experiment", "order, K, n₀", "plain", "ZV", "diffusion", "ESVM", "MAD-CV"]
    table([*header, "martingale default"], (side_by_side(*e, args.quick) for e in chosen))
    print()
    cases = (("Σx, K = 1", total, 1), ("Σx², K = 2", squares, 2))
    rows = ([name, *against_truncation(f, degree, args.quick)] for name, f, degree in cases)
    table(["n₀", 2, 5, 10, 20, 50, 100, 200], rows)
