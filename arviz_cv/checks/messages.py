"""The one place where findings become notes, warnings and errors."""

import inspect
import warnings
from collections.abc import Sequence

import numpy as np

from arviz_cv.checks.findings import (
    MISSED,
    OF_THE_SAMPLER,
    UNCHECKED,
    Finding,
    Kind,
)
from arviz_cv.errors import ControlVariateWarning, OtherModelError
from arviz_cv.store.naming import as_the_user_named

_STEP = "step-size bias is not covered by the error"
_SIZES = "{mean:+.2g} in the mean and {sd:+.2g} in the sd"
_MISSED = "the sampler missed about {percent:.2g}% of the posterior, {where}"
_OUTCOMES = {
    True: "the estimates include it{but}, but the draws remain biased",
    False: "the errors are widened to cover it",
}
_SENTENCES = {
    Kind.NOT_FINITE: "not finite at some draws",
    Kind.OTHER_MODEL: "the model that was passed does not give the gradients that the trace holds, "
    "and the results are for those; leave the model out, or call add_gradients with it first",
    Kind.NOT_USED: "the model that was passed was not used, as the trace has its gradients, and it "
    "could not be compared with those",
    Kind.PARTLY_SEARCHED: "the search for missed mass left out some directions, in which the "
    "gradient fails between the draws",
    Kind.MODEL_RAISED: "the model fails at some points beyond the draws ({error}), and its density "
    "is taken to be zero there; make it work there, or bound the parameter by its prior",
    Kind.NO_POINTS: "there is no importance sample of that size, as {reason}",
    Kind.NOT_ON_POINTS: "the function was run on the draws alone, as on the importance sample "
    "{reason}",
    Kind.FEW_DRAWS: "a few draws carry its mean, so it may be further off than its error says; "
    "draw more",
    Kind.WARM_UP: "the chains still hold their warm-up; drop the first draws",
    Kind.DIVERGENCES: "{share:.1%} of the draws are divergences; reparameterise or raise "
    "target_accept",
    Kind.STUCK: "chain {chain} is stuck: {label} never moves; mend the sampling",
    Kind.R_HAT: "the chains disagree on {label} (R-hat {rhat:.2f}); run them longer or "
    "reparameterise",
    Kind.DISTORTED: "the draws fail Stein's identity, as they do when they shun a neck",
    Kind.DISAGREE: "the draws and the importance sample disagree, so the errors span "
    "both; run longer chains, and look for a second mode",
    Kind.IDENTITY: "Stein's identity fails ({where}, z = {z:.3g}), so the draws are not from the "
    "density whose gradient was given; use converged MCMC draws, and check the gradient's sign "
    "and Jacobian",
    Kind.WILD_WEIGHTS: "a few draws hold the weight (Pareto k = {k:.2f}, {effective:.0f} effective "
    "draws), so the estimates and their errors are unreliable; sample closer to the target",
    Kind.HEAVY_WEIGHTS: "the weights have a heavy tail (Pareto k = {k:.2f}), so the errors may be "
    "too small; sample from a wider distribution",
    Kind.ZERO_WEIGHTS: "some weights are zero, so the target has a wall that no field may cross; "
    "remove it by a transform",
    Kind.OTHER_VALUES: "the draws are not from the log density that was given (z = {z:.3g}); use "
    "converged draws, and check its sign, its prior and its Jacobian",
    Kind.NO_STAND_IN: "there is no gradient, and no polynomial follows the log density closely "
    "enough; draw more, or supply a gradient",
    Kind.HOLE: "there is no gradient, and the density is zero at places between the draws; "
    "reparameterise so that its support is convex",
    Kind.MODES: "the draws lie in {count} separated modes, which the log density weighs as "
    "{shares}, where the draws have {visits}; a mode that no chain found is left out",
    Kind.IMPROPER: "the prior of {names} is improper, so the evidence is only defined up to an "
    "arbitrary constant, and gives no Bayes factor; use a proper prior",
    Kind.POTENTIAL: "the model has the potentials {names}, so this is the log integral of its "
    "density as written; it is the evidence only if they are normalised likelihood terms",
    Kind.UNNORMALISED: "the density of {names} does not integrate to 1 where it is sampled, so the "
    "evidence lacks a constant; add it, such as log k! for k ordered entries",
    Kind.NOT_INTEGRATED: "it could not be shown that the density of {names} integrates to 1, "
    "so the evidence may lack a constant; check that, or use PyMC's distributions and transforms",
    Kind.NORMALISED: "the density of {names} does not integrate to 1 as PyMC has it, and the "
    "evidence is corrected for that",
    Kind.LKJ_CONSTANT: "this PyMC does not normalise the LKJ prior of {names}, so the evidence is "
    "off by a constant; compare only models with the same n and eta, or use PyMC 6",
    Kind.USER_COLUMN: "control variate {column} of {basis} does not average to zero "
    "(z = {z:.3g}); check "
    "that it is Φ·s + div Φ for a smooth field Φ",
    Kind.NO_FIELDS: "{stored}",
    Kind.CONSTANT: "constant on these draws",
    Kind.NO_VARIANCE: "its tail is so heavy that it has no variance; report quantiles",
    Kind.HEAVY_TAIL: "its tail is too heavy for an sd, or for a mean with a reliable error; report "
    "quantiles",
    Kind.WALL: "the log density has a wall or jump in {names}, so no field may move it; use a "
    "transform for bounds, or smooth the jump",
    Kind.ON_A_BOUND: "{names} is stored on a bound in {share:.0%} of the draws, so their "
    "positions are lost; use a prior with less mass so near the bound",
    Kind.CIRCULAR: "{names} is circular, so no field may move it; an angle that stays away from ±π "
    "can be given an unbounded prior instead",
    Kind.UNEXAMINED: "the model has branches, and whether its log density jumps at them was not "
    "examined; call add_gradients with the model",
    Kind.HELD_FIELDS: "{stored}",
    Kind.ORDER_HELD: "the tails are heavy, so the order was held to {order}",
    Kind.VALLEY: "no draw lies in the valley between two modes, so their weights are unknown and "
    "the error leaves them out; draw more, or use a polynomial basis",
    Kind.TRAIN_UNUSED: "train= was not used, as it lacks these values; pass them as a function of "
    "a trace",
    Kind.RECOVERED_DIVERGENCES: "{share:.1%} of the draws are divergences; this fit allows that",
    Kind.MISSED_MODE: _MISSED + ", in another mode ({outcome}); start chains there too, or use "
    "pm.sample_smc",
    Kind.MISSED_NECK: _MISSED + ", in a funnel's neck ({outcome}); {remedy} what it scales, or "
    "raise target_accept",
    Kind.MISSED_TAIL: _MISSED + " ({outcome}); draw more or raise target_accept, and if the "
    "density has a wall there, remove it by a transform",
    Kind.NOT_SEARCHED: "no search for missed mass beyond the draws: it needs the model, or a "
    "gradient function that works there",
    Kind.NOT_COMPARED: "the model was not compared with the sampler's log density, as the trace "
    "holds none",
    Kind.NO_MODEL: "the density was not examined for walls and jumps, as that needs the model",
    Kind.STORED_UNCHECKED: "{stored}",
    Kind.WRONG_SLOPE: "the model's gradient is not that of its log density (they differ by "
    "{misfit:.1g}); mend the gradient of any custom operation",
    Kind.CURL: "the function is not the gradient of any density in these coordinates, as happens "
    "when it is taken on another scale; differentiate with respect to position itself",
    Kind.OTHER_SCALE: "the gradient does not add up to the recorded log density, as happens when "
    "it is taken on another scale; differentiate with respect to position itself",
    Kind.TWO_ORDERS: "the labels of {names} are in another order than the model's, and the trace "
    "holds no log density to tell whether the draws were moved or relabelled; give the labels to "
    "the model as coords, and keep their order",
    Kind.NO_GAIN: "no correction helped on held-out draws",
    Kind.BOUNDED: "most of the error is a bound on what no draw or point could measure",
    Kind.UNADJUSTED: "{scheme} has a step-size bias that the errors do not cover; compare with a "
    "smaller step_size, or use MALA",
    Kind.STEP_BIAS: _STEP,
    Kind.STEP_BIAS_BOUND: _STEP + ": in the mean, up to about {mean:.1g}",
    Kind.STEP_BIAS_SIZE: f"{_STEP}: about {_SIZES}",
    Kind.STEP_BIAS_REMOVED: f"{_STEP}: the correction removes most of {_SIZES}",
    Kind.SMOOTHED: "it cannot be slid along a line, so its density is smoothed with a kernel, and "
    "the error leaves out the bias of that",
    Kind.FEW_LINES: "a few draws carry the density so far out, and it may be higher than its error "
    "says; draw more, or compare two models by log_evidence",
    Kind.PRIOR_POTENTIAL: "the prior is taken without the potentials {names}, which is right only "
    "if they are terms of the likelihood",
    Kind.PRIOR_IN_DOUBT: "its child {names} has an improper prior, whose integral is taken not to "
    "depend on it; give that a proper prior",
    Kind.PRIOR_SAMPLED: "its prior cannot be drawn directly, and {share:.0%} of NUTS's "
    "trajectories on it failed; check that it is proper, or compare two models by log_evidence",
    Kind.NOT_SCORED: "any data in the potentials {names} are not scored; give them as observed "
    "variables, as pm.Censored can, or pass var_name= to say that only those are meant",
    Kind.UNSETTLED: "the integral over its effects still moved by {change:.1g} on the finest "
    "lattice; check it by refitting without it",
    Kind.THINNED: "these draws were chosen by thin or "
    "resample; take errors and diagnostics from the whole run",
    Kind.NOT_FILLED: _MISSED + ", and the kept draws lack it too; pass the model, or mend the "
    "sampling",
    Kind.NOT_COMPUTED: "{count} new draws come from the importance sample, so the result leaves "
    "out {names}; a log likelihood needs the model, and predictions can be made again",
    Kind.NOT_RESAMPLED: "the new draws have no {names}; compute those from the result, or pass "
    "the model for deterministics and a log likelihood",
    Kind.DRAWN_ANEW: "{names} was sampled, but is drawn from its prior given the rest, as the "
    "posterior does not hold it under the model's labels; that is right only for new groups",
    Kind.OTHER_DRAWS: "the result leaves out {names}, which lacks some of the posterior's draws; "
    "compute it again from the result",
    Kind.MODEL_FAILS: "It cannot be evaluated at the draws ({reason}).",
    Kind.ZERO_DENSITY: "It gives some of the draws a density of zero.",
    Kind.NOT_COMPARABLE: "The trace holds no log density to compare.",
    Kind.OTHER_DENSITY: "Its log density differs from the recorded one by {gap:.1g} from draw to "
    "draw, as with another prior or other data.",
    Kind.LEFT_OUT: "Without {names}, which the posterior lacks, its log density differs from the "
    "recorded one by {gap:.1g}. If those were sampled, keep them in the trace.",
}
_STEP_BIAS = {Kind.STEP_BIAS, Kind.STEP_BIAS_BOUND, Kind.STEP_BIAS_SIZE, Kind.STEP_BIAS_REMOVED}
_ADDED = {Kind.NOT_ON_POINTS, Kind.NO_VARIANCE, Kind.HEAVY_TAIL, Kind.FEW_DRAWS, Kind.MODEL_RAISED}
_ADDED |= {Kind.NORMALISED, Kind.NOT_INTEGRATED}
_ADDED |= {
    Kind.SMOOTHED,
    Kind.FEW_LINES,
    Kind.PRIOR_POTENTIAL,
    Kind.PRIOR_IN_DOUBT,
    Kind.PRIOR_SAMPLED,
}
_ADDED |= {Kind.IMPROPER, Kind.POTENTIAL, Kind.UNNORMALISED, Kind.LKJ_CONSTANT}
"""Each says what no other note does, so none gives way to an earlier one."""
_NO_WARNING = {Kind.NOT_FINITE, Kind.CONSTANT, Kind.NO_GAIN, *_STEP_BIAS, *UNCHECKED}


