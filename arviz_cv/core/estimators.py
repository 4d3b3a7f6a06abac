"""From the user's options to the estimators that are tried. Here "auto" gets its meaning."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from arviz_cv.core.bases import martingale, polynomial
from arviz_cv.core.bases.acceptance import AcceptanceColumns
from arviz_cv.core.bases.conditional.events import EventTerms
from arviz_cv.core.bases.conditional.hub_fields import HubFields
from arviz_cv.core.bases.conditional.means import MeanTerms
from arviz_cv.core.bases.custom import Basis, custom_estimator
from arviz_cv.core.bases.density import density_estimator, mode_estimator
from arviz_cv.core.bases.hermite import count_terms
from arviz_cv.core.bases.kinks import kink_estimators
from arviz_cv.core.bases.polynomial import affordable, count_columns, refuse_if_too_large
from arviz_cv.core.bases.rbf import RBF
from arviz_cv.core.bases.sparse import SparseTerms
from arviz_cv.core.bases.threshold import ThresholdTerms
from arviz_cv.core.density.surface import Surface, distinct
from arviz_cv.core.draws.frames import whitening_frame
from arviz_cv.core.draws.gaps import has_gap
from arviz_cv.core.draws.pilot import Pilot
from arviz_cv.core.fitting.diffusion import Diffusion
from arviz_cv.core.fitting.esvm import Fixed, NestedBasis
from arviz_cv.core.fitting.fit import Candidate, Estimator, Stacked
from arviz_cv.core.fitting.lags import LagRegression
from arviz_cv.core.fitting.per_target import HeldOut, PerTarget
from arviz_cv.core.options import Martingale, Options
from arviz_cv.core.variance.windows import automatic_bandwidths

MOST_COLUMNS = 750
"""What "auto" spends on a dense basis: about half a second for 4,000 draws."""
MOST_FIRST_ORDER = 2500
"""First-order columns are cheap to make, so more of them take no longer."""
UNSEEN = 10
"""A neck hides about three effective draws' worth of mass, with residuals three times the usual."""
AMPLE = 1000.0
"""Where the conditional normal gains this much, polynomials have nothing to add."""
AMPLE_FOR_EVENTS = 20
"""Likewise for indicators, on which polynomials gain less."""
RARELY_REJECTS = 0.98
"""Above this rate of acceptance, polynomials in the noise do as well."""
MOST_ACCEPTANCE_TERMS = 130
"""Each is evaluated at a lattice of points for every draw."""
MOST_BESIDE_THRESHOLDS = 130
"""An indicator gains little from polynomials, and a quantile is fitted three times."""


def estimators_for(
    options: Options, pilot: Pilot, thresholds: bool = False, lacking: bool = False
) -> list[Estimator]:
    """The estimators for smooth targets, or with ``thresholds`` for indicators.

    Where the draws are ``lacking`` a neck, they cannot rank a conditional normal against the rest.
    """
    if pilot.modes is not None and options.uses_density:
        return [replace(mode_estimator(pilot, pilot.modes, _budget(pilot)), automatic=True)]
    if "gradient" not in pilot.rows and options.method != "martingale":
        return [replace(density_estimator(pilot, _budget(pilot)), automatic=True)]
    estimators = _METHODS[options.method](options, pilot)
    if thresholds and options.method != "martingale":
        most = min(_budget(pilot), MOST_BESIDE_THRESHOLDS)
        shared = affordable(pilot, min(3, pilot.safe_order), most)
        bent = PerTarget(ThresholdTerms(shared.columns if shared else None))
        estimators = [bent] if options.basis is None else [*estimators, bent]
    if pilot.conditional is not None and options.uses_survey:
        fields, ample = (
            HubFields.of(pilot.conditional, pilot.lacking),
            AMPLE_FOR_EVENTS if thresholds else AMPLE,
        )
        terms = (EventTerms if thresholds else MeanTerms)(pilot.conditional, fields)
        if not (thresholds or pilot.conditional.is_normal or "curvature" in pilot.sample.fields):
            ample = np.inf  # only the pooled terms then cancel the noise in the hubs' scores
        ample = ample if pilot.dimension > 4 else np.inf  # polynomials are cheap, and may be exact
        others = [replace(e, skip_at=min(e.skip_at, ample), selective=True) for e in estimators]
        estimators = [HeldOut(terms, unseen=UNSEEN), *others * (not lacking)]
    return [replace(estimator, automatic=options.basis is None) for estimator in estimators]


def bandwidths_for(options: Options, pilot: Pilot) -> tuple[int, ...]:
    """The bandwidths to fit with."""
    if options.method == "evm":
        return (1,)
    automatic = automatic_bandwidths(pilot.correlation_time, pilot.chain_length)
    return automatic if isinstance(options.bandwidth, str) else (options.bandwidth,)


def _budget(pilot: Pilot) -> float:
    return min(MOST_COLUMNS, pilot.training_draws / 3)


