"""The best weighted points that a trace has of its posterior, for a model that may be another."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.importance.sample import COUNTING_FOR_A_VARIATE, ImportanceSample
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.combined import integrals_of
from arviz_cv.plan.given_model import at_a_few_draws
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.whole_points import stored_points, whole_points
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import thin
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from arviz_cv.model.predictive import Values


@dataclass(frozen=True)
class PosteriorPoints:
    """The values of its samples are the posterior's entries."""

    idata: Trace
    model: Any
    """As the user gave it."""
    posterior: xr.Dataset
    inputs: Inputs | None
    """None if there is no gradient of the model that was sampled."""

    @classmethod
    def of(cls, idata: Trace, model: Any, progressbar: bool, seed: int) -> "PosteriorPoints":
        """A model that is not the sampled one gives no new point."""
        posterior = posterior_of(idata)
        inputs = None
        with suppress(ControlVariateError):
            inputs = as_before(idata, model, progressbar, seed, whole=True)
            inputs = replace(inputs, options=replace(inputs.options, seed=seed))
        return cls(idata, model, posterior, inputs)

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @cached_property
    def _plain_model(self) -> Any:
        from arviz_cv.model.variables import require_model

        return require_model(self.model)[0]

    def _usable(self, sample: ImportanceSample) -> bool:
        """Whether it knows every variable that the model takes from the posterior."""
        names = [rv.name for rv in self._plain_model.free_RVs]
        taken = np.isin(Layout(self.posterior).names, names)
        return not np.isnan(sample.values[taken, sample.log_weights.argmax()]).any()

    @cached_property
    def _stored(self) -> ImportanceSample | None:
        found = self.inputs and stored_points(self.inputs)
        return found if found and self._usable(found) else None

    @property
    def weighted(self) -> bool:
        """Whether they are an importance sample, and not the draws."""
        return self._stored is not None

    @property
    def source(self) -> str:
        """The same in words."""
        return "importance sample" if self.weighted else "draws"

    @cached_property
    def first(self) -> ImportanceSample:
        """The stored importance sample, or else the draws."""
        return self._stored or self._draws()

    @cached_property
    def more(self) -> ImportanceSample | None:
        """A larger one, if the model can give it."""
        if self.inputs is None or not self.weighted:
            return None
        found = whole_points(self.idata, self.inputs, self.model)
        larger = found is not None and found.largest is not found.stored
        return found.largest if found and larger and self._usable(found.largest) else None

    def _draws(self) -> ImportanceSample:
        values = Layout(self.posterior).flat()
        if self.inputs is not None:
            return calibrated_draws(self.inputs, values)
        weights = SamplerStats.of(self.idata, self.posterior).weights
        fields = {"values": values} | ({} if weights is None else {"weight": weights})
        return _as_points(thin(make_sample(fields)).rows, np.empty((0, 1)))

    @property
    def unseen(self) -> float:
        """The share of the posterior that the points are known to lack."""
        if self.inputs is None:
            return 0.0
        if not self.weighted or (found := integrals_of(self.inputs)) is None:
            return float(self.inputs.unseen.shares.sum())
        return float(self.inputs.unseen.uncovered().shares.sum() + found.measured.lost)

    @property
    def sampled(self) -> set[str]:
        """The variables that are known to have been sampled."""
        stored = self.inputs and self.inputs.gradients
        sources = stored["source"].values if stored and "source" in stored.coords else ()
        return {*map(str, self.posterior.data_vars), *sources}

    @cached_property
    def _shifts(self) -> list[Any]:
        """What undoes Bambi's shift of the intercepts."""
        from arviz_cv.model.variables import require_model

        attrs = getattr(group(self.idata, "posterior"), "attrs", {})
        bambi = attrs.get("modeling_interface") == "bambi"
        bambi |= require_model(self.model)[1] is not None
        if not (bambi or any(str(name).endswith("Intercept") for name in self.posterior)):
            return []
        try:
            return list(at_a_few_draws(self.idata, self.model).shifts)
        except ControlVariateError:
            if bambi:
                raise
            return []

    def free_values(self, sample: ImportanceSample) -> "Values":
        """Of the model's free variables, at one of the samples."""
        from arviz_cv.sources.predicting import for_groups, free_values

        points = Layout(self.posterior).like_points(sample.values.T)
        return free_values(for_groups(points, self._plain_model), self._plain_model, self._shifts)


def calibrated_draws(inputs: Inputs, values: Any) -> ImportanceSample:
    """Values (chain, draw, entry), calibrated on the first Stein control variates if those hold."""
    rows = thin(inputs.holding(values=values)).rows
    variates = np.empty((0, 1))
    if inputs.smooth and inputs.suits_approximations and not inputs.stats.unadjusted:
        x, score = (np.asarray(rows[name], dtype=float).T for name in ("position", "gradient"))
        room = inputs.sample.size / inputs.pilot.correlation_time / COUNTING_FOR_A_VARIATE
        every = np.r_[score, (x - x.mean(1, keepdims=True)) * score + 1]
        variates = every[: len(x) * min(int(room / len(x)), 2)]
    return _as_points(rows, variates)


def _as_points(rows: Mapping[str, Array], variates: Array) -> ImportanceSample:
    values = np.asarray(rows["values"], dtype=float).T
    weights = np.ravel(rows.get("weight", np.ones(values.shape[1])))
    with one_blas_thread():
        return ImportanceSample.of_chains(values, weights, variates)
