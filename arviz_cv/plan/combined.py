"""The importance sample's estimates in the pipeline, each combined with the chain's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from arviz_cv.checks.findings import MISSED, OF_THE_SAMPLER, Effect, Finding, Kind, having
from arviz_cv.importance.functions import PointValues
from arviz_cv.importance.integration import ModelMoments
from arviz_cv.mass.missed import Unseen
from arviz_cv.plan.combine import Combined, Estimated, combine
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.budget import ErrorBudget, mostly_a_bound
from arviz_cv.sample.empirical import for_each
from arviz_cv.sample.sample import Array
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.stein.fitting.estimate import Estimate
from arviz_cv.stein.fitting.fit import Candidate
from arviz_cv.stein.fitting.probabilities import Edges, probability_table
from arviz_cv.stein.fitting.table import sd_error
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import is_lazy

SUFFICIENT_FOR_EVENTS = 20.0
"""With this gain on a probability, no fit on the draws is tried as well."""
SUFFICIENT_FOR_FUNCTIONS = (30.0, 5.0)
"""Likewise over independent draws, for the user's own: on a mean, and on a chance or a quantile."""


class Matched(NamedTuple):
    """What the model's integrals found of some entries."""

    measured: ModelMoments
    """With a column for each entry. It has NaN for one that they do not know."""
    sufficient: Array
    """Which belong to a variable that has gained too much for a fit on the draws to pay."""
    variables: Array
    columns: Array
    """Their places among the stored entries, or -1."""

    @property
    def known(self) -> Array:
        """Which entries were measured."""
        return np.isfinite(self.measured.errors[0])

    @property
    def no_variance(self) -> Array:
        """Which have a square whose mean was still growing as far out as the model works."""
        return self.measured.unbounded[1]

    @property
    def has_mean(self) -> Array:
        """Which of those have a mean all the same."""
        return self.no_variance & ~self.measured.unbounded[0]

    @property
    def settled(self) -> Array:
        """Which were shown to have a variance, however heavy their tails look."""
        return self.known & self.measured.settled


def points_hold(inputs: Inputs) -> bool:
    """Whether an importance sample can be trusted. The draws must be of this model, not good."""
    faults = {finding.kind for finding in having(Effect.PLAIN, inputs.findings)}
    return not (faults - OF_THE_SAMPLER or inputs.pilot.modes)


def draws_at_fault(inputs: Inputs) -> bool:
    """Whether a check has found a reason for the draws to be off."""
    return any(finding.kind in MISSED | OF_THE_SAMPLER for finding in inputs.findings)


def _excused(inputs: Inputs) -> float:
    """The share of the posterior by which the checks have shown that the draws may be off."""
    if any(finding.kind in OF_THE_SAMPLER for finding in inputs.findings):
        return 1.0
    return min(float(inputs.unseen.shares.sum()), 1.0) if draws_at_fault(inputs) else 0.0


def integrals_of(inputs: Inputs) -> Integrated | None:
    """The trace's, if the options and the checks allow them."""
    found = inputs.learned.integrated
    wanted = "approximations" in inputs.options.plan.needs and inputs.suits_approximations
    if found is None or inputs.stats.unadjusted or not wanted:
        return None
    if found.measured.covers:
        return found if points_hold(inputs) and inputs.options.importance_points != 0 else None
    return None if inputs.plain else found


def _by_variable(chosen: Array, variables: Array) -> Array:
    """The entries (..., entry) of the variables of which most were ``chosen``."""
    votes = np.bincount(variables, chosen.reshape(-1, len(variables)).mean(0) - 0.5)
    return np.broadcast_to(votes[variables] > 0, chosen.shape)


