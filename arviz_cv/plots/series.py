"""What the plots show, read from the stored groups where they fit the draws, or else computed."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.api.summary import corrected_rows
from arviz_cv.checks.findings import Effect, having
from arviz_cv.checks.identity import stein_test
from arviz_cv.checks.messages import warn
from arviz_cv.errors import ControlVariateError
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.gradients import new_gradients
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.options import Options
from arviz_cv.plan.pipeline import correct
from arviz_cv.plan.planner import Wishes
from arviz_cv.plan.question import Question
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import thin
from arviz_cv.stein.variance.spectral import typical_correlation_time
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import SAMPLE_DIMS, aligned, posterior_of
from arviz_cv.store.gradient_group import PARAMETER, stored_gradients
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.naming import MATCHED_DRAWS, monotone_entry
from arviz_cv.store.result_groups import stored_rows


class Series(NamedTuple):
    """Draws as (entry, chain, draw), with their rows of the summary."""

    plain: Array
    corrected: Array
    table: pd.DataFrame


def table_of(idata: Trace, question: Question) -> pd.DataFrame:
    """The rows of the summary, unrounded and without its diagnostics."""
    table, findings, _ = corrected_rows(idata, None, question)
    warn(findings)
    return table


def in_turn(names: Sequence[str] | Array, count: int) -> Array:
    """The places of ``count`` entries. Variables take turns, so no long one crowds out the rest."""
    turns = pd.Series(names).groupby(np.asarray(names)).cumcount().to_numpy()
    return np.sort(np.argsort(turns, kind="stable")[:count])


def first_entries(layout: Layout, count: int) -> Layout:
    """The first entries of each variable, each as a variable named by its label."""
    values = layout.flat()
    chosen = in_turn(layout.names, count).tolist()
    return Layout(xr.Dataset({layout.labels[i]: (SAMPLE_DIMS, values[..., i]) for i in chosen}))


def series(idata: Trace, question: Question, count: int) -> Series:
    """``count`` entries before and after correction."""
    layout = Layout(question.data)
    few = first_entries(layout, count)
    table = stored_rows(idata, layout)
    stored = aligned(group(idata, "control_variates"), layout.data)
    if not question.derived and stored is not None and len(table) == len(layout.labels):
        held = Layout(stored[list(layout.data.data_vars)])
        places = {label: i for i, label in enumerate(held.labels)}
        corrections = held.flat()[..., [places[label] for label in few.labels]]
    else:
        inputs = as_before(idata, whole=question.function is not None)
        inputs, _, points, _ = question.answered(idata, inputs, None)
        chosen = np.isin(np.arange(len(layout.labels)), in_turn(layout.names, count))
        found = correct(inputs, few, True, None, points and points.some(chosen))
        corrections = found.estimate.control_variates
        table = found.rows
        warn(found.findings)
    plain, corrections = (
        np.moveaxis(np.asarray(a, float), 2, 0) for a in (few.flat(), corrections)
    )
    return Series(plain, plain - corrections, table[~table.index.duplicated()].loc[few.labels])


def gains(inputs: Inputs, layout: Layout, settings: Sequence[Options]) -> Array:
    """The VRF of each entry under each of some settings, as (setting, entry).

    It is that of the draws' own control variates. No setting bears on an integral of the model.
    """
    warn(having(Effect.PLAIN, inputs.findings))
    inputs = replace(inputs, learned=replace(inputs.learned, integrated=None))
    found = (correct(replace(inputs, options=s), layout, keep=False) for s in settings)
    return np.array([results.estimate.table["vrf"] for results in found])


def stein_scores(idata: Trace, layout: Layout | None) -> tuple[list[str], Array, float]:
    """Labels, scores (field, coordinate) and their limit, for all coordinates or some entries'."""
    posterior = posterior_of(idata)
    stats = group(idata, "cv_stats")
    kept = stats is not None and "stein_test" in stats.attrs
    if layout is None and stats is not None and kept and len(stored_rows(idata, Layout(posterior))):
        test = json.loads(stats.attrs["stein_test"])
        return test["labels"], np.array(test["scores"]), test["limit"]
    gradients = stored_gradients(idata, posterior)
    if gradients is None:
        gradients = new_gradients(idata, posterior, None, False, Wishes(points=0)).gradients
    if "gradient" not in gradients:
        raise ControlVariateError("The trace has no gradient to test. Supply one to add_gradients.")
    if layout is not None and "source" in gradients.coords:
        gradients = gradients.isel({PARAMETER: coordinates_of(layout, gradients, posterior)})
    pilot = thin(make_sample({name: gradients[name].data for name in ("position", "gradient")}))
    position = pilot.fields["position"]
    weight = None
    if "log_weight" in gradients:
        logs = thin(make_sample({"weight": gradients["log_weight"].data})).fields["weight"]
        weight = np.exp(logs - logs.max())
    time = typical_correlation_time(position)
    fresh = stein_test(position, pilot.fields["gradient"], time, (), weight)
    labels = [str(label) for label in gradients[PARAMETER].values[fresh.coordinates]]
    return labels, fresh.scores, fresh.limit


def coordinates_of(layout: Layout, gradients: xr.Dataset, posterior: xr.Dataset) -> list[int]:
    """The unconstrained coordinates that some entries stand for.

    A transform that changes a variable's shape mixes its entries, so all of those are kept.
    """
    if "source" not in gradients.coords:
        x = gradients["position"].data
        first = np.asarray(x[:1, :MATCHED_DRAWS])
        some = layout.data.isel(chain=[0])
        some = some.isel(draw=slice(MATCHED_DRAWS)).compute()
        if matched := [j for j in range(x.shape[2]) if monotone_entry(some, first[..., j])]:
            return matched
        raise ControlVariateError(
            f"{list(layout.data.data_vars)} do not rise or fall with one parameter of the "
            "position. Choose variables that do, or leave var_names out."
        )
    sources = gradients["source"].values
    wanted = set(layout.labels)
    chosen: list[int] = []
    for name in layout.data.data_vars:
        places = np.flatnonzero(sources == name)
        labels = Layout(posterior[[name]]).labels
        one_to_one = len(places) == len(labels)
        chosen += [int(p) for i, p in enumerate(places) if not one_to_one or labels[i] in wanted]
    if not chosen:
        raise ControlVariateError(
            f"{list(layout.data.data_vars)} have no gradient of their own. Choose among the free "
            f"variables {list(dict.fromkeys(map(str, sources)))}."
        )
    return chosen
