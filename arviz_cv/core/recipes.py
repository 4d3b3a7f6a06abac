"""From the user's options to a plan. Here "auto" gets its meaning."""

from collections.abc import Callable

import numpy as np

from arviz_cv.core.bases import martingale
from arviz_cv.core.bases.custom import Basis, custom_family
from arviz_cv.core.bases.polynomial import (
    affordable,
    count_columns,
    ladder,
    polynomial_columns,
    refereed,
    refuse_if_too_large,
)
from arviz_cv.core.bases.rbf import RBF
from arviz_cv.core.bases.sparse import SparseTerms
from arviz_cv.core.bases.threshold import ThresholdTerms
from arviz_cv.core.checks.gaps import has_gap
from arviz_cv.core.fitting.diffusion import Diffusion
from arviz_cv.core.fitting.esvm import Design, Fixed
from arviz_cv.core.fitting.fit import REFEREE, Stacked
from arviz_cv.core.fitting.lags import LagRegression
from arviz_cv.core.fitting.per_target import PerTarget
from arviz_cv.core.frames import whitening_frame
from arviz_cv.core.hermite import count_terms
from arviz_cv.core.options import Martingale, Options
from arviz_cv.core.plan import Plan, Stage, automatic_bandwidths
from arviz_cv.core.space import Space

MOST_COLUMNS = 750
"""What "auto" spends on a dense basis: about half a second for 4,000 draws."""
MOST_FIRST_ORDER = 2500


def make_plan(options: Options, space: Space, thresholds: bool = False) -> Plan:
    """The plan for smooth targets, or with ``thresholds`` for indicators."""
    stages = _RECIPES[options.method](options, space)
    if thresholds and options.method != "martingale":
        shared = affordable(space, min(3, space.safe_order), max(min(_budget(space), 130), 0))
        bent = Stage(PerTarget(ThresholdTerms(shared.columns if shared else None)))
        stages = [bent] if options.basis is None else [*stages, bent]
    bandwidths: tuple[int, ...] = (1,)
    if options.method != "evm":
        automatic = automatic_bandwidths(space.correlation_time, space.chain_length)
        bandwidths = automatic if isinstance(options.bandwidth, str) else (options.bandwidth,)
    return Plan(space.correlation_time, stages, options.window, bandwidths, options.basis is None)


def _budget(space: Space) -> float:
    return min(MOST_COLUMNS, space.training_draws / 3)


def _stein(options: Options, space: Space) -> list[Stage]:
    if isinstance(options.basis, Basis):
        return [Stage(custom_family(options.basis, space))]
    if options.basis is not None:
        return [Stage(options.basis._family(space))]
    highest = min(space.trusted_order, 6 if space.dimension <= 2 else 4)
    dense = affordable(space, highest, _budget(space))
    if dense is None or len(dense.rungs) == 1:
        dense = affordable(space, 1, min(0.6 * space.training_draws, MOST_FIRST_ORDER))
    third_order = dense is not None and dense.width > count_columns(space, 2)
    stages = [Stage(Fixed(refereed(dense) if third_order else dense), enough=30)] if dense else []
    if not third_order and space.dimension > 3 and space.training_draws >= 60:
        sparse = Stage(PerTarget(SparseTerms()), enough=1e5)
        stages.insert(0 if dense is None or len(dense.rungs) == 1 else 1, sparse)
    if space.dimension <= 3 and space.training_draws >= 1000 and not has_gap(space.rows):
        stages.append(Stage(RBF(10)._family(space, iterations=12), enough=100))
    return stages


def _orders(options: Options, space: Space, width: Callable[[int], int], share: float) -> list[int]:
    """The order that was asked for, or all whose columns fit in a share of the budget."""
    asked = getattr(options.basis, "order", None)
    orders = [k for k in range(2, space.trusted_order + 1) if width(k) <= share * _budget(space)]
    orders = [asked] if asked else [1, *orders]
    refuse_if_too_large(f"Order {orders[-1]} in {space.dimension} dimensions", width(orders[-1]))
    return orders


def _poisson(options: Options, space: Space, share: float) -> Design:
    def width(order: int) -> int:
        return martingale.poisson_rungs(space, order)[-1][1]

    orders = _orders(options, space, width, share)
    spare = options.basis is None and width(orders[-1] + 1) <= share * _budget(space)
    degree = getattr(options.basis, "degree", None)
    design = martingale.poisson_design(space, orders[-1] + spare, degree)
    rungs = list(design.rungs[orders[0] - 1 : orders[-1]]) + [(REFEREE, design.width)] * spare
    return Design(design.columns, rungs)


def _martingale(options: Options, space: Space) -> list[Stage]:
    settings = options.basis
    if not isinstance(settings, Martingale) or settings.scheme == "poisson":
        return [Stage(Fixed(_poisson(options, space, 0.5)))]
    order = settings.order or 2
    degree, direct = settings.degree or order, settings.scheme == "coefficients"
    width = count_terms(space.dimension + 1, order)
    width *= count_terms(space.rows["noise"].shape[1] + 1, degree) if direct else 1
    refuse_if_too_large(f"{settings} in {space.dimension} dimensions", width)
    lags = [settings.truncation] if settings.truncation else truncations(space)
    increments = martingale.Increments.fit(space, order)
    acceptance = float(np.mean(space.rows.get("acceptance", 1.0)))
    return [Stage(LagRegression(increments, degree, lags, direct, acceptance))]


def truncations(space: Space) -> list[int]:
    """Values of n₀ worth a trial, around the chain's correlation time."""
    lags = space.correlation_time * 2 ** np.arange(-3.5, 2, 0.5)
    return np.unique(lags.round().clip(1, max(1, space.chain_length // 8)).astype(int)).tolist()


def _combined(options: Options, space: Space) -> list[Stage]:
    orders = _orders(options, space, lambda k: count_columns(space, k), 0.5)
    rungs = list(ladder(space, orders[-1]))[0 if options.basis is None else -1 :]
    noise, (label, width) = _poisson(options, space, 0.5), rungs[-1]
    rungs += [
        (name if name == REFEREE else f"{label} + {name}", width + more)
        for name, more in noise.rungs
    ]
    columns = Stacked((polynomial_columns(space, orders[-1]), noise.columns))
    alone = _stein(options, space) if options.basis is None else []
    return [*alone, Stage(Fixed(Design(columns, rungs)))]


def _diffusion(options: Options, space: Space) -> list[Stage]:
    orders = _orders(options, space, lambda k: count_terms(space.dimension + 1, k) - 1, 0.5)
    return [Stage(Diffusion(whitening_frame(space.rows["position"]), orders))]


_RECIPES = {
    "esvm": _stein,
    "evm": _stein,
    "martingale": _martingale,
    "combined": _combined,
    "diffusion": _diffusion,
}
