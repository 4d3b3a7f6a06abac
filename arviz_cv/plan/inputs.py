"""What the pipeline holds of a trace: arrays, options and findings, but no target yet."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import UNCHECKED, Effect, Finding, Kind, having
from arviz_cv.checks.identity import SteinTest
from arviz_cv.checks.messages import sentence
from arviz_cv.checks.missed_mass import stored_share
from arviz_cv.conditional.approximations import FEWEST_DRAWS
from arviz_cv.errors import ControlVariateError
from arviz_cv.mass.missed import Unseen, on_points
from arviz_cv.plan.options import Options
from arviz_cv.sample.precision import precision
from arviz_cv.sample.sample import Sample
from arviz_cv.sample.strides import thin
from arviz_cv.stein.pilot import Pilot
from arviz_cv.store.gradient_group import PARAMETER, provenance, usable_coordinates
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import blockwise, is_lazy, make_sample
from arviz_cv.store.learned import Learned, Scored
from arviz_cv.store.sampler_stats import SamplerStats

NOTHING_UNSEEN = Unseen()
MOST_COVARIATES = 4
"""Each coordinate that enters the fields but may not move multiplies the control variates."""


@dataclass(frozen=True)
class Inputs:
    """Everything about a trace that does not depend on the targets."""

    posterior: xr.Dataset
    stats: SamplerStats
    gradients: xr.Dataset | None
    options: Options
    sample: Sample
    pilot: Pilot
    labels: list[str]
    """Of the coordinates that a field may move."""
    findings: list[Finding]
    epsilon: float
    """The precision of what the control variates are made from."""
    bias: float
    """A bound on the bias of any correction, in standard deviations."""
    learned: Learned
    unseen: Unseen = NOTHING_UNSEEN
    test: SteinTest | None = None
    train: "Inputs | None" = None
    stored: bool = False
    """Whether the trace holds these gradients already."""
    progressbar: bool = False

    @property
    def plain(self) -> bool:
        """Whether nothing may be corrected."""
        return bool(having(Effect.PLAIN, self.findings))

    @property
    def doubts(self) -> list[Finding]:
        """The findings, and that of a step-size bias."""
        if scheme := self.stats.unadjusted:
            return [Finding(Kind.UNADJUSTED, Effect.NOTE, {"scheme": scheme.name}), *self.findings]
        return self.findings

    @property
    def held(self) -> list[str]:
        """The variables with a coordinate that no field may move."""
        if self.gradients is None or "source" not in self.gradients.coords:
            return []
        return list(self.gradients["source"].values[~usable_coordinates(self.gradients)])

    @property
    def settings(self) -> dict[str, Any]:
        """The attrs of every result."""
        return provenance() | {
            "method": self.options.method,
            "settings": self.options.to_json(),
            "fit": "cross-fitted" if self.train is None else "training trace",
            "weighted": int("weight" in self.sample.fields and self.pilot.modes is None),
            "log_weights": int(self.log_weights),
            "chains": self.sample.shape[0],
            "draws": self.sample.shape[1],
        }

    @property
    def verdicts(self) -> dict[str, Any]:
        """The attrs that say what mass was missed, and which checks could not run."""
        unchecked = [sentence(finding) for finding in self.findings if finding.kind in UNCHECKED]
        return stored_share(self.findings) | {"unchecked": json.dumps(unchecked)}

    @property
    def stats_attrs(self) -> dict[str, Any]:
        """The attrs of a table of means."""
        test = {"stein_test": self.test.to_json(self.labels)} if self.test else {}
        return self.settings | self.verdicts | test

    @property
    def smooth(self) -> bool:
        """Whether it has gradients, and fields may move all their coordinates."""
        limited = self.plain or having(Effect.FEWER_FIELDS, self.findings)
        return self.gradients is not None and not limited

    @property
    def log_weights(self) -> bool:
        """Whether the results are for the target of importance weights."""
        return self.gradients is not None and "log_weight" in self.gradients

    @property
    def suits_approximations(self) -> bool:
        """Whether the draws are as the approximations assume: unweighted, and in one mode."""
        return "gradient" in self.sample.fields and not (self.log_weights or self.pilot.modes)

    @property
    def can_recover(self) -> bool:
        """Whether an interpolated normal will be among the bases."""
        enough = (
            self.sample.size >= FEWEST_DRAWS / 2 and "approximations" in self.options.plan.needs
        )
        return (
            enough
            and self.learned.interpolated is not None
            and self.smooth
            and self.suits_approximations
        )

    def approximated(self, source: "Inputs", *others: "Inputs") -> "Inputs":
        """With the curvature, and the draws in the coordinates of the interpolated normal.

        Those are the ``source``'s, the trace that is fitted on. ``others`` get the same fields.
        """
        traces = self, source, *others
        groups = [
            i.gradients for i in traces if i.gradients and i.smooth and i.suits_approximations
        ]
        enough = source.sample.size >= FEWEST_DRAWS / 2
        if len(groups) < len(traces) or not (
            enough and "approximations" in self.options.plan.needs
        ):
            return self
        x = self.sample.fields["position"]
        s = self.sample.fields["gradient"]
        fields = {}
        interpolated = source.learned.interpolated
        if interpolated is not None:
            lazy = is_lazy(x) or is_lazy(s)
            both = blockwise(interpolated, [x, s], 2 * x.shape[2]) if lazy else interpolated(x, s)
            fields = {"normal": both[..., : x.shape[2]], "normal_score": both[..., x.shape[2] :]}
        if all("curvature" in group for group in groups):
            fields["curvature"] = groups[0]["curvature"].data
        if not fields:
            return self
        sample = self.holding(**fields)
        tails = (source, *others)[-1].unseen.tails
        lacking = None if interpolated is None else on_points(tails, interpolated)
        pilot = replace(self.pilot, sample=thin(sample), interpolated=interpolated, lacking=lacking)
        return replace(self, sample=sample, pilot=pilot)

    def holding(self, **fields: Any) -> Sample:
        """The sample, with targets added."""
        return make_sample({**self.sample.fields, **fields}, self.sample.constants)

    def training_values(self, layout: Layout, given: xr.Dataset | None = None) -> Any:
        """Some entries on the training trace, if there is one."""
        if self.train is None:
            return None
        data = self.train.posterior if given is None else given
        try:
            indexes = layout.data.drop_dims(["chain", "draw"]).indexes
            wanted = {dim: labels for dim, labels in indexes.items() if dim in layout.data.dims}
            data = data[list(layout.data.data_vars)].sel(wanted)
            data = xr.Dataset({n: data[n].transpose(*v.dims) for n, v, _ in layout})
        except (KeyError, ValueError) as error:
            raise ControlVariateError(
                f"The training trace lacks some of {list(layout.data.data_vars)} or their labels. "
                "Sample it from the same model; for expectation, pass values as a function of a "
                "trace."
            ) from error
        return Layout(data).flat()


def read_sample(
    posterior: xr.Dataset,
    stats: SamplerStats,
    scored: Scored | None,
    noise: Sample | None,
    options: Options,
) -> Inputs:
    """The arrays that the method needs, with the findings that the gradients were stored with."""
    gradients, learned = scored or (None, Learned())
    fields = dict(noise.fields if noise else {})
    facts = {}
    if gradients is None or "gradient" not in options.plan.needs:
        labels = [f"position[{i}]" for i in range(fields["position"].shape[2])]
    else:
        moving, labels = _stein_fields(gradients, posterior)
        fields = fields | moving
        facts = gradients.attrs
    if stats.weights is not None:
        fields["weight"] = stats.weights
    if gradients is not None and "log_weight" in gradients:
        logs = np.asarray(gradients["log_weight"].values)
        weights = np.exp(logs - logs.max()) * fields.get("weight", 1.0)
        fields["weight"] = weights / float(weights.mean())
    found = []
    stored = {"stored": facts.get("doubt")}
    if stored["stored"] and labels and not noise:
        found = [Finding(Kind.HELD_FIELDS, Effect.FEWER_FIELDS, stored)]
    elif stored["stored"]:
        found = [Finding(Kind.NO_FIELDS, Effect.PLAIN, stored)]
    for text in json.loads(facts.get("unchecked", "[]")):
        found.append(Finding(Kind.STORED_UNCHECKED, Effect.NOTE, {"stored": text}))
    sample = make_sample(fields, noise.constants if noise else {})
    epsilon = max(facts.get("epsilon", 0), precision(stats["position"].dtype if noise else float))
    pilot = Pilot.of(sample, options.seed)
    bias = facts.get("bias", 0.0)
    own = sample, pilot, labels, found, epsilon, bias, learned
    return Inputs(posterior, stats, gradients, options, *own)


def _stein_fields(gradients: xr.Dataset, posterior: xr.Dataset) -> tuple[dict[str, Any], list[str]]:
    """The usable coordinates, and as covariates the others if they are few."""
    x = gradients["position"].data
    usable = usable_coordinates(gradients)
    labels = [str(label) for label in gradients[PARAMETER].values[usable]]
    if "gradient" not in gradients:
        return {"position": x, "log_density": gradients["log_density"].data}, labels
    s = gradients["gradient"].data
    names = [n for n in json.loads(gradients.attrs.get("discrete", "[]")) if n in posterior]
    held = [Layout(posterior[[name]]).flat() for name in names]
    if usable.any() and not usable.all():
        held.append(x[..., ~usable])
        x = x[..., usable]
        s = s[..., usable]
    fields = {"position": x, "gradient": s}
    held.sort(key=lambda part: part.shape[2])
    fitting = np.cumsum([part.shape[2] for part in held]) <= MOST_COVARIATES
    if fitting.any():
        fields["covariates"] = np.concatenate(held[: fitting.sum()], axis=2)
    return fields, labels
