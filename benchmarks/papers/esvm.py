"""The tables of Belomestny, Iosipoi, Moulines, Naumov and Samsonov (2020).

usage: python -m benchmarks.papers.esvm [--data FOLDER] [--quick] [EXPERIMENT ...]
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import arviz_cv as azcv
from benchmarks.chains import figure, table
from benchmarks.martingale import mixture
from benchmarks.papers import targets
from benchmarks.papers.trial import arguments, corrected, own_traces, traces

SAMPLERS = ("ULA", "MALA", "RWM")
METHODS = ("esvm", "evm")
COVARIANCE = np.array([[0.6, 0.2], [0.2, 0.4]])
"""Stands in for the paper's random Σ₀, which it does not print."""


class Experiment(NamedTuple):
    name: str
    problems: list[tuple[Callable, Callable]]
    """A target and its f. Where the paper drew data at random there are three, for a median."""
    start: np.ndarray
    steps: dict[str, float]
    draws: int
    bandwidth: int
    published: dict
    """For each basis: ESVM's figures, then EVM's, by sampler and then by entry."""
    entries: tuple[str, ...] = ("",)
    training: int | None = None
    build: Callable | None = None
    """The target as a PyMC model, to be sampled by this package's own step methods."""
    separated: bool = False
    """Whether the defaults get the log density, and are cross-fitted: one chain may miss a mode."""


def each(*steps):
    return dict(zip(SAMPLERS, steps, strict=True))


def generators():
    return map(np.random.default_rng, range(3))


def mixtures():
    for name, covariance, power, steps, esvm, evm in (
        ("I, x₁", np.eye(2), 1, (0.1, 1, 0.5), (9.1, 6.1, 8.2), (4.5, 3.6, 5.3)),
        ("I, x₁²", np.eye(2), 2, (0.1, 1, 0.5), (609.2, 319.6, 531.2), (607.8, 316.3, 528.7)),
        ("Σ₀, x₁", COVARIANCE, 1, (0.1, 0.2, 0.1), (24.6, 7.9, 22.2), (16.5, 7.5, 14.3)),
        ("Σ₀, x₁²", COVARIANCE, 2, (0.1, 0.1, 0.1), (15.2, 9.4, 15.3), (9.2, 5.0, 9.3)),
    ):
        target = targets.mirrored(np.full(2, 0.5), covariance)
        setting = np.zeros(2), each(*steps), 100_000, 50, {2: (esvm, evm)}
        problems = [(target, lambda x, k=power: x[..., 0] ** k)]
        own = mixture if name == "I, x₁" else None
        yield Experiment(f"mixture, {name}", problems, *setting, build=own)


def isolated_modes():
    problems = [(targets.mixture([0.4, 0.6], [[-3], [4]], [[[1]], [[0.25]]]), lambda x: x**3)]
    for training, second, radial in (
        (10_000, ([1.04], [1.03]), (95.8, 6457.2, 265382.8)),
        (100_000, ([1.20], [1.92]), (98.8, 7176.5, 378249.0)),
    ):
        published = {azcv.RBF(r): ([vrf],) for r, vrf in zip((4, 10, 20), radial, strict=True)}
        setting = problems, np.array([-3.0]), {"RWM": 1.0}
        name = f"isolated modes, {training:,} to train"
        setting += 100_000, 50, {2: second} | published
        yield Experiment(name, *setting, training=training, separated=True)


def bananas():
    for d, steps, figures in (
        (2, (0.01, 0.5, 0.5), ((4.7, 2.7, 42.4), (1.4, 1.3, 1.5))),
        (8, (0.01, 0.2, 0.1), ((5.3, 6.5, 18.5), (1.4, 4.6, 1.7))),
    ):
        setting = 10.0 * np.eye(d)[0], each(*steps), 1_000_000, 300, {2: figures}
        yield Experiment(
            f"banana, d = {d}", [(targets.banana(100, 1), lambda x: x[..., 1])], *setting
        )


REGRESSIONS = {
    ("logistic", "pima"): {
        1: ((347.6, 535.6, 411.7), (347.9, 542.1, 415.5)),
        2: ((11387.3, 28792.8, 19503.3), (2704.8, 4087.3, 5044.1)),
    },
    ("logistic", "eeg"): {
        1: ((542.3, 996.6, 483.5), (548.1, 1020.2, 508.9)),
        2: ((11406.6, 44612.5, 11324.9), (350.3, 39985.4, 453.3)),
    },
    ("probit", "pima"): {
        1: ((263.2, 419.7, 251.4), (270.1, 430.1, 261.6)),
        2: ((26835.7, 55373.7, 28905.0), (6660.7, 29710.4, 14187.1)),
    },
    ("probit", "eeg"): {
        1: ((1317.0, 1515.0, 938.5), (1331.6, 1572.7, 948.1)),
        2: ((45059.2, 45964.5, 34957.1), (29620.4, 71095.6, 6340.1)),
    },
}


