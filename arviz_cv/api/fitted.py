"""A trace with its model at hand, for the functions that evaluate the model anew."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from arviz_cv.api.given_model import has_gradients
from arviz_cv.api.gradients import OptionalModel, model_gradients, model_in_context
from arviz_cv.api.inputs import Inputs, read_sample
from arviz_cv.api.measured import points_hold
from arviz_cv.api.pipeline import checked
from arviz_cv.checks.density import check_failures
from arviz_cv.checks.findings import OF_FIELDS, Finding
from arviz_cv.checks.missed_mass import with_outcome
from arviz_cv.core.draws.sample import Sample
from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.integration.measure import Outcome
from arviz_cv.core.options import Options
from arviz_cv.traces.container import Trace
from arviz_cv.traces.draws import posterior_of
from arviz_cv.traces.gradient_group import stored_gradients
from arviz_cv.traces.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from arviz_cv.sources.model import Evaluation


class Fitted(NamedTuple):
    """The model, and the draws after the checks of the main call."""

    at: "Evaluation"
    inputs: Inputs
    outcome: Outcome | None
    """With the model's own points, if those can be trusted."""

    @classmethod
    def of(
        cls, idata: Trace, model: OptionalModel, progressbar: bool, seed: int, points: bool = True
    ) -> "Fitted":
        """If no ``points`` are needed, what an earlier call stored serves the checks."""
        posterior = posterior_of(idata)
        model = model_in_context(model)
        if model is None:
            raise ControlVariateError(
                "There is no model, and this evaluates one away from the draws. Pass it, or call "
                "this inside its `with` block."
            )
        stats = SamplerStats.of(idata, posterior)
        stored = None if points else stored_gradients(idata, posterior)
        if stored is not None and ("log_weight" in stored or "source" not in stored.coords):
            stored = None  # they are not this model's
        made = partial(model_gradients, idata, posterior, stats, model, progressbar, seed=seed)
        (gradients, _, outcome), at = made(survey=stored is None)
        if stored is not None and not has_gradients(at, stored):
            (gradients, _, outcome), at = made()
            stored = None
        gradients = gradients if stored is None else stored
        inputs = checked(read_sample(posterior, stats, gradients, None, Options(seed=seed)))
        trusted = outcome is not None and outcome.points is not None and points_hold(inputs)
        return cls(at, inputs, outcome if trusted else None)

    def sample(self, most: int) -> tuple[Sample, np.ndarray]:
        """At most about so many draws, and their places among the model's points.

        It has gradients only if fields may move all coordinates.
        """
        chains = self.inputs.sample.shape[0]
        count = len(self.at.points.x)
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
