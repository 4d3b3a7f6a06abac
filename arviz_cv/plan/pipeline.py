"""The path that every estimate takes.

`prepare` reads the trace, gets its gradients and checks the draws. `correct` chooses bases for
some targets, fits them, estimates, and labels the results. Neither changes the trace.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.checks import messages
from arviz_cv.checks.basis import check_basis, check_user_columns, held_order
from arviz_cv.checks.density import check_density_columns
from arviz_cv.checks.findings import MISSED, Effect, Finding, Kind, having
from arviz_cv.checks.identity import stein_test
from arviz_cv.checks.missed_mass import by_outcome
from arviz_cv.checks.mixing import check_mixing
from arviz_cv.checks.points import check_points
from arviz_cv.checks.sampler import check_sampler, divergent_share
from arviz_cv.checks.weights import check_weights
from arviz_cv.errors import ControlVariateError
from arviz_cv.importance.functions import PointValues
from arviz_cv.mass.missed import Unseen
from arviz_cv.plan.combined import combined_moments, matched
from arviz_cv.plan.given_model import beside_stored
from arviz_cv.plan.gradients import (
    OptionalModel,
    model_in_context,
    new_gradients,
    recorded_gradients,
    require_a_model,
)
from arviz_cv.plan.inputs import Inputs, read_sample
from arviz_cv.plan.methods import estimators_for
from arviz_cv.plan.missed import cut_short, find_missed
from arviz_cv.plan.modes import with_modes
from arviz_cv.plan.options import Options
from arviz_cv.plan.planner import Wishes
from arviz_cv.plan.tails import Tails
from arviz_cv.plan.weights import target_gradients
from arviz_cv.sample.budget import floored
from arviz_cv.sample.sample import Sample
from arviz_cv.sample.strides import pilot_stride
from arviz_cv.sample.transitions import Scheme
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.polynomial import Polynomial
from arviz_cv.stein.fitting.estimate import Estimate, estimate
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.stein.variance.windows import LagWindow
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import require_finite, stored_gradients
from arviz_cv.store.importance_groups import StoredIntegrals
from arviz_cv.store.layout import Layout
from arviz_cv.store.learned import Scored
from arviz_cv.store.result_groups import DRAWS, MODEL
from arviz_cv.store.sampler_stats import SamplerStats

FEWEST_FOR_THREADS = 200_000
"""On fewer stored numbers, BLAS threads only get in each other's way."""
PILOT_POINTS = 1024
"""Enough to find what the sampler missed, and to shape the proposal of a larger sample."""


class Results(NamedTuple):
    """An estimate for labelled entries, with all that was found."""

    layout: Layout
    estimate: Estimate
    findings: list[Finding]

    @property
    def rows(self) -> pd.DataFrame:
        """A row for each entry."""
        basis = self.estimate.basis
        labels = self.layout.labels
        texts = {"basis": list(map(str, basis)), "note": messages.notes(self.findings, len(labels))}
        bandwidth = {"bandwidth": [candidate.bandwidth for candidate in basis]}
        texts["source"] = [DRAWS if candidate.of_draws else MODEL for candidate in basis]
        return pd.DataFrame(self.estimate.table | texts | bandwidth, index=labels)


