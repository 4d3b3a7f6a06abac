"""What a trace recorded of its model, and the refusal of a model that differs from that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from arviz_cv.core.errors import ControlVariateError
from arviz_cv.core.sample import Array
from arviz_cv.models.agreement import changed_data, disagreement, rounding_noise
from arviz_cv.models.density import Density
from arviz_cv.models.points import Points
from arviz_cv.traces.container import Trace, group
from arviz_cv.traces.layout import precision
from arviz_cv.traces.lazy import compute
from arviz_cv.traces.record import Record


@dataclass(frozen=True)
class Evidence:
    """The sampler's log density, if it is usable, and the data that have changed since."""

    recorded: Array | None
    changed: list[str]

    @classmethod
    def of(cls, idata: Trace, record: Record, model: Any, seen: Any) -> "Evidence":
        """For the draws ``seen``, with chain and draw flattened."""
        groups: list[Any] = [
            group(idata, name) or {} for name in ("constant_data", "observed_data")
        ]
        changed = changed_data(model, {str(k): v.values for g in groups for k, v in g.items()})
        for name in ("lp", "logp"):
            if name in record.stats and record.stats[name].ndim == 2:
                recorded = compute(record[name][seen])[0].ravel()
                if np.isfinite(recorded).all() and np.ptp(recorded) > 0:
                    return cls(recorded, changed)
        return cls(None, changed)

    def refusal(self, reason: str) -> ControlVariateError:
        """The error for another model."""
        data = f" The data {self.changed} differ from those stored in the trace."
        return ControlVariateError(
            f"The model is not the one that was sampled. {reason}{data * bool(self.changed)} If "
            "pm.set_data was called since, restore the data, or call add_gradients before "
            "changing it."
        )

    def attempt(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function of the model, which another model's shapes would make fail."""
        try:
            return function(*args)
        except (ValueError, IndexError, TypeError, AssertionError) as error:
            reason = (str(error).splitlines() or [type(error).__name__])[0]
            raise self.refusal(f"It cannot be evaluated at the draws ({reason}).") from error

    def compare(
        self, values: Array, checked: Any, density: Density, points: Points, epsilon: float
    ) -> float:
        """Refuse ``values`` that differ on the draws ``checked``. Returns what is left in doubt."""
        if (values == -np.inf).any():
            raise self.refusal("It gives some of the draws a density of zero.")
        if self.recorded is None or not np.isfinite(values).all():
            if self.changed:
                raise self.refusal("The trace holds no log density to compare.")
            return 0.0
        gap = disagreement(values, self.recorded[checked])
        if gap < 1e-10:
            return 0.0
        if (self.recorded == self.recorded.astype(np.float32)).all():
            epsilon = precision(np.float32)
        if gap > 1e-9 + 10 * rounding_noise(density, points.x, points.discrete, epsilon):
            raise self.refusal(
                f"Its log density differs from the recorded one by {gap:.1g} from draw to draw, "
                "as with another prior or other data."
            )
        return gap if epsilon < 1e-10 else 0.0