def sentence(finding: Finding, entry: int = 0) -> str:
    """A finding in words, with the figures of one entry."""
    figures = {k: v[entry] if isinstance(v, np.ndarray) else v for k, v in finding.figures.items()}
    but = f", apart from those of {_some(figures['but'])}" if figures.get("but") else ""
    if finding.kind in MISSED:
        figures["outcome"] = _OUTCOMES[figures["recovered"]].format(but=but)
    text = _SENTENCES[finding.kind].format(**figures)
    if finding.kind in OF_THE_SAMPLER and figures.get("recovered"):
        text += f" (the estimates come from the importance sample and hold all the same{but})"
    return as_the_user_named(text)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def notes(findings: Sequence[Finding], count: int) -> list[str]:
    """The note of each of ``count`` entries."""
    texts = np.full(count, "", dtype=object)
    for finding in sorted(findings, key=lambda finding: finding.kind.value):
        touched = np.broadcast_to(True if finding.entries is None else finding.entries, count)
        if finding.kind in _STEP_BIAS | MISSED | _ADDED:
            for i in np.flatnonzero(touched).tolist():
                texts[i] = f"{texts[i]}; {sentence(finding, i)}".lstrip("; ")
        elif finding.kind not in UNCHECKED:
            texts[touched & (texts == "")] = sentence(finding)
    return texts.tolist()