def matched(inputs: Inputs, layout: Layout, at_points: PointValues | None = None) -> Matched | None:
    """Stored for the entries, or else from their values on the importance sample."""
    if (stored := integrals_of(inputs)) is None:
        return None
    columns = stored.columns(layout)
    own = columns >= 0
    whole = stored.measured
    measured = replace(
        whole,
        moments=np.where(own, whole.moments[:, columns], np.nan),
        errors=np.where(own, whole.errors[:, columns], np.nan),
        beyond=np.where(own, whole.beyond[:, columns], 0),
        unbounded=own & whole.unbounded[:, columns],
        settled=own & whole.settled[columns],
    )
    sufficient = own & stored.sufficient[columns]
    if at_points is not None and not own.all():
        with one_blas_thread(), np.errstate(all="ignore"):
            moments, errors, settled = at_points.some(~own).moments(
                layout.numbers[~own], whole.lost
            )
        measured.moments[:, ~own] = moments
        measured.errors[:, ~own] = errors
        measured.settled[~own] = settled
        if at_points.largest is not at_points.stored:  # which may have another conditional
            measured = replace(measured, name="")
        sufficient[~own] = (
            moments[1] / inputs.sample.size > SUFFICIENT_FOR_FUNCTIONS[0] * errors[0] ** 2
        )
    elif not own.any():
        return None
    known = np.isfinite(measured.errors[0])
    return Matched(
        measured, known & _by_variable(sufficient, layout.numbers), layout.numbers, columns
    )


def _unseen(inputs: Inputs, measured: ModelMoments) -> Unseen:
    """The mass that the measurement lacks. Its own points need no allowance for divergences."""
    return inputs.unseen.uncovered() if measured.covers else Unseen(inputs.unseen.missed)


def _chance_budget(inputs: Inputs, measured: ModelMoments, sampling: Array) -> ErrorBudget:
    """That of any probability."""
    missed = float(np.linalg.norm(inputs.unseen.uncovered().shares))
    return ErrorBudget(sampling, walls=inputs.bias, missed_mass=missed, failed_mass=measured.lost)


def _disagreement(found: Combined) -> list[Finding]:
    entries = found.disagree.reshape(-1, found.disagree.shape[-1]).any(0)
    return [Finding(Kind.DISAGREE, Effect.WIDER_ERROR, {}, entries)] if entries.any() else []


def _with_means(
    result: Estimate, means: Combined, budget: ErrorBudget, measured: ModelMoments
) -> Estimate:
    """The table's columns of the mean, and what says where each came from."""
    used = means.used
    changed = used | (means.rival > 0)
    own = {"mean": means.value, "mcse_mean": means.error, "vrf": means.gain}
    table = result.table | {k: np.where(changed, v, result.table[k]) for k, v in own.items()}
    parts = np.where(used, budget.stacked(), result.budget)
    parts[1] = np.hypot(parts[1], means.rival)
    return replace(
        result,
        table=table,
        budget=parts,
        basis=np.where(used, np.array(Candidate(measured.label, of_draws=False)), result.basis),
        covered=used & measured.covers,
        bounded=np.where(used, mostly_a_bound(means.error, parts[0], means.gain), result.bounded),
    )


