"""What the model's own points measured, in the pipeline: it takes over where it is better."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from arviz_cv.api.inputs import Inputs
from arviz_cv.checks.findings import MISSED, OF_THE_SAMPLER, Effect, Finding, Kind, having
from arviz_cv.core.draws.empirical import for_each
from arviz_cv.core.draws.sample import Array
from arviz_cv.core.fitting.estimate import Estimate
from arviz_cv.core.fitting.fit import Candidate
from arviz_cv.core.fitting.probabilities import Edges, probability_table
from arviz_cv.core.integration.measure import Measured
from arviz_cv.core.mass.missed import Unseen
from arviz_cv.core.variance.budget import (
    DISAGREEMENT,
    ErrorBudget,
    floored,
    mostly_a_bound,
    rival_part,
)
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import is_lazy
from arviz_cv.traces.measured_attrs import Witnesses, decode_measured

AMPLE_FOR_EVENTS = 50.0
"""Tuned. With this gain on a probability, no fit on the draws is tried as well."""


class Matched(NamedTuple):
    """A measurement, and the target in it that each entry is, or -1."""

    measured: Measured
    targets: Array
    witnesses: Witnesses

    @property
    def known(self) -> Array:
        """Which entries were measured."""
        return (self.targets >= 0) & np.isfinite(self.measured.errors[0, self.targets])

    @property
    def no_variance(self) -> Array:
        """Which have a square whose mean was still growing as far out as the model works."""
        return (self.targets >= 0) & self.measured.unbounded[1, self.targets]

    @property
    def has_mean(self) -> Array:
        """Which of those have a mean all the same."""
        return self.no_variance & ~self.measured.unbounded[0, self.targets]

    @property
    def settled(self) -> Array:
        """Which were shown to have a variance, however heavy their tails look."""
        return self.known & self.measured.settled[self.targets]

    @property
    def ample(self) -> Array:
        """Which have gained so much that a fit on the draws is not worth its time."""
        return self.known & self.measured.ample[self.targets]


def points_hold(inputs: Inputs) -> bool:
    """Whether fresh points can be trusted. They need the draws to be of this model, not good."""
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


def matched(inputs: Inputs, layout: Layout, values: Any, laws: bool = False) -> Matched | None:
    """None unless some of the entries were measured, and the options and the checks allow it."""
    if inputs.gradients is None or not (
        "survey" in inputs.options.plan.needs and inputs.is_surveyed
    ):
        return None
    stored = decode_measured(inputs.gradients.attrs.get("measured"), laws)
    if stored is None:
        return None
    measured, witnesses = stored
    if measured.covers:
        holds = points_hold(inputs)
    else:
        holds = not inputs.plain and witnesses.whole(layout.data)
    if inputs.stats.unadjusted or not holds:
        return None
    targets = witnesses.matches(layout, values, inputs.posterior, inputs.gradients)
    return Matched(measured, targets, witnesses) if (targets >= 0).any() else None


def _unseen(inputs: Inputs, measured: Measured) -> Unseen:
    """The mass that the measurement lacks. Its own points need no allowance for divergences."""
    return inputs.unseen.uncovered() if measured.covers else Unseen(inputs.unseen.missed)


def _chance_budget(inputs: Inputs, measured: Measured, sampling: Array) -> ErrorBudget:
    """That of any probability."""
    missed = float(np.linalg.norm(inputs.unseen.uncovered().shares))
    return ErrorBudget(sampling, walls=inputs.bias, missed_mass=missed, failed_mass=measured.lost)


def with_measured(
    inputs: Inputs, found: Matched, result: Estimate, values: Any, allowed: Array
) -> tuple[Estimate, list[Finding]]:
    """The means and sds of the ``allowed`` entries, wherever their errors are the smaller."""
    measured = found.measured
    table = result.table
    mean, variance = measured.moments[:, found.targets]
    beyond = measured.beyond[:, found.targets]
    errors = measured.errors[:, found.targets]
    short = _unseen(inputs, measured).shortfall(inputs.holding(values=values))
    lacking = np.zeros(errors.shape) if short is None else np.hypot(*short.shifts)
    known = found.known & allowed & result.finite & ~result.constant
    has_sd = known & ~found.no_variance & (variance > 0)
    sd = np.where(has_sd, np.sqrt(np.abs(variance)), np.where(known, table["sd"], 1))
    sampling = np.sqrt(np.abs(measured.errors[0, found.targets] ** 2 - (measured.lost * sd) ** 2))
    rounding = 4 * np.finfo(float).eps * np.abs(mean)
    of_sd = ErrorBudget(
        errors[1] / (2 * sd), walls=inputs.bias * sd, missed_mass=lacking[1] / (2 * sd)
    )
    of_mean = of_sd._replace(sampling=errors[0], numerical=rounding, missed_mass=lacking[0])
    plain = ErrorBudget(table["plain_mcse_mean"], missed_mass=result.missed).total
    gaps = np.abs(mean - table["plain_mean"])
    # By Cauchy and Schwarz, lacking a share s moves a mean by at most √(s / (1 - s)) of its sd.
    share = _excused(inputs)
    explained = beyond[0] + (sd * (share / (1 - share)) ** 0.5 if share < 1 else np.inf)
    if (known & has_sd & (gaps > DISAGREEMENT * np.hypot(plain, of_mean.total) + explained)).any():
        return _spanning(result, gaps, known), [
            Finding(Kind.DISAGREE, Effect.WIDER_ERROR, {}, known)
        ]

    error, vrf = floored(of_mean.total, plain)
    used = known & (error < np.hypot(table["mcse_mean"], beyond[0]))
    spread = floored(of_sd.total, result.plain_mcse_sd)[0]
    used_sd = has_sd & (spread < np.hypot(table["mcse_sd"], beyond[1] / (2 * sd)))
    own = {"mean": mean, "mcse_mean": error, "vrf": np.maximum(vrf, 1)}
    table = table | {name: np.where(used, column, table[name]) for name, column in own.items()}
    for name, column in (("sd", sd), ("mcse_sd", spread)):
        table[name] = np.where(used_sd, column, table[name])
    with np.errstate(invalid="ignore", divide="ignore"):
        table["ess_mean"] = (table["sd"] / table["mcse_mean"]) ** 2
    return replace(
        result,
        table=table,
        basis=np.where(used, np.array(Candidate(measured.name, of_draws=False)), result.basis),
        covered=used & measured.covers,
        bounded=np.where(used, mostly_a_bound(error, sampling, vrf), result.bounded),
        control_variates=_control_variates(result.control_variates, values, table, used),
    ), []


def _spanning(result: Estimate, gaps: Array, known: Array) -> Estimate:
    rival = np.where(known, gaps, 0)
    error = ErrorBudget(result.table["mcse_mean"], rival).total
    with np.errstate(invalid="ignore", divide="ignore"):
        less = np.where(known, (result.table["mcse_mean"] / error) ** 2, 1)
    table = {"mcse_mean": error, "ess_mean": result.table["ess_mean"] * less}
    table["mcse_sd"] = ErrorBudget(result.table["mcse_sd"], rival).total
    table["vrf"] = np.maximum(result.table["vrf"] * less, 1)
    return replace(result, table=result.table | table)


def _control_variates(others: Any, values: Any, table: dict[str, Array], used: Array) -> Any:
    """No column belongs to a draw, so f - g is the draws moved to the estimate, and shrunk."""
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

    values: Array
    errors: Array
    ample: Array
    draws_at_fault: bool

    def joined(self, table: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        """A table from the draws, with these wherever their errors are smaller; and where.

        The draws' error cannot tell how far a tail goes on that they never entered. So a gap
        beyond chance counts against draws that are at fault, and otherwise joins the error.
        """
        error, vrf = floored(
            self.errors, np.maximum(table["mcse"] * table["vrf"] ** 0.5, table["plain_mcse"])
        )
        both = np.hypot(error, table["mcse"])
        gaps = np.abs(self.values - table["value"])
        rival = rival_part(both, gaps)
        overruled = (rival > 0) & self.draws_at_fault
        used = np.isfinite(self.values) & ((error < table["mcse"]) | overruled)
        own = {"value": self.values, "mcse": error, "vrf": np.maximum(vrf, 1)}
        own = {name: np.where(used, own[name], table[name]) for name in own}
        # The draws of an ample one are not fitted, so chance alone would cost it all its gain.
        spanned = (rival > 0) & ~overruled & (~self.ample | (gaps > DISAGREEMENT * both))
        wider = ErrorBudget(own["mcse"], np.where(spanned, rival, 0)).total
        less = np.divide(own["mcse"], wider, out=np.ones(wider.shape), where=spanned) ** 2
        own |= {"mcse": wider, "vrf": np.maximum(own["vrf"] * less, 1)}
        return table | own, used


def measured_quantiles(
    inputs: Inputs, layout: Layout, draws: Any, probabilities: Array
) -> Quantiles | None:
    """None unless the points have kept the law of some entry.

    The probabilities are a vector, or (probability, entry).
    """
    found = matched(inputs, layout, draws, laws=True)
    if found is None or (laws := found.measured.laws) is None:
        return None
    values, errors, gains = np.full((3, len(probabilities), len(found.targets)), np.nan)
    which, entry = np.nonzero(np.broadcast_to(found.known, values.shape))
    wanted = for_each(probabilities, len(found.targets))[which, entry]
    with np.errstate(all="ignore"), one_blas_thread():
        value, error, density = laws.quantiles(found.targets[entry], wanted)
        error = _chance_budget(inputs, found.measured, error).total
        values[which, entry] = value
        errors[which, entry] = error / density
        gains[which, entry] = wanted * (1 - wanted) / inputs.sample.size / error**2
    ample = np.isfinite(values) & (gains > AMPLE_FOR_EVENTS)
    return Quantiles(values, errors, ample, draws_at_fault(inputs))


def with_measured_chances(inputs: Inputs, result: Estimate, edges: Edges) -> Estimate:
    """The probabilities of events that are an entry of the posterior beyond some edge."""
    layout = Layout(inputs.posterior)
    found = matched(inputs, layout, layout.flat(), laws=True) if edges.signs.any() else None
    if found is None or (laws := found.measured.laws) is None:
        return result
    chance, error = np.full((2, len(edges.signs)), np.nan)
    some = np.flatnonzero((edges.signs != 0) & found.known[edges.entries])
    targets = found.targets[edges.entries[some]]
    signs = edges.signs[some]
    with np.errstate(all="ignore"), one_blas_thread():
        # The edge is only known to lie between two draws, and the mass between them is a doubt.
        (low, one), (high, other) = (laws.chances(targets, signs * e[some]) for e in edges.between)
    chance[some] = np.where(signs > 0, (low + high) / 2, 1 - (low + high) / 2).clip(0, 1)
    budget = _chance_budget(inputs, found.measured, np.maximum(one, other))
    error[some] = budget._replace(numerical=np.abs(high - low) / 4).total
    table = result.table
    # Draws that shun a tail have too small an error, so it is held to that of independent ones.
    least = np.sqrt(chance * (1 - chance) / inputs.sample.size)
    noise = np.hypot(error, np.fmax(table["mcse_mean"] * table["vrf"] ** 0.5, least))
    gaps = np.abs(chance - table["mean"])
    rival = np.where(gaps > DISAGREEMENT * noise + _excused(inputs), gaps, 0)
    result = _spanning(result, rival, rival > 0)
    table = result.table
    error, vrf = floored(ErrorBudget(error, rival).total, table["mcse_mean"] * table["vrf"] ** 0.5)
    used = error < table["mcse_mean"]
    own = probability_table(chance, error) | {"vrf": vrf}
    table = table | {name: np.where(used, column, table[name]) for name, column in own.items()}
    basis = np.where(used, np.array(Candidate(found.measured.name, of_draws=False)), result.basis)
    return replace(result, table=table, basis=basis, covered=used)
