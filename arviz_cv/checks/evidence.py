"""Models whose density does not integrate to their evidence."""

from collections.abc import Sequence

import pymc as pm

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.errors import ControlVariateError
from arviz_cv.model.internals import minibatches
from arviz_cv.model.normalisation import Doubt, Point, examine, is_random

_KINDS = {
    Doubt.IMPROPER: Kind.IMPROPER,
    Doubt.LKJ: Kind.LKJ_CONSTANT,
    Doubt.NARROWED: Kind.UNNORMALISED,
    Doubt.UNNORMALISED: Kind.UNNORMALISED,
    Doubt.UNKNOWN: Kind.NOT_INTEGRATED,
}


def require_evidence(model: pm.Model) -> None:
    """Refuse a model that has no density to integrate."""
    if minibatches(model):
        raise ControlVariateError(
            "The model uses pm.Minibatch, so its density is random and has no integral. Pass the "
            "same model built on all the data."
        )
    if random := [rv.name for rv in model.basic_RVs if is_random(model, rv)]:
        raise ControlVariateError(
            f"The density of {', '.join(random)} is simulated, so it is random and has no "
            "integral. pm.sample_smc estimates the evidence of such a model."
        )
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise ControlVariateError(
            f"{discrete} are discrete, and bridge sampling needs a density. Sum them out, as "
            "pm.Mixture does, and sample again."
        )


def check_normalised(model: pm.Model, points: Sequence[Point]) -> tuple[float, list[Finding]]:
    """The log of the constants that the density is known to have, and the terms in doubt."""
    terms = {rv.name: examine(model, rv, points) for rv in model.basic_RVs}
    doubts = {name: _KINDS[term.doubt] for name, term in terms.items() if term.doubt}
    named = {kind: [name for name in doubts if doubts[name] == kind] for kind in _KINDS.values()}
    named[Kind.POTENTIAL] = [potential.name for potential in model.potentials]
    named[Kind.NORMALISED] = [name for name, term in terms.items() if term.log_integral]
    findings = [
        Finding(kind, Effect.NOTE, {"names": ", ".join(names)}, quiet=kind == Kind.NORMALISED)
        for kind, names in named.items()
        if names
    ]
    return sum(term.log_integral for term in terms.values()), findings