def combined_moments(
    inputs: Inputs, found: Matched, result: Estimate, values: Any, allowed: Array
) -> tuple[Estimate, list[Finding]]:
    """The means and sds of the ``allowed`` entries."""
    measured = found.measured
    table = result.table
    mean, variance = measured.moments
    short = _unseen(inputs, measured).shortfall(inputs.holding(values=values))
    lacking = np.zeros(measured.errors.shape) if short is None else np.hypot(*short.shifts)
    known = found.known & allowed & result.finite & ~result.constant
    has_sd = known & ~found.no_variance & (variance > 0)
    sd = np.where(has_sd, np.sqrt(np.abs(variance)), np.where(known, table["sd"], 1))
    failed = np.minimum(measured.lost * sd, measured.errors[0])
    of_mean = ErrorBudget(
        np.sqrt(measured.errors[0] ** 2 - failed**2),
        numerical=4 * np.finfo(float).eps * np.abs(mean),
        walls=inputs.bias * sd,
        missed_mass=lacking[0],
        failed_mass=failed,
    )
    # By Cauchy and Schwarz, lacking a share s moves a mean by at most √(s / (1 - s)) of its sd.
    share = _excused(inputs)
    excused = np.where(has_sd & (share < 1), sd * (share / max(1 - share, 1e-9)) ** 0.5, np.inf)
    means = combine(
        Estimated(
            table["plain_mean"],
            ErrorBudget(table["plain_mcse_mean"], missed_mass=result.missed).total,
        ),
        Estimated(table["mean"], table["mcse_mean"]),
        Estimated(np.where(known, mean, np.nan), of_mean.total),
        found.variables,
        excused,
        measured.beyond[0],
    )
    of_variance = ErrorBudget(
        measured.errors[1], walls=2 * inputs.bias * sd**2, missed_mass=lacking[1]
    )
    sds = combine(
        Estimated(table["sd"], result.plain_mcse_sd),
        Estimated(table["sd"], ErrorBudget(table["mcse_sd"], means.rival * means.disagree).total),
        Estimated(np.where(has_sd & ~means.disagree, sd, np.nan), sd_error(sd, of_variance.total)),
        found.variables,
        share,
        sd_error(sd, measured.beyond[1]),
        judged=False,
    )
    result = _with_means(result, means, of_mean, measured)
    table = result.table | {"sd": sds.value, "mcse_sd": sds.error}
    with np.errstate(invalid="ignore", divide="ignore"):
        table["ess_mean"] = (table["sd"] / table["mcse_mean"]) ** 2
    corrections = _control_variates(result.control_variates, values, table, means.used)
    return replace(result, table=table, control_variates=corrections), _disagreement(means)


def _control_variates(others: Any, values: Any, table: dict[str, Array], used: Array) -> Any:
    """No variate belongs to a draw, so f - g is the draws moved to the estimate, and shrunk."""
    if others is None:
        return None
    kept = np.where(used, table["vrf"], 1) ** -0.5
    shift = np.where(used, kept * table["plain_mean"] - table["mean"], 0)
    if is_lazy(others) or is_lazy(values):
        return np.where(used, values * (1 - kept) + shift, others)
    np.multiply(values, 1 - kept, out=others, where=used)
    others += shift
    return others


class Quantiles(NamedTuple):
    """Arrays (probability, entry). They are NaN where nothing was measured."""

    points: Estimated
    sufficient: Array
    variables: Array
    excused: float

    def joined(self, table: dict[str, Array]) -> tuple[dict[str, Array], Array, list[Finding]]:
        """A table from the draws, combined with these; and where they were used."""
        widened = np.maximum(table["mcse"] * table["vrf"] ** 0.5, table["plain_mcse"])
        plain = Estimated(table["plain_value"], widened)
        chain = Estimated(table["value"], table["mcse"])
        found = combine(plain, chain, self.points, self.variables, self.excused)
        changed = found.used | (found.rival > 0)
        own = {"value": found.value, "mcse": found.error, "vrf": found.gain}
        own = {name: np.where(changed, own[name], table[name]) for name in own}
        return table | own, found.used, _disagreement(found)


def importance_quantiles(
    inputs: Inputs, layout: Layout, probabilities: Array, at_points: PointValues | None = None
) -> Quantiles | None:
    """None unless the points have kept the law of some entry, or its values are known there.

    The probabilities are a vector, or (probability, entry).
    """
    found = matched(inputs, layout)
    if (stored := integrals_of(inputs)) is None or not (at_points or (found and stored.laws)):
        return None
    count = len(layout.labels)
    wanted = for_each(probabilities, count)
    values, errors, noise = np.full((3, *wanted.shape), np.nan)
    enough = np.full(wanted.shape, SUFFICIENT_FOR_EVENTS)
    with np.errstate(all="ignore"), one_blas_thread():
        if found and stored.laws:
            own = np.broadcast_to(found.known, wanted.shape)
            columns = found.columns[np.nonzero(own)[1]]
            values[own], noise[own], density = stored.laws.quantiles(columns, wanted[own])
            errors[own] = noise[own] / density
        rest = ~np.isfinite(values + errors).all(0)
        if at_points is not None and rest.any():
            sample = at_points.largest
            theirs = sample.quantiles(sample.values[rest], wanted[:, rest])
            values[:, rest], errors[:, rest], noise[:, rest] = theirs
            enough[:, rest] = SUFFICIENT_FOR_FUNCTIONS[1]
        whole = _chance_budget(inputs, stored.measured, noise).total
        errors *= whole / noise
        gains = wanted * (1 - wanted) / inputs.sample.size / whole**2
    known = np.isfinite(values + errors)
    sufficient = known & _by_variable(known & (gains > enough), layout.numbers)
    # The draws' error cannot tell how far a tail goes on that they never entered.
    excused = np.inf if draws_at_fault(inputs) else 0.0
    return Quantiles(Estimated(values, errors), sufficient, layout.numbers, excused)