def prepare(
    idata: Trace,
    model: OptionalModel,
    options: Options,
    progressbar: bool,
    log_weights: Any = None,
    whole: bool = False,
) -> Inputs:
    """Read the trace, get its gradients, and check the draws.

    ``log_weights=True`` stands for those that the gradients were stored with. If ``whole`` points
    are needed, a model at hand gets an importance sample whether or not the means need one.
    """
    posterior = posterior_of(idata)
    require_a_model(model)
    stats = SamplerStats.of(idata, posterior)
    needs = options.plan.needs
    if log_weights is not None and "noise" in needs:
        raise ControlVariateError(
            "Martingale control variates do not have mean zero under log_weights. "
            'Use method="esvm".'
        )
    noise = stats.transitions(options.seed) if "noise" in needs else None
    if {"gradient", "noise"} <= needs and stats.unadjusted:
        raise ControlVariateError(
            f"{stats.unadjusted.name} does not sample the posterior exactly, so Stein and "
            'martingale control variates would disagree. Use method="martingale" or "esvm".'
        )
    scored, findings, kept = _gradients(
        idata, posterior, stats, model, options, progressbar, log_weights, whole
    )
    bare = scored is not None and "gradient" not in scored.gradients
    if bare and "gradient" in needs and "log_density" not in needs:
        raise ControlVariateError(
            "There is no gradient, which that method or basis needs. Supply one, or keep the "
            "defaults, which use the values of the log density."
        )
    inputs = checked(read_sample(posterior, stats, scored, noise, options))
    findings = inputs.findings + findings + check_points(inputs.learned, options.importance_points)
    return replace(inputs, findings=findings, progressbar=progressbar, stored=kept)


def _gradients(
    idata: Trace,
    posterior: xr.Dataset,
    stats: SamplerStats,
    model: OptionalModel,
    options: Options,
    progressbar: bool,
    log_weights: Any,
    whole: bool,
) -> tuple[Scored | None, list[Finding], bool]:
    """With what was found of a model that was not needed, and whether they are the trace's own."""
    group = stored_gradients(idata, posterior)
    stored = None if group is None else Scored.stored(idata, group, posterior)
    if log_weights is not None and log_weights is not True:
        return (
            target_gradients(idata, posterior, stored, model, log_weights, progressbar),
            [],
            False,
        )
    wishes = Wishes([options.seed], options.importance_points)
    if whole and wishes.points is None and not (stored and stored.learned.has_points):
        wishes = wishes._replace(points=PILOT_POINTS, pilot=True)
    if stored is not None and (log_weights or "log_weight" not in stored.gradients):
        renewed = _is_wanting(stored, posterior, model_in_context(model), wishes.points)
        other = beside_stored(
            idata, posterior, group, model_in_context(model) if renewed else model
        )
        if other or not renewed:
            return stored, other if model is not None else [], True
    if "gradient" in options.plan.needs:
        return new_gradients(idata, posterior, model, progressbar, wishes), [], False
    if stats.has_gradient and not stats.piecewise:
        return recorded_gradients(posterior, stats), [], False
    return None, [], stored is None


def _is_wanting(
    stored: Scored, posterior: xr.Dataset, model: OptionalModel, points: int | None
) -> bool:
    """Whether a model at hand could add to them: other points, or a later deterministic."""
    if model is None or "log_weight" in stored.gradients:
        return False
    plan = stored.learned.plan
    if points and (plan is None or plan.points != points):
        return True
    integrated = stored.learned.integrated
    if not isinstance(integrated, StoredIntegrals):
        return False
    from arviz_cv.model.variables import require_model

    names = {variable.name for variable in require_model(model)[0].deterministics}
    return any(name in posterior and name not in integrated.offered for name in names)


def checked(inputs: Inputs) -> Inputs:
    """Checked within separated modes, unless there are none or the draws fail even so."""
    weighed = with_modes(inputs)
    if weighed is not inputs and not (weighed := check(weighed)).plain:
        return weighed
    return check(inputs)