def _stein(options: Options, pilot: Pilot) -> list[Estimator]:
    if isinstance(options.basis, Basis):
        return [custom_estimator(options.basis, pilot)]
    if options.basis is not None and not isinstance(options.basis, Martingale):
        return [options.basis._estimator(pilot)]
    highest = min(pilot.trusted_order, 6 if pilot.dimension <= 2 else 4)
    dense = affordable(pilot, highest, _budget(pilot))
    if dense is None or len(dense.candidates) == 1:
        dense = affordable(pilot, 1, min(0.6 * pilot.training_draws, MOST_FIRST_ORDER))
    if third_order := dense is not None and dense.width > count_columns(pilot, 2):
        dense = dense and polynomial.with_next_powers(dense)
    estimators: list[Estimator] = [Fixed(dense, skip_at=30)] if dense else []
    if not third_order and pilot.dimension > 3 and pilot.training_draws >= 60:
        curved = "curvature" in pilot.sample.fields and pilot.conditional is None
        sparse = PerTarget(SparseTerms(curved=curved), skip_at=1e5)
        estimators.insert(0 if dense is None or len(dense.candidates) == 1 else 1, sparse)
    estimators += kink_estimators(pilot, _budget(pilot))
    if pilot.dimension <= 3 and pilot.training_draws >= 1000 and not has_gap(pilot.rows):
        estimators.append(replace(RBF(10)._estimator(pilot, iterations=12), skip_at=100))
    return estimators


def _orders(options: Options, pilot: Pilot, width: Callable[[int], int]) -> list[int]:
    """The order that was asked for, or all whose columns fit in half the budget."""
    asked = getattr(options.basis, "order", None)
    orders = [k for k in range(2, pilot.trusted_order + 1) if 2 * width(k) <= _budget(pilot)]
    orders = [asked] if asked else [1, *orders]
    refuse_if_too_large(f"Order {orders[-1]} in {pilot.dimension} dimensions", width(orders[-1]))
    return orders


def _poisson(options: Options, pilot: Pilot) -> NestedBasis:
    orders = _orders(options, pilot, lambda k: martingale.poisson_candidates(pilot, k)[-1].size)
    order = orders[-1]
    *candidates, richer = martingale.poisson_candidates(pilot, order + 1)[orders[0] - 1 :]
    if options.basis is None and 2 * richer.size <= _budget(pilot):
        order, candidates = order + 1, [*candidates, replace(richer, selectable=False)]
    degree = getattr(options.basis, "degree", None)
    columns = martingale.PoissonColumns(martingale.Increments.fit(pilot, order), degree)
    return NestedBasis(columns, candidates)


def _acceptance(options: Options, pilot: Pilot) -> list[Estimator]:
    """For a chain that rejects often, and whose log density a polynomial can follow."""
    rows = pilot.rows
    if options.basis is not None or "log_density" not in rows or "acceptance" not in rows:
        return []
    kept, dimension = distinct(rows["position"]), pilot.dimension
    surface = Surface.fit(rows["position"][kept], rows["log_density"][kept], MOST_ACCEPTANCE_TERMS)
    if surface is None or rows["acceptance"].mean() > RARELY_REJECTS:
        return []
    sizes = [count_terms(dimension + 1, k) - 1 for k in range(1, pilot.trusted_order + 1)]
    sizes = [size for size in sizes if size <= min(MOST_ACCEPTANCE_TERMS, _budget(pilot) / 6)]
    candidates = [Candidate(f"acceptance order {k + 1}", 3 * n) for k, n in enumerate(sizes)]
    if not sizes:
        return []
    langevin = bool((rows["centre"] != rows["position"]).any())
    columns = AcceptanceColumns(martingale.Increments.fit(pilot, len(sizes)), surface, langevin)
    return [Fixed(NestedBasis(columns, candidates), skip_at=1000)]


def _martingale(options: Options, pilot: Pilot) -> list[Estimator]:
    settings = options.basis
    if not isinstance(settings, Martingale) or settings.scheme == "poisson":
        return [Fixed(_poisson(options, pilot)), *_acceptance(options, pilot)]
    order = settings.order or 2
    degree, direct = settings.degree or order, settings.scheme == "coefficients"
    width = count_terms(pilot.dimension + 1, order)
    width *= count_terms(pilot.rows["noise"].shape[1] + 1, degree) if direct else 1
    refuse_if_too_large(f"{settings} in {pilot.dimension} dimensions", width)
    lags = [settings.truncation] if settings.truncation else truncations(pilot)
    increments = martingale.Increments.fit(pilot, order)
    acceptance = float(np.mean(pilot.rows.get("acceptance", 1.0)))
    return [LagRegression(increments, degree, lags, direct, acceptance)]


def truncations(pilot: Pilot) -> list[int]:
    """Values of n₀ worth a trial, around the chain's correlation time."""
    lags = pilot.correlation_time * 2 ** np.arange(-3.5, 2, 0.5)
    return np.unique(lags.round().clip(1, max(1, pilot.chain_length // 8)).astype(int)).tolist()


def _combined(options: Options, pilot: Pilot) -> list[Estimator]:
    order = _orders(options, pilot, lambda k: count_columns(pilot, k))[-1]
    candidates = list(polynomial.nested_orders(pilot, order))[0 if options.basis is None else -1 :]
    noise, stein = _poisson(options, pilot), candidates[-1]
    for c in noise.candidates:
        candidates.append(replace(c, name=f"{stein.name} + {c.name}", size=stein.size + c.size))
    columns = Stacked((polynomial.polynomial_columns(pilot, order), noise.columns))
    alone = _stein(options, pilot) if options.basis is None else []
    return [*alone, Fixed(NestedBasis(columns, candidates))]


def _diffusion(options: Options, pilot: Pilot) -> list[Estimator]:
    orders = _orders(options, pilot, lambda k: count_terms(pilot.dimension + 1, k) - 1)
    return [Diffusion(whitening_frame(pilot.rows["position"]), orders)]


_METHODS = {
    "esvm": _stein,
    "evm": _stein,
    "martingale": _martingale,
    "combined": _combined,
    "diffusion": _diffusion,
}
