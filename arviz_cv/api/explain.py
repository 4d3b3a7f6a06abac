"""`explain`."""

import html
import json
import textwrap
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.errors import ControlVariateError
from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.store.container import Trace, group, groups_beside
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.layout import Layout
from arviz_cv.store.learned import Scored
from arviz_cv.store.plan import Plan
from arviz_cv.store.printing import CEILING
from arviz_cv.store.result_groups import ERRORS, MODEL, stored_rows
from arviz_cv.threads import keeps_filters

_PARTS = {
    "sampling": "sampling noise",
    "rival": "the gap to a rival estimate",
    "basis": "the bias of the fit",
    "numerical": "rounding",
    "walls": "a far wall",
    "missed_mass": "mass that was missed",
    "failed_mass": "mass where the model fails",
}
_WIDTH = 88


@dataclass(frozen=True, repr=False)
class Explanation:
    """It prints as text, and in a notebook as tables."""

    variables: pd.DataFrame
    methods: pd.DataFrame
    verdict: str

    def __repr__(self) -> str:
        lines = [self.variables.to_string(), ""] if len(self.variables) else []
        for method, (outcome, remark) in self.methods.iterrows():
            text = f"{outcome}: {method}: {remark}"
            lines.append(textwrap.fill(text, _WIDTH, subsequent_indent="      "))
        return "\n".join([*lines, "", textwrap.fill(self.verdict, _WIDTH)]).strip("\n")

    def _repr_html_(self) -> str:
        tables = (table.to_html() for table in (self.variables, self.methods) if len(table))
        return f"{''.join(tables)}<p>{html.escape(self.verdict)}</p>"


@keeps_filters
def explain(idata: Trace) -> Explanation:
    """What was done for each variable, why other methods were left, and whether it paid.

    It reads what `add_control_variates` or `add_gradients` stored, and needs no model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with those results. It is not changed.

    Returns
    -------
    Explanation
        To print. Its ``variables`` has each variable's method, its least and median gain, and the
        largest part of its error. ``methods`` has what was tried, and why it was kept or left.
        ``verdict`` sets the gain against sampling for longer.

    Examples
    --------
    >>> trace = azcv.add_control_variates(idata, inplace=False)
    >>> azcv.explain(trace).variables.loc["x", "least gain"]
    '>1e6'
    """
    posterior = posterior_of(idata)
    gradients = stored_gradients(idata, posterior)
    layout = Layout(posterior)
    rows = stored_rows(idata, layout)
    if gradients is None and not len(rows):
        raise ControlVariateError(
            "The trace has no results for these draws to explain. Call add_control_variates first."
        )
    plan = None if gradients is None else Scored.stored(idata, gradients, posterior).learned.plan
    names = pd.Series(layout.names, layout.labels)
    rows["variable"] = names[~names.index.duplicated()].reindex(rows.index).to_numpy()
    return Explanation(_variables(idata, rows), _methods(plan), _verdict(plan, rows))


def _gain(value: float) -> str:
    if np.isnan(value):
        return ""
    return CEILING if value >= LARGEST_GAIN else f"{float(f'{value:.2g}'):,g}"


def _variables(idata: Trace, rows: pd.DataFrame) -> pd.DataFrame:
    stats = group(idata, "cv_stats")
    errors = None if stats is None else groups_beside(idata, stats, [ERRORS]).get(ERRORS)
    table = {}
    for name, own in rows.groupby("variable", sort=False):
        pairs = Counter(zip(own["basis"], own["source"], strict=True))
        basis, source = max(pairs, key=pairs.__getitem__)
        method = basis if source == MODEL else f"chain: {basis}"
        table[name] = {
            "method": "plain" if basis == "none" else method,
            "least gain": _gain(own["vrf"].min()),
            "median gain": _gain(own["vrf"].median()),
            "largest part of the error": _largest_part(errors, str(name), own["vrf"].min()),
        }
    return pd.DataFrame.from_dict(table, orient="index")


def _largest_part(errors: xr.Dataset | None, name: str, gain: float) -> str:
    """In the mean over a variable's entries, of each part's share of the squared error."""
    if gain >= LARGEST_GAIN:
        return "the floor under all errors"
    if errors is None or name not in errors:
        return "not recorded"
    (dim,) = json.loads(errors.attrs["leading_dims"])
    squares = errors[name].transpose(dim, ...).values.reshape(errors.sizes[dim], -1) ** 2
    usable = np.isfinite(squares).all(0) & squares.any(0)
    shares = (squares[:, usable] / squares[:, usable].sum(0)).sum(1)
    return _PARTS[str(errors[dim].values[shares.argmax()])] if usable.any() else ""


def _methods(plan: Plan | None) -> pd.DataFrame:
    rows = []
    for trial in plan.trials if plan else ():
        gain = f", where the least gain was about {_gain(trial.gain)}" * bool(trial.gain > 0)
        rows.append((trial.method, "kept" if trial.kept else "left", trial.remark + gain))
    return pd.DataFrame(rows, columns=["method", "outcome", "why"]).set_index("method")


def _verdict(plan: Plan | None, rows: pd.DataFrame) -> str:
    """Sampling for c times as long again gains 1 + c."""
    if plan is None:
        return "No plan is stored: the gradients are from an earlier release, or were not needed."
    if not np.isfinite(plan.evaluations):
        return "No model was evaluated away from the draws."
    longer = 1 + plan.evaluations / plan.sampler
    text = (
        f"This took the work of about {plan.evaluations:,.0f} gradients, beside the sampler's "
        f"{plan.sampler:,.0f}. Spent on more draws, it would have gained {longer:.2g}."
    )
    if not len(rows) or rows["vrf"].isna().all():
        return text
    gains = rows[rows["sd"] != 0].groupby("variable")["vrf"].median()
    if behind := gains.index[gains < longer].tolist():
        return f"{text} More draws are the better buy for {', '.join(behind)}."
    return f"{text} Every variable gained more than that."