def warning_texts(findings: Sequence[Finding]) -> list[str]:
    """The sentences of those that the user is warned of."""
    told = (f for f in findings if not (f.quiet or f.kind in _NO_WARNING))
    return list(dict.fromkeys(map(_warning, told)))


def warn(findings: Sequence[Finding]) -> None:
    """One warning for all findings, attributed to the first caller outside this package."""
    if texts := warning_texts(findings):
        level = 1
        frame = inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith("arviz_cv."):
            level = level + 1
            frame = frame.f_back
        text = f"Control variates: {'. Also, '.join(texts)}."
        warnings.warn(text, ControlVariateWarning, stacklevel=level)


def _warning(finding: Finding) -> str:
    labels = finding.figures.get("labels", [])
    return f"{_some(labels)}: {sentence(finding)}" if labels else sentence(finding)


def refusal(finding: Finding, changed: list[str], weighted: bool) -> OtherModelError:
    """For a finding that the model is another. ``changed`` names data that differ."""
    if weighted:
        return OtherModelError(
            f"The model is not the target of log_weights. {sentence(finding)} Pass the target's "
            "model, and the log of its density over the sampled one."
        )
    remedy = (
        f"The data {changed} differ from those stored in the trace. Pass the model with the data "
        "that were sampled. If pm.set_data was called since, restore the data, or call "
        "add_gradients before changing it."
        if changed
        else "Pass the model as it was when these draws were made."
    )
    return OtherModelError(
        f"The model is not the one that was sampled. {sentence(finding)} {remedy}"
    )
