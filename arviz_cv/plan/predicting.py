"""The mean, sd, quantiles and tail of one variable's predictive law, from weighted points.

Given a point, the variable's law is mostly known, so its mean, variance and distribution function
take the place of a simulation. What is not known is simulated, several times at each point.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from arviz_cv.importance.mixture import roots
from arviz_cv.importance.sample import ImportanceSample, jackknife_error
from arviz_cv.model.predictive import Prediction, Simulator, Values
from arviz_cv.plan.combine import Estimated
from arviz_cv.sample.resampling import systematic
from arviz_cv.sample.sample import Array
from arviz_cv.sample.sobol import SETS
from arviz_cv.stein.fitting.table import sd_error

SIMULATIONS = 2**15
"""At least so many in all, as far as `MOST_HELD` allows."""
MOST_HELD = 2**24
"""The entries times the points that are in memory together: 128 MB."""
AT_ONCE = 2**17
"""Likewise in one step of a sum, which stays in the cache."""
PILOTS = 128
"""The points on which a quantile is found roughly, before all are asked."""


@dataclass(frozen=True)
class Predictive:
    """Results have one number for each entry."""

    prediction: Prediction
    sample: ImportanceSample
    """Its own values are not used."""
    values: Values
    seed: int
    advance: Callable[[], None]
    """It hears of each step."""

    @classmethod
    def of(
        cls,
        prediction: Prediction,
        sample: ImportanceSample,
        values: Values,
        seed: int,
        advance: Callable[[], None],
    ) -> "Predictive":
        """With any variables that stand between drawn at copies of the points."""
        found = cls(prediction, sample, values, seed, advance)
        if not prediction.between:
            return found
        found = found._copied(prediction.between_size)
        simulate = Simulator(prediction.between, list(values), found.count, seed)
        between = dict(zip(prediction.between, simulate(found.values, found.count), strict=True))
        return replace(found, values={**found.values, **between})

    @property
    def count(self) -> int:
        """Of the points."""
        return len(self.sample.sets)

    def _copied(self, size: int) -> "Predictive":
        width = max(size, sum(each[..., 0].size for each in self.values.values()))
        copies = max(min(-(-SIMULATIONS // self.count), MOST_HELD // width // self.count), 1)
        return self._taken(np.repeat(np.arange(self.count), copies))

    def _taken(self, places: Array) -> "Predictive":
        values = {variable: each[..., places] for variable, each in self.values.items()}
        return replace(self, sample=self.sample.taken(places), values=values)

    def _chunks(self) -> Iterator[tuple[slice, Values]]:
        step = max(AT_ONCE // self.prediction.width, SETS)
        for start in range(0, self.count, step):
            some = slice(start, min(start + step, self.count))
            self.advance()
            yield some, {variable: each[..., some] for variable, each in self.values.items()}

    def _means(self, function: Callable[[Values, int], Array]) -> Array:
        """(..., all or without a set), of a function from so many points to (..., point)."""
        weights = self.sample.weights
        each = (function(own, i.stop - i.start) @ weights[:, i].T for i, own in self._chunks())
        return np.asarray(sum(each))

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator([self.prediction.variable], list(self.values), self.count, self.seed + 1)

    @cached_property
    def _simulated(self) -> "Predictive":
        """Those points on which the variable itself is drawn."""
        own = self.prediction
        return self if own.between or not own.noisy else self._copied(own.size)

    def _drawn(self, values: Values, count: int) -> Array:
        own = self.prediction
        if not own.noisy and own.moments is not None:
            return own.run(own.moments, values)[0].astype(float)
        return self._simulator(values, count)[0].reshape(own.size, count).astype(float)

    @cached_property
    def moments(self) -> tuple[Estimated, Estimated, Array]:
        """The mean and the sd; and the sd of the conditional mean."""
        own = self.prediction
        source = self if own.moments is not None else self._simulated

        def given(values: Values, count: int) -> list[Array]:
            if own.moments is not None:
                return own.run(own.moments, values)
            return [drawn := source._drawn(values, count), 0 * drawn]

        heaviest = source._taken(source.sample.log_weights.argmax(keepdims=True))
        centre = np.nan_to_num(given(heaviest.values, 1)[0].astype(float))

        def powers(values: Values, count: int) -> Array:
            mean, variance = given(values, count)
            return np.array([mean - centre, (mean - centre) ** 2, variance])

        first, second, noise = source._means(powers)
        between = np.maximum(second - first**2, 0)
        sd = np.sqrt(between + noise)[:, 0]
        mean = Estimated(centre[:, 0] + first[:, 0], jackknife_error(first))
        spread = Estimated(sd, sd_error(sd, jackknife_error(between + noise)))
        return mean, spread, np.sqrt(between[:, 0])

    def below(self, at: Array) -> Estimated:
        """The chance of being at most a value."""
        own = self.prediction
        if (law := own.distribution) is None:
            source = self._simulated
            found = source._means(lambda values, n: source._drawn(values, n) <= at[:, None])
            return Estimated(found[:, 0], np.hypot(jackknife_error(found), source.sample.grain))
        at = np.floor(at.clip(-(2**52), 2**52)).astype(int) if own.whole else at
        found = self._means(lambda values, _: own.run(law, values, at)[0])
        return Estimated(found[:, 0].clip(0, 1), jackknife_error(found))

    def quantiles(self, probabilities: Array) -> Estimated:
        """As (probability, entry)."""
        own = self.prediction
        if own.distribution is None:
            return self._simulated._ranked(probabilities)
        places = systematic(self.sample.weights[0], PILOTS)
        pilot = self._taken(places)
        even = np.zeros((len(self.sample.replicates), PILOTS))
        pilot = replace(pilot, sample=replace(pilot.sample, log_weights=even[0], replicates=even))
        mean, sd, _ = self.moments
        centre = np.nan_to_num(mean.value)
        unit = np.where(sd.value > 0, np.nan_to_num(sd.value), np.abs(centre) + 1)

        def roughly(at: Array) -> tuple[Array, Array]:
            return pilot.below(at).value, np.full(len(at), 1e-3 * probabilities.min())

        found = []
        for probability in probabilities:
            start = centre + scipy.special.ndtri(probability) * unit
            rough = roots(roughly, probability, start, unit, own.whole)
            start = np.where(np.isfinite(rough.value), rough.value, start)
            found.append(roots(self.below, probability, start, rough.slope, own.whole)[:2])
        return Estimated(*np.swapaxes(found, 0, 1))

    def _ranked(self, probabilities: Array) -> Estimated:
        """From the values at the points, for as many entries at a time as memory holds."""
        size = self.prediction.size
        found = np.empty((2, len(probabilities), size))
        step = max(MOST_HELD // self.count, 1)
        for entries in (slice(start, start + step) for start in range(0, size, step)):
            values = np.empty((len(range(size)[entries]), self.count))
            for some, own in self._chunks():
                values[:, some] = self._drawn(own, some.stop - some.start)[entries]
            wanted = np.repeat(probabilities[:, None], len(values), axis=1)
            found[..., entries] = self.sample.quantiles(values, wanted)[:2]
            found[..., entries][..., np.isnan(values).any(1)] = np.nan
        return Estimated(*found)