def check(inputs: Inputs) -> Inputs:
    """Add what the checks of the draws find. The first reason to correct nothing is enough."""
    missed, unseen = find_missed(inputs)
    if inputs.plain:
        return replace(inputs, findings=inputs.findings + missed, unseen=unseen)
    pilot = inputs.pilot
    stats = inputs.stats
    labels = inputs.labels
    options = inputs.options
    position = pilot.sample.fields["position"]
    gradient = pilot.sample.fields.get("gradient")
    weight = pilot.sample.fields.get("weight") if inputs.log_weights else None
    time = max(pilot.correlation_time / pilot_stride(inputs.sample), 1.0)
    test = None
    if gradient is not None:
        require_finite(position, gradient, labels)
        gradient = np.asarray(gradient, dtype=float)
        test = stein_test(position, gradient, time, cut_short(inputs, unseen), weight)
    exact = None if Scheme.SGLD in stats.schemes else gradient
    findings = check_sampler(stats.data, exact, inputs.can_recover)
    if inputs.gradients is not None and inputs.log_weights:
        findings += check_weights(inputs.gradients["log_weight"].values)
    if not having(Effect.PLAIN, findings):
        within = position if pilot.modes is None else pilot.modes.standardised(position)
        findings += check_mixing(within, labels, inputs.posterior.get_index("chain"))
    if gradient is None and "gradient" in options.plan.needs and not having(Effect.PLAIN, findings):
        findings += check_density_columns(pilot, time)
    # A neck that the importance sample have found explains why the identity fails on its draws.
    neck = any(
        finding.kind == Kind.MISSED_NECK and finding.figures["covered"] for finding in missed
    )
    if test and not (having(Effect.PLAIN, findings) or stats.unadjusted):
        failed = test.findings(labels)
        if failed and neck and inputs.gradients is not None and inputs.gradients.attrs["sampled"]:
            failed = [Finding(Kind.DISTORTED, Effect.PLAIN)]
        findings += failed or check_user_columns(options.basis, pilot, time)
    kinds = {finding.kind for finding in findings}
    if kinds & {Kind.WARM_UP, Kind.IDENTITY}:  # the draws are from another law; a gap means nothing
        missed = []
        unseen = Unseen()
    if Kind.RECOVERED_DIVERGENCES in kinds:
        unseen = unseen._replace(divergent=divergent_share(stats.data))
    order = held_order(options.basis, pilot)
    findings = findings + missed + inputs.findings + check_basis(options.basis, pilot, order)
    if order is not None:
        estimators_for(options.plan, Problem(pilot))  # a request that is too large is refused
        options = replace(options, basis=Polynomial(order))
    return replace(inputs, options=options, findings=findings, unseen=unseen, test=test)


def correct(
    inputs: Inputs,
    layout: Layout,
    keep: bool,
    given: xr.Dataset | None = None,
    at_points: PointValues | None = None,
) -> Results:
    """Means and standard deviations.

    ``given`` holds the targets on the training trace, and ``at_points`` on the importance sample.
    """
    values = layout.flat()
    trained = inputs.training_values(layout, given)
    found = matched(inputs, layout, at_points)
    tails = Tails.of(inputs, layout, values, found)
    wanted = ~(tails.no_sd | tails.rare | (found.sufficient if found else False))
    accuracy = Accuracy(layout.epsilon, np.where(wanted, 0, np.inf))
    result = fit(inputs, {"values": values}, {"values": trained}, accuracy, keep=keep)
    more = [_step_bias(inputs, values, accuracy, result)] if inputs.stats.unadjusted else []
    result = tails.widened(inputs, result)
    if found:
        allowed = (~tails.no_sd | found.has_mean) & ~tails.steps
        result, more = combined_moments(inputs, found, result, values, allowed)
    result, rare = tails.told(layout, result)
    return label(inputs, layout, result, rare + more)


def fit(
    inputs: Inputs, fields: Mapping[str, Any], trained: Mapping[str, Any], own: Accuracy, **how: Any
) -> Estimate:
    """Choose bases for the ``values`` among ``fields``, and estimate. A ``source`` marks events."""
    options = inputs.options
    seen = (inputs.train or inputs).pilot
    sample = inputs.holding(**fields)
    seen = seen if inputs.pilot.modes or not seen.modes else replace(seen, modes=None)
    short = inputs.unseen.shortfall(sample)
    lacking = short is not None and (short.strict or short.share * inputs.pilot.sample.size > 1)
    estimators = (
        []
        if inputs.plain or np.isinf(own.bias).all()
        else estimators_for(options.plan, Problem(seen, "source" in fields, lacking))
    )
    window = LagWindow(options.window, options.bandwidths(seen), inputs.pilot.correlation_time)
    limits = np.maximum(own.epsilon, inputs.epsilon), np.hypot(own.bias, inputs.bias)
    accuracy = Accuracy(*limits, short)
    train = inputs.train.holding(**trained) if inputs.train else None
    alone = not sample.in_memory or sample.fields["position"].size < FEWEST_FOR_THREADS
    with (
        one_blas_thread() if alone else nullcontext(),
        progress("Control variates", 1.0, inputs.progressbar, delay=1.0) as advance,
    ):
        result = estimate(sample, estimators, window, accuracy, train=train, advance=advance, **how)
    return result if inputs.pilot.modes is None else _beside_unweighted(result, sample, accuracy)