class Chances(NamedTuple):
    """Of events. They are NaN where the importance sample does not know them."""

    value: Array
    budget: ErrorBudget
    sufficient: Array
    variables: Array
    measured: ModelMoments

    def joined(self, inputs: Inputs, result: Estimate) -> tuple[Estimate, list[Finding]]:
        """An estimate from the draws, combined with these."""
        table = result.table
        # Draws that shun a tail have too small an error, so it is held to that of independent ones.
        least = np.sqrt(np.abs(self.value * (1 - self.value)) / inputs.sample.size)
        error = np.fmax(table["mcse_mean"] * table["vrf"] ** 0.5, least)
        plain = Estimated(table["plain_mean"], error)
        chain = Estimated(table["mean"], np.where(result.corrected, table["mcse_mean"], error))
        points = Estimated(self.value.clip(0, 1), self.budget.total)
        means = combine(plain, chain, points, self.variables, _excused(inputs))
        result = _with_means(result, means, self.budget, self.measured)
        table = result.table | probability_table(result.table["mean"], result.table["mcse_mean"])
        return replace(result, table=table), _disagreement(means)


def importance_chances(
    inputs: Inputs, layout: Layout, edges: Edges, at_points: PointValues | None
) -> Chances | None:
    """Of events that are an entry beyond some edge, or are known ``at_points``."""
    if (stored := integrals_of(inputs)) is None:
        return None
    chance, error, between = np.full((3, len(edges.signs)), np.nan)
    if at_points is not None:
        sample = at_points.largest
        chance, error = sample.means(sample.values)
        between = np.full(len(chance), sample.grain)
    found = matched(inputs, Layout(inputs.posterior)) if edges.signs.any() else None
    if found is not None and (laws := stored.laws) is not None:
        some = np.flatnonzero((edges.signs != 0) & found.known[edges.entries])
        columns = found.columns[edges.entries[some]]
        signs = edges.signs[some]
        with np.errstate(all="ignore"), one_blas_thread():
            # The edge is only known to lie between two draws, and the mass between is a doubt.
            (low, one), (high, other) = (
                laws.chances(columns, signs * e[some]) for e in edges.between
            )
        own = np.where(signs > 0, (low + high) / 2, 1 - (low + high) / 2), np.maximum(one, other)
        doubt = np.abs(high - low) / 4
        better = np.hypot(own[1], doubt) < np.nan_to_num(np.hypot(error, between)[some], nan=np.inf)
        chance[some[better]], error[some[better]], between[some[better]] = np.array([*own, doubt])[
            :, better
        ]
    budget = _chance_budget(inputs, stored.measured, error)._replace(numerical=between)
    plain = (np.abs(chance * (1 - chance)) + 1 / inputs.sample.size) / inputs.sample.size
    gained = (plain > SUFFICIENT_FOR_FUNCTIONS[1] * budget.total**2) & (at_points is not None)
    sufficient = np.isfinite(chance) & _by_variable(gained, layout.numbers)
    return Chances(chance, budget, sufficient, layout.numbers, stored.measured)