def regressions(folder):
    for (link, name), published in REGRESSIONS.items() if folder else ():
        data, steps = np.loadtxt(folder / f"{name}.csv", delimiter=","), (0.1, 0.5, 0.5)
        if name == "eeg":
            data = np.delete(data, [898, 10386, 11509, 13179], axis=0)  # sensor spikes
            steps = (0.1, 1.0 if link == "logistic" else 0.5, 0.1)
        problems = [targets.regression(data, link, 100, rng) for rng in generators()]
        setting = np.zeros(data.shape[1]), each(*steps), 10_000, 10, published
        yield Experiment(f"{link}, {name}", problems, *setting)


def equations():
    published = {1: ([30.7], [33.9]), 2: ([49.1], [44.1]), 3: ([243.2], [183.7])}
    problems = [(targets.van_der_pol(rng), np.copy) for rng in generators()]
    yield Experiment("Van der Pol", problems, np.ones(1), {"MALA": 1e-3}, 1000, 10, published)
    published = {
        1: ((10.5, 6.5, 8.3, 6.2), (6.6, 4.2, 6.0, 4.9)),
        2: ((757.6, 427.8, 446.6, 277.2), (642.1, 286.0, 429.7, 275.0)),
    }
    problems = [(targets.lotka_volterra(rng), np.copy) for rng in generators()]
    setting = targets.PREDATION, {"MALA": 5e-6}, 10_000, 10, published
    entries = (", α", ", β", ", γ", ", δ")
    yield Experiment("Lotka–Volterra", problems, *setting, entries)
    problems = [targets.whitened(target, targets.PREDATION) for target, _ in problems]
    setting = np.zeros(4), {"MALA": 0.1}, 10_000, 10, published
    yield Experiment("Lotka–Volterra, preconditioned", problems, *setting, entries)


def gain(test, train, width, **options):
    """The paper's measure: the ratio of spectral variances in a test chain, averaged over those."""
    before, after = (
        np.array(
            [azcv.spectral_variance(chain, window="trapezoid", bandwidth=width) for chain in f]
        )
        for f in corrected(test, train, **options)
    )
    return (before / after).mean(0)


def gains(e, problem, sampler, shrink):
    """The defaults' VRF, then that of each published basis and method."""
    draws = max(1000, e.draws // shrink)
    tests = 3 if e.draws > 100_000 or len(e.problems) > 1 else 10
    sizes = {"chains": 1 + tests, "draws": draws, "burn": draws // 10, "seed": 0}
    if e.build:
        both = own_traces(e.build(), *problem, sampler, e.steps[sampler], **sizes)
    else:
        both = traces(*problem, e.start, sampler, e.steps[sampler], density=e.separated, **sizes)
    pair = both.isel(chain=slice(1, None)), both.isel(chain=[0], draw=slice(e.training))
    found = [gain(pair[0], None if e.separated else pair[1], e.bandwidth)]
    for basis, figures in e.published.items():
        paper = {"basis": basis, "window": "trapezoid", "bandwidth": e.bandwidth}
        found += [gain(*pair, e.bandwidth, method=m, **paper) for m in METHODS[: len(figures)]]
    return found


def rows(e, shrink):
    for place, sampler in enumerate(e.steps):
        default, *ours = np.median([gains(e, p, sampler, shrink) for p in e.problems], axis=0)
        for basis, figures in e.published.items():
            pairs = [(published[place:], ours.pop(0)) for published in figures]
            label = f"order {basis}" if isinstance(basis, int) else f"RBF({basis.centres})"
            for i, entry in enumerate(e.entries):
                cells = [figure[i] for pair in pairs for figure in pair]
                yield [e.name + entry, sampler, label, *[*cells, "", ""][:4], default[i]]


def in_a_line(e, found):
    """The defaults beside the best figure that the paper has for each sampler and entry."""
    best, ours = {}, {}
    for name, sampler, _, esvm, _, evm, _, default in found:
        best[name, sampler] = max(best.get((name, sampler), 0), esvm, evm or 0)
        ours[name, sampler] = default
    spans = (
        " to ".join(dict.fromkeys(figure(end(d.values())) for end in (min, max)))
        for d in (best, ours)
    )
    return [e.name, ", ".join(e.steps), *spans, min(ours[key] / best[key] for key in best)]


if __name__ == "__main__":
    args = arguments(__doc__)
    every = [*mixtures(), *isolated_modes(), *bananas(), *regressions(args.data), *equations()]
    chosen = [e for e in every if any(part in e.name for part in args.experiments)]
    lines = []

    def all_rows():
        for e in chosen:
            yield from (found := list(rows(e, 10 if args.quick else 1)))
            lines.append(in_a_line(e, found))

    header = ["experiment", "sampler", "basis", "ESVM, published", "ESVM", "EVM, published", "EVM"]
    table([*header, "defaults"], all_rows())
    print()
    table(["experiment", "samplers", "best published", "defaults", "least ratio"], lines)
