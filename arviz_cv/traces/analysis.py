"""A trace made ready for any targets: what the basis needs, and what the checks found."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.bases.custom import Basis
from arviz_cv.core.bases.kernel import Kernel
from arviz_cv.core.bases.polynomial import Polynomial
from arviz_cv.core.bases.rbf import RBF
from arviz_cv.core.checks.gaps import has_gap
from arviz_cv.core.checks.identity import SteinTest, stein_test
from arviz_cv.core.checks.tails import safe_order
from arviz_cv.core.errors import ControlVariateError, require_choice
from arviz_cv.core.options import Options, parse_basis
from arviz_cv.core.plan import Plan
from arviz_cv.core.problem import pilot_stride
from arviz_cv.core.recipes import make_plan
from arviz_cv.core.sample import Sample
from arviz_cv.core.space import Space
from arviz_cv.core.transitions import Scheme
from arviz_cv.core.windows import check_window
from arviz_cv.traces.container import Trace
from arviz_cv.traces.doubts import basis_doubt, identity_doubt, mixing_doubt, sampler_doubt
from arviz_cv.traces.draws import posterior_of, sampler_stats
from arviz_cv.traces.gradient_group import PARAMETER, require_finite, stored_gradients
from arviz_cv.traces.gradients import gradients_for, recorded_gradients
from arviz_cv.traces.layout import Layout, precision
from arviz_cv.traces.lazy import make_sample
from arviz_cv.traces.record import Record

MOST_COVARIATES = 4


@dataclass(frozen=True)
class Analysis:
    """Everything about a trace that does not depend on the targets."""

    posterior: xr.Dataset
    record: Record
    options: Options
    gradients: xr.Dataset | None
    sample: Sample
    space: Space
    labels: list[str]
    """Of the coordinates that a field may move."""
    progressbar: bool
    veto: str = ""
    """Why nothing may be corrected."""
    caveat: str = ""
    """What limits the correction of every entry."""
    stein: SteinTest | None = None
    train: "Analysis | None" = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    """The attrs of the gradients, where the method rests on them."""

    def plan(self, thresholds: bool = False) -> Plan:
        """What to try. With a veto that is nothing."""
        if self.veto:
            return Plan(self.space.correlation_time)
        plan = make_plan(self.options, (self.train or self).space, thresholds)
        return replace(plan, correlation_time=self.space.correlation_time)

    @property
    def epsilon(self) -> float:
        """The precision of what the columns are made from."""
        stored = self.record.stats["position"].dtype if self.options.uses_noise else float
        return max(float(self.facts.get("epsilon", 0)), precision(stored))

    @property
    def walled(self) -> set[str]:
        """The variables with a coordinate that no field may move."""
        if self.gradients is None or "source" not in self.gradients.coords:
            return set()
        return set(self.gradients["source"].values[~self.gradients["usable"].values.astype(bool)])

    def holding(self, **fields: Any) -> Sample:
        """The sample, with targets added."""
        return make_sample({**self.sample.fields, **fields}, self.sample.constants)


def analyse(
    idata: Trace,
    model: Any = None,
    *,
    method: str = "esvm",
    basis: Any = "auto",
    window: str = "auto",
    bandwidth: int | str = "auto",
    train: Trace | None = None,
    progressbar: bool = True,
    random_seed: Any = None,
) -> Analysis:
    """Check the options, then read and examine the trace and any training trace."""
    chosen = parse_basis(method, basis)
    check_window(window, bandwidth, posterior_of(idata if train is None else train).sizes["draw"])
    options = Options(method, chosen, window, bandwidth, seed_from(random_seed))
    analysis = examine(idata, model, options, progressbar)
    if train is None:
        return analysis
    if train is idata:
        raise ControlVariateError(
            "train is the trace itself, which would understate the errors. Pass an independent "
            "run, or leave train out to cross-fit."
        )
    other = examine(train, model, options, progressbar)
    shapes = [
        {k: v.shape[2:] for k, v in a.sample.fields.items() if k != "weight"}
        for a in (analysis, other)
    ]
    if shapes[0] != shapes[1] and not analysis.veto:
        raise ControlVariateError(
            f"The training trace has {shapes[1]} where the trace has {shapes[0]}. Sample both "
            "from the same model in the same way."
        )
    return replace(analysis, train=other)


def analyse_with(idata: Trace, options: Mapping[str, Any]) -> Analysis:
    """`analyse` for functions that take the options of `add_control_variates` by name."""
    known = ["model", *analyse.__kwdefaults__]  # type: ignore[misc]
    for name in options:
        require_choice("option", name, [*known, "inplace"])
    return analyse(idata, **{name: options[name] for name in known if name in options})


def seed_from(random_seed: Any) -> int:
    """A whole number from a seed or a generator. None gives the same result on every call."""
    try:
        return 0 if random_seed is None else int(np.random.default_rng(random_seed).integers(2**31))
    except (TypeError, ValueError) as error:
        raise ControlVariateError(
            f"random_seed is {random_seed!r}. Pass a whole number from 0, or a NumPy Generator."
        ) from error


def examine(idata: Trace, model: Any, options: Options, progressbar: bool) -> Analysis:
    """Read what the method needs from one trace, and run the checks of the draws."""
    posterior = posterior_of(idata)
    record = Record(sampler_stats(idata, posterior))
    noise = record.transitions(options.seed) if options.uses_noise else Sample({})
    if options.method == "combined" and record.unadjusted:
        raise ControlVariateError(
            f"{record.unadjusted.name} does not sample the posterior exactly, so Stein and "
            'martingale columns would disagree. Use method="martingale" or "esvm".'
        )
    fields, facts = dict(noise.fields), {}
    if options.method == "martingale":
        gradients = stored_gradients(idata, posterior)
        if gradients is None and record.has_gradient and not record.piecewise:
            gradients = recorded_gradients(posterior, record)
        labels = [f"position[{i}]" for i in range(fields["position"].shape[2])]
    else:
        gradients = gradients_for(idata, posterior, record, model, progressbar)
        moving, labels = _stein_fields(gradients, posterior)
        fields, facts = fields | moving, gradients.attrs
        if options.uses_noise and facts.get("doubt"):
            labels = []
    if record.weights is not None:
        fields["weight"] = record.weights
    sample = make_sample(fields, noise.constants)
    space = Space.of(sample, options.seed)
    analysis = Analysis(
        posterior, record, options, gradients, sample, space, labels, progressbar, facts=facts
    )
    return _checked(analysis) if labels else replace(analysis, veto=facts["doubt"])


def _stein_fields(gradients: xr.Dataset, posterior: xr.Dataset) -> tuple[dict[str, Any], list[str]]:
    """The usable coordinates, and as covariates the others if they are few."""
    x, s = gradients["position"].data, gradients["gradient"].data
    labels = np.array([str(label) for label in gradients[PARAMETER].values])
    usable = np.ones(len(labels), dtype=bool)
    if "usable" in gradients.coords:
        usable = gradients["usable"].values.astype(bool)
    names = [n for n in json.loads(gradients.attrs.get("discrete", "[]")) if n in posterior]
    held = [Layout(posterior[[name]]).flat() for name in names]
    if usable.any() and not usable.all():
        held.append(x[..., ~usable])
        x, s = x[..., usable], s[..., usable]
    fields = {"position": x, "gradient": s}
    held.sort(key=lambda part: part.shape[2])
    fitting = np.cumsum([part.shape[2] for part in held]) <= MOST_COVARIATES
    if fitting.any():
        fields["covariates"] = np.concatenate(held[: fitting.sum()], axis=2)
    return fields, labels[usable].tolist()


def _checked(analysis: Analysis) -> Analysis:
    space, record, labels = analysis.space, analysis.record, analysis.labels
    position, gradient = space.pilot.fields["position"], space.pilot.fields.get("gradient")
    options, stein = analysis.options, None
    time = max(space.correlation_time / pilot_stride(*analysis.sample.shape), 1.0)
    if gradient is not None:
        require_finite(position, gradient, labels)
        gradient = np.asarray(gradient, dtype=float)
        stein = stein_test(position, gradient, time)
    noisy = Scheme.SGLD in record.schemes
    veto = sampler_doubt(record.stats, None if noisy else gradient) or mixing_doubt(
        position, labels
    )
    if not veto and stein and not record.unadjusted:
        veto = identity_doubt(stein, labels)
        if not veto and isinstance(options.basis, Basis):
            veto = basis_doubt(options.basis, space, time)

    caveat = ""
    if isinstance(options.basis, Polynomial):
        make_plan(options, space)  # a request that is too large is refused as it was made
        if (order := safe_order(position, lenient=True)) < min(options.basis.order, 4):
            caveat = f"the tails are heavy, so the order was held to {order}"
            options = replace(options, basis=Polynomial(order))
    if isinstance(options.basis, RBF | Kernel) and has_gap(space.rows):
        caveat = (
            "no draw lies in the valley between two modes, so their weights are unknown and "
            "the error leaves them out; draw more, or use a polynomial basis"
        )
    return replace(analysis, options=options, veto=veto or "", caveat=caveat, stein=stein)
