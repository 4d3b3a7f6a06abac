"""What the user asks about: the posterior's variables, another group, or values of their own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.errors import ControlVariateError, first_line
from arviz_cv.importance.functions import PointValues
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.on_points import on_points
from arviz_cv.plan.whole_points import whole_points
from arviz_cv.store.container import Trace, group_names, with_distinct_dims
from arviz_cv.store.container import group as group_of
from arviz_cv.store.draws import SAMPLE_DIMS, aligned, posterior_of, unstacked
from arviz_cv.store.layout import Coords, Layout, Names, select
from arviz_cv.store.thinned import OURS, is_of_the_prior


class Question(NamedTuple):
    """Values at the posterior's draws."""

    data: xr.Dataset
    function: Callable[[Trace], xr.Dataset] | None = None
    """That makes them from any trace, if there is one."""
    derived: bool = False
    """Whether they are other than the posterior's own variables."""

    @classmethod
    def of(
        cls,
        idata: Trace,
        values: Any = None,
        group: str | None = None,
        var_names: Names = None,
        filter_vars: str | None = None,
        coords: Coords = None,
    ) -> "Question":
        """From the arguments of a public function."""
        if values is not None and group is not None:
            raise ControlVariateError("Pass either values= or group=, not both.")
        posterior = posterior_of(idata, thinned=True)
        if values is None and group in (None, "posterior"):
            return cls(select(posterior, var_names, filter_vars, coords))
        values = _drawn_group(idata, group) if values is None else values

        def selected(trace: Trace) -> xr.Dataset:
            data = _as_dataset(trace, values)
            names = list(map(str, data)) if var_names is None else var_names
            return select(data, names, filter_vars, coords)

        return cls(selected(idata), selected if callable(values) else None, True)

    def require_numbers(self, at_any: bool = True) -> None:
        """Refuse a function that gives only NaN, or that ``at_any`` draw. Padding is let pass."""
        for name, variable in self.data.data_vars.items() if self.function else ():
            shares = variable.isnull().mean(SAMPLE_DIMS)
            if (shares == 1).all() or (at_any and ((shares > 0) & (shares < 1)).any()):
                raise ControlVariateError(
                    f"The function gives NaN for {name}, at up to {float(shares.max()):.1%} of the "
                    "draws. Make it give a number at every draw, as with where or fillna."
                )

    def answered(
        self, idata: Trace, inputs: Inputs, model: OptionalModel, train: Trace = None
    ) -> "Asked":
        """With a function's values on the importance sample, and on any training trace."""
        layout = Layout(self.data)
        if not self.derived:
            return Asked(inputs, layout)
        if self.function is None:
            return Asked(_without_training_values(inputs, self.data), layout)
        given = None if train is None else self.function(train)
        if (points := whole_points(idata, inputs, model)) is None:
            return Asked(inputs, layout, None, given)
        found, notes = on_points(idata, inputs, points, self.function, self.data)
        return Asked(replace(inputs, findings=inputs.findings + notes), layout, found, given)


class Asked(NamedTuple):
    """Some entries, with all that is needed to estimate them."""

    inputs: Inputs
    layout: Layout
    points: PointValues | None = None
    given: xr.Dataset | None = None
    """The same on the training trace, unless that holds them by name."""

    def some(self, names: list[Any]) -> "Asked":
        """Of some variables, in their order here."""
        chosen = np.isin(self.layout.names, list(map(str, names)))
        points = self.points and self.points.some(chosen)
        return self._replace(layout=Layout(self.layout.data[names]), points=points)


def _drawn_group(idata: Trace, name: Any) -> xr.Dataset:
    def usable(name: str) -> bool:
        data = group_of(idata, name)
        ours = name in OURS or name.startswith("warmup_") or is_of_the_prior(name)
        return data is not None and not ours and set(SAMPLE_DIMS) <= set(data.dims)

    choices = [each for each in group_names(idata) if usable(each)]
    if name not in choices:
        prior = isinstance(name, str) and is_of_the_prior(name)
        cause = "holds draws of the prior" if prior else "is no group of the posterior's draws"
        raise ControlVariateError(f"group={name!r} {cause}. Choose among {choices}.")
    data = group_of(idata, name)
    assert data is not None
    drawn = (k for k, v in data.items() if set(SAMPLE_DIMS) <= set(v.dims))
    return data[[k for k in drawn if data[k].dtype.kind in "biuf"]]


def _as_dataset(idata: Trace, values: Any) -> xr.Dataset:
    if callable(values):
        try:
            values = values(idata)
        except Exception as error:  # the user's function may raise anything
            raise ControlVariateError(
                f"The function passed as values raises {first_line(error)}. It gets the whole "
                'trace, so read a variable as trace["posterior"][name].'
            ) from error
    if isinstance(values, xr.DataTree):
        values = values.to_dataset()
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name="value" if values.name is None else str(values.name))
    if not isinstance(values, xr.Dataset):
        raise ControlVariateError(
            f"values is a {type(values).__name__}. Pass a DataArray or Dataset with chain and "
            "draw dimensions."
        )
    values = unstacked(with_distinct_dims(values))
    for name, variable in values.data_vars.items():
        if not set(SAMPLE_DIMS) <= set(variable.dims) or variable.dtype.kind not in "biuf":
            raise ControlVariateError(
                f"{name} has dimensions {variable.dims} and type {variable.dtype}. Pass real "
                "numbers with chain and draw dimensions."
            )
    matched = aligned(values, posterior_of(idata, thinned=True))
    if matched is None:
        raise ControlVariateError(
            "values lack some of the posterior's chains or draws. Compute them on all, or slice "
            "the trace in the same way."
        )
    return matched


def _without_training_values(inputs: Inputs, data: xr.Dataset) -> Inputs:
    """Posterior variables are also in the training trace. Anything else has to be cross-fitted."""
    known = inputs.posterior
    if inputs.train is None or all(n in known and v.equals(known[n]) for n, v in data.items()):
        return inputs
    unused = Finding(Kind.TRAIN_UNUSED, Effect.NOTE)
    return replace(inputs, train=None, findings=[*inputs.findings, unused])
