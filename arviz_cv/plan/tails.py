"""Heavy tails and rare values in the pipeline: what is left plain, widened or warned of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.tails import carried_by_few, check_tails
from arviz_cv.importance.integration import SURE
from arviz_cv.plan.combined import Matched
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.budget import ErrorBudget
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import pilot_stride, thin
from arviz_cv.stein.fitting.estimate import Estimate
from arviz_cv.stein.fitting.table import sd_error
from arviz_cv.store.layout import Layout


class Tails(NamedTuple):
    """For each entry."""

    no_sd: Array
    rare: Array
    """Whether a few draws carry its mean, or none yet, so that nothing can be fitted to it."""
    steps: Array
    """Which of those are whole numbers, as labels and counts are."""
    findings: list[Finding]

    @classmethod
    def of(cls, inputs: Inputs, layout: Layout, values: Array, found: Matched | None) -> "Tails":
        """The model's points may have ``found`` that a tail has a variance, or that it has none."""
        pilot = _pilot(inputs, values)
        none = np.zeros(len(layout.labels), dtype=bool)
        settled, unbounded = (found.settled, found.no_variance) if found else (none, none)
        checked = found or not inputs.plain
        tails = check_tails(pilot, layout.labels, settled, unbounded) if checked else []
        rare = _few_carry(inputs, pilot)
        no_sd = none.copy()
        for finding in tails:
            (rare if finding.kind == Kind.FEW_DRAWS else no_sd)[finding.entries] = True
        steps = none.copy()
        for _, variable, place in layout:
            own = pilot[..., place]
            steps[place] = whole = variable.dtype.kind != "f" or _are_whole(own)
            rare[place] |= _stay_at_an_atom(own, whole, variable.dtype.kind == "b")
        rare &= ~no_sd
        findings = [finding for finding in tails if finding.kind != Kind.FEW_DRAWS]
        return cls(no_sd, rare, rare & steps, findings)

    def widened(self, inputs: Inputs, result: Estimate) -> Estimate:
        """A whole number may be one step off, in an excursion that the draws have not made."""
        table = result.table
        unseen = self.steps * inputs.pilot.correlation_time / inputs.sample.size
        of_sd = sd_error(table["sd"], unseen)
        errors = {
            name: ErrorBudget(table[name], missed_mass=part).total
            for name, part in (
                ("mcse_mean", unseen),
                ("plain_mcse_mean", unseen),
                ("mcse_sd", of_sd),
            )
        }
        with np.errstate(invalid="ignore", divide="ignore"):
            errors["ess_mean"] = (table["sd"] / errors["mcse_mean"]) ** 2
        own = {name: np.where(self.steps, errors[name], table[name]) for name in errors}
        return replace(result, table=table | own)

    def told(self, layout: Layout, result: Estimate) -> tuple[Estimate, list[Finding]]:
        """With no sd where there is none. How far off any other rare value would be is unknown.

        So that gets a warning, unless the model's points have measured its spread.
        """
        table = result.table
        sure = result.covered & (2 * table["mcse_sd"] < SURE * table["sd"])
        few = self.rare & ~self.steps & ~sure
        labels = {"labels": [layout.labels[i] for i in np.flatnonzero(few)]}
        more = [Finding(Kind.FEW_DRAWS, Effect.PLAIN, labels, few)] if few.any() else []
        blank = {k: np.where(self.no_sd, np.nan, table[k]) for k in ("sd", "mcse_sd", "ess_mean")}
        return replace(result, table=table | blank), self.findings + more


def rare_entries(inputs: Inputs, values: Array) -> Array:
    """Those whose mean a few draws carry."""
    return _few_carry(inputs, _pilot(inputs, values))


def _pilot(inputs: Inputs, values: Array) -> Array:
    return thin(inputs.holding(values=values).only("values")).fields["values"]


def _few_carry(inputs: Inputs, pilot: Array) -> Array:
    return carried_by_few(pilot, inputs.pilot.correlation_time, pilot_stride(inputs.sample))


def _are_whole(values: Array) -> bool:
    """The first draws settle it for nearly all variables."""
    return all(np.array_equal(some, np.round(some)) for some in (values[0, :4], values))


def _stay_at_an_atom(values: Array, whole: bool, event: bool) -> Array | bool:
    """A variable's constant entries, if its others leave that value at times, or any whole one."""
    first = values[0, 0]
    if not (values[0, -1] == first).any():
        return False
    constant = (values == first).all((0, 1))
    if whole:
        return constant & (event or not constant.all())
    usual = (values[..., ~constant] == first[~constant]).mean((0, 1)) > 0.5
    return constant & np.isin(first, first[~constant][usual])
