"""A trace with its model at hand, for the functions that evaluate the model anew."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.checks.density import check_failures
from arviz_cv.checks.findings import OF_FIELDS, Finding
from arviz_cv.checks.missed_mass import with_outcome
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.combined import draws_at_fault, integrals_of
from arviz_cv.plan.given_model import has_gradients
from arviz_cv.plan.gradients import OptionalModel, checked_gradients, model_in_context, planned_for
from arviz_cv.plan.inputs import Inputs, read_sample
from arviz_cv.plan.options import Options
from arviz_cv.plan.pipeline import checked
from arviz_cv.plan.planner import Wishes
from arviz_cv.sample.sample import Sample
from arviz_cv.sliding.at_points import NO_WEIGHT
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.layout import Layout
from arviz_cv.store.learned import Scored
from arviz_cv.store.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from arviz_cv.sources.model import Evaluation


class Fitted(NamedTuple):
    """The model, and the draws after the checks of the main call."""

    at: "Evaluation"
    inputs: Inputs
    integrated: Integrated | None
    """If it has an importance sample that can be trusted."""
    weights: np.ndarray | None = None
    """Of the model's points, if those are that sample's."""

    @classmethod
    def of(
        cls,
        idata: Trace,
        model: OptionalModel,
        progressbar: bool,
        seed: int,
        names: Collection[Hashable] = (),
        always: bool = False,
    ) -> "Fitted":
        """What the trace holds serves, if it is this model's. A sample may be wanted ``always``.

        Of the deterministics, a new one has only those with these ``names``.
        """
        posterior = posterior_of(idata)
        model = model_in_context(model)
        if model is None:
            raise ControlVariateError(
                "There is no model, and this evaluates one away from the draws. Pass it, or call "
                "this inside its `with` block."
            )
        stats = SamplerStats.of(idata, posterior)
        gradients, at = checked_gradients(idata, posterior, stats, model, progressbar)
        scored = _stored(idata, posterior, at, always)
        if scored is None:
            wishes = Wishes([seed], None, always, derived=names)
            scored = planned_for(gradients, at, posterior, stats, progressbar, wishes)
        return cls.checked(at, posterior, stats, scored, seed)

    @classmethod
    def checked(
        cls, at: "Evaluation", posterior: xr.Dataset, stats: SamplerStats, scored: Scored, seed: int
    ) -> "Fitted":
        """For some gradients of that model."""
        inputs = checked(read_sample(posterior, stats, scored, None, Options(seed=seed)))
        found = integrals_of(inputs)
        return cls(at, inputs, found if found is not None and found.hyper is not None else None)

    def at_points(self) -> "Fitted | None":
        """With the importance sample in the place of draws that are at fault, as one chain."""
        found = self.integrated
        if found is None or found.sample is None or not draws_at_fault(self.inputs):
            return None
        layout = Layout(self.inputs.posterior)
        columns = found.columns(layout)
        weights = np.exp(found.sample.raw_log_weights - found.sample.raw_log_weights.max())
        kept = np.flatnonzero(weights > NO_WEIGHT)
        values = np.where(columns >= 0, found.sample.values[:, kept][columns].T, np.nan)
        try:
            points = self.at.points_of(layout.like_points(values))
        except KeyError:  # a free variable has been changed since
            return None
        logs, score = self.at.target(points.x)
        sound = np.isfinite(logs) & np.isfinite(score).all(1)
        at = replace(self.at, points=points.some(sound), score=score[sound])
        return self._replace(at=at, weights=weights[kept][sound] / weights[kept][sound].mean())

    def sample(self, most: int) -> tuple[Sample, np.ndarray]:
        """At most about so many draws, and their places among the model's points.

        It has gradients only if fields may move all coordinates.
        """
        count = len(self.at.points.x)
        if self.weights is not None:  # its first points are a sample of their own
            own = np.arange(min(count, most))[None]
            weights = self.weights[own] / self.weights[own].mean()
            fields = {"position": self.at.points.x[own], "gradient": self.at.score[own]}
            return Sample(fields | {"weight": weights}), own[0]
        chains = self.inputs.sample.shape[0]
        stride = max(1, min(round(count / most), count // chains // 25))
        places = np.arange(count).reshape(chains, -1)[:, ::stride]
        fields = {"position": self.at.points.x[places]}
        if self.inputs.smooth and self.at.gradient is not None and not self.inputs.stats.unadjusted:
            fields["gradient"] = self.at.score[places]
        modes = self.inputs.pilot.modes
        if modes is not None:
            fields["weight"] = modes.weights(fields["position"])[..., 0]
        return Sample(fields), places.ravel()

    def findings(self, measured: bool) -> list[Finding]:
        """On the draws, for results that were ``measured`` on the model's points or not."""
        found = [with_outcome(f, measured) for f in self.inputs.doubts if f.kind not in OF_FIELDS]
        return found + check_failures(self.at.target.failures)


def _stored(idata: Trace, posterior: xr.Dataset, at: "Evaluation", always: bool) -> Scored | None:
    """None unless the trace has this model's gradients, and all that a Plan would learn."""
    group = stored_gradients(idata, posterior)
    if group is None or "log_weight" in group or "source" not in group.coords:
        return None
    found = Scored.stored(idata, group, posterior)
    plan = found.learned.plan
    if plan is None or (always and plan.is_easy) or not has_gradients(at, group):
        return None
    return found
