"""Estimates for labelled targets, with a note on each entry that needs one."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from arviz_cv.core.errors import ControlVariateError, ControlVariateWarning
from arviz_cv.core.estimate import Estimate, estimate
from arviz_cv.core.options import Options
from arviz_cv.core.sample import Array
from arviz_cv.core.selection import NONE
from arviz_cv.core.table import Accuracy
from arviz_cv.core.transitions import Scheme
from arviz_cv.traces.analysis import Analysis, examine
from arviz_cv.traces.container import new_trace
from arviz_cv.traces.doubts import HEAVY, heavy_targets
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.progress import progress


@dataclass(frozen=True)
class Correction:
    """An estimate, with labels and notes."""

    layout: Layout
    estimate: Estimate
    notes: list[str]
    doubts: list[str]


def run(
    analysis: Analysis,
    fields: Mapping[str, Any],
    trained: Mapping[str, Any] | None,
    accuracy: Accuracy,
    **how: Any,
) -> Estimate:
    """Estimate the means of the ``values`` among ``fields``. A ``source`` marks indicators."""
    train = analysis.train.holding(**trained) if analysis.train and trained else None
    limits = Accuracy(
        np.maximum(accuracy.epsilon, analysis.epsilon),
        np.hypot(accuracy.bias, analysis.facts.get("bias", 0.0)),
    )
    plan = analysis.plan(thresholds="source" in fields)
    sample = analysis.holding(**fields)
    # BLAS threads only get in each other's way on small matrices, and in Dask's.
    alone = not sample.in_memory or sample.fields["position"].size < 200_000
    with (
        threadpool_limits(1 if alone else None, "blas"),
        progress("Control variates", 1.0, analysis.progressbar, delay=1.0) as advance,
    ):
        return estimate(sample, plan, limits, train=train, advance=advance, **how)


def training_values(analysis: Analysis, layout: Layout, given: xr.Dataset | None = None) -> Any:
    """The same entries on the training trace, if there is one."""
    if analysis.train is None:
        return None
    data = analysis.train.posterior if given is None else given
    try:
        indexes = layout.data.drop_dims(["chain", "draw"]).indexes
        wanted = {dim: labels for dim, labels in indexes.items() if dim in layout.data.dims}
        data = data[list(layout.data.data_vars)].sel(wanted)
        data = xr.Dataset({n: data[n].transpose(*v.dims) for n, v, _ in layout})
    except (KeyError, ValueError) as error:
        raise ControlVariateError(
            f"The training trace lacks some of {list(layout.data.data_vars)} or their labels. "
            "Sample it from the same model; for expectation, pass values as a function of a trace."
        ) from error
    return Layout(data).flat()


def correct(
    analysis: Analysis, layout: Layout, keep: bool, given: xr.Dataset | None = None
) -> Correction:
    """Means and standard deviations. ``given`` holds the targets on the training trace."""
    values, trained = layout.flat(), training_values(analysis, layout, given)
    stride = max(1, values.shape[0] * values.shape[1] // 20_000)
    pilot = analysis.holding(values=values).only("values").load(slice(None, None, stride))
    heavy = heavy_targets(pilot.fields["values"])
    accuracy = Accuracy(layout.epsilon, np.where(heavy, np.inf, 0.0))
    fields, train_fields = {"values": values}, None if trained is None else {"values": trained}
    result = run(analysis, fields, train_fields, accuracy, keep=keep)
    notes, doubts = annotate(analysis, layout, result, heavy)
    if analysis.record.unadjusted:
        sizes = _step_bias(analysis, values, accuracy, result)
        notes = [f"{note}; {size}".lstrip("; ") for note, size in zip(notes, sizes, strict=True)]
    return Correction(layout, result, notes, doubts)


def annotate(
    analysis: Analysis, layout: Layout, result: Estimate, heavy: Array | None = None
) -> tuple[list[str], list[str]]:
    """A note for each entry, and the doubts that deserve a warning."""
    wall, walled = analysis.facts.get("doubt", ""), analysis.walled
    doubts = list(dict.fromkeys(filter(None, (analysis.veto, wall, analysis.caveat))))
    notes = []
    for i, name in enumerate(layout.names):
        plain = result.basis[i] == NONE
        if not result.finite[i]:
            notes.append("not finite at some draws")
        elif analysis.veto:
            notes.append(analysis.veto)
        elif result.constant[i]:
            notes.append("constant on these draws")
        elif heavy is not None and heavy[i]:
            notes.append(HEAVY)
        elif wall and (plain or name in walled):
            notes.append(wall)
        else:
            notes.append(analysis.caveat or ("no correction helped on held-out draws" * plain))
    if marked := [label for label, note in zip(layout.labels, notes, strict=True) if note == HEAVY]:
        more = f" and {len(marked) - 3} more" * (len(marked) > 3)
        doubts.append(f"{', '.join(marked[:3])}{more}: {HEAVY}")
    scheme = analysis.record.unadjusted
    if scheme and scheme != Scheme.EULER:
        doubts.append(
            f"{scheme.name} has a step-size bias that the errors do not cover; "
            "compare with a smaller step_size, or use MALA"
        )
    return notes, doubts


def _step_bias(analysis: Analysis, values: Any, accuracy: Accuracy, result: Estimate) -> list[str]:
    """The bias is about what separates the chain's own law from the estimate by Stein's method."""
    text = "step-size bias is not covered by the error"
    own = analysis.options.method == "martingale"
    if analysis.veto or analysis.gradients is None or not analysis.record.has_gradient:
        return [text] * len(result.basis)
    groups = {
        "posterior": analysis.posterior,
        "sample_stats": analysis.record.stats,
        "gradients": analysis.gradients,
    }
    try:
        other = examine(new_trace(groups), None, Options("esvm" if own else "martingale"), False)
    except ControlVariateError:  # thinned, or from minibatches: the plain mean has to serve
        table = result.table
        gaps = np.abs(table["plain_mean"] - table["mean"]) + 2 * table["plain_mcse_mean"]
        return [f"{text}: in the mean, up to about {gap:.1g}" for gap in gaps]
    if other.veto:
        return [text] * len(result.basis)
    table = run(other, {"values": values}, None, accuracy, keep=False).table
    sign, lead = (1, "about") if own else (-1, "the correction removes most of")
    means, sds = (sign * (result.table[entry] - table[entry]) for entry in ("mean", "sd"))
    return [
        f"{text}: {lead} {mean:+.2g} in the mean and {sd:+.2g} in the sd"
        for mean, sd in zip(means, sds, strict=True)
    ]


def warn(doubts: list[str]) -> None:
    """One warning for all doubts, attributed to the first caller outside this package."""
    if not doubts:
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("arviz_cv."):
        level, frame = level + 1, frame.f_back
    text = ". Also, ".join(doubts)
    warnings.warn(f"Control variates: {text}.", ControlVariateWarning, stacklevel=level)