def _beside_unweighted(result: Estimate, sample: Sample, accuracy: Accuracy) -> Estimate:
    """The weights of modes are part of the correction, so the plain mean has none."""
    plain = estimate(sample.only("position", "values"), [], LagWindow(), accuracy, keep=False).table
    table = result.table | {name: plain[name] for name in ("plain_mean", "plain_mcse_mean")}
    table["mcse_mean"], vrf = floored(table["mcse_mean"], plain["mcse_mean"])
    with np.errstate(invalid="ignore", divide="ignore"):
        table["ess_mean"] = (table["sd"] / table["mcse_mean"]) ** 2
    return replace(result, table=table | {"vrf": np.where(result.finite, np.fmax(vrf, 1), np.nan)})


def label(inputs: Inputs, layout: Layout, result: Estimate, more: list[Finding]) -> Results:
    """Say which entries each finding touches, and why the others stayed plain."""
    held = ~result.corrected | np.isin(layout.names, inputs.held)
    varies = result.finite & (~result.constant | (result.missed > 0))
    found = by_outcome(inputs.findings, result.holds, result.covered, varies, layout.names)
    missed = any(finding.kind in MISSED for finding in found)  # whose own note says so
    findings = [
        *(replace(f, entries=held) if f.kind == Kind.HELD_FIELDS else f for f in found),
        Finding(Kind.NOT_FINITE, Effect.PLAIN, entries=~result.finite),
        Finding(Kind.CONSTANT, Effect.PLAIN, entries=result.constant),
        Finding(Kind.NO_GAIN, Effect.PLAIN, entries=~result.corrected),
        Finding(Kind.BOUNDED, Effect.NOTE, entries=result.bounded & (not missed), quiet=True),
        *more,
    ]
    scheme = inputs.stats.unadjusted
    if scheme and scheme != Scheme.EULER:
        none = np.zeros_like(held)
        findings.append(Finding(Kind.UNADJUSTED, Effect.NOTE, {"scheme": scheme.name}, none))
    return Results(layout, result, findings)


def _step_bias(inputs: Inputs, values: Any, accuracy: Accuracy, result: Estimate) -> Finding:
    """The bias is about what separates the chain's own law from the estimate by Stein's method."""
    own = "gradient" not in inputs.options.plan.needs
    stats = inputs.stats
    table = result.table
    if inputs.plain or inputs.gradients is None or inputs.log_weights or not stats.has_gradient:
        return Finding(Kind.STEP_BIAS, Effect.NOTE)
    try:
        noise, options = (None, Options()) if own else (stats.transitions(0), Options("martingale"))
        scored = Scored(inputs.gradients, inputs.learned)
        other = check(read_sample(inputs.posterior, stats, scored, noise, options))
    except ControlVariateError:  # thinned, or from minibatches: the plain mean has to serve
        gap = np.abs(table["plain_mean"] - table["mean"]) + 2 * table["plain_mcse_mean"]
        return Finding(Kind.STEP_BIAS_BOUND, Effect.NOTE, {"mean": gap})
    if other.plain:
        return Finding(Kind.STEP_BIAS, Effect.NOTE)
    theirs = fit(other, {"values": values}, {}, accuracy, keep=False).table
    gaps = {name: (table[name] - theirs[name]) * (1 if own else -1) for name in ("mean", "sd")}
    return Finding(Kind.STEP_BIAS_SIZE if own else Kind.STEP_BIAS_REMOVED, Effect.NOTE, gaps)
