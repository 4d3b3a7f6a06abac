"""`summary`."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from arviz_cv.api.arguments import as_before
from arviz_cv.api.gradients import OptionalModel
from arviz_cv.api.pipeline import correct
from arviz_cv.api.quantile import corrected_quantiles
from arviz_cv.checks.messages import warn
from arviz_cv.core.errors import require_between, require_choice
from arviz_cv.core.fitting.table import ENTRIES
from arviz_cv.traces.container import Trace
from arviz_cv.traces.layout import Coords, Layout, Names, entries
from arviz_cv.traces.result_groups import stored_rows
from arviz_cv.traces.rounding import rounded


def summary(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    round_to: int | str | None = "auto",
    ci_prob: float | None = None,
) -> pd.DataFrame:
    """A table of the corrected estimates, their errors, and the gain.

    Whatever `add_control_variates` has not stored for these draws is computed, with the same
    settings, and ``idata`` is not changed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model : pymc.Model or bambi.Model, optional
        Needed only if the trace has no ``gradients`` group.
    var_names, filter_vars, coords
        As in `add_control_variates`.
    round_to : "auto", "none" or int
        ``"auto"`` keeps the digits that each error supports, ``"none"`` keeps all, and an
        integer is a number of decimals.
    ci_prob : float, optional
        Adds the ends of the equal-tailed interval of this probability, and their errors.

    Returns
    -------
    pandas.DataFrame
        ``mean`` and ``sd`` with their errors ``mcse_mean`` and ``mcse_sd``, ``ess_mean``, the
        uncorrected ``plain_mean`` and ``plain_mcse_mean``, the variance reduction factor
        ``vrf``, the ``basis`` that was used, and a ``note`` on any doubt.

    Examples
    --------
    >>> table = azcv.summary(idata, round_to=4)
    >>> table["sd"].to_dict()
    {'x[0]': 1.0, 'x[1]': 1.0}
    """
    if not isinstance(round_to, Integral):
        require_choice("round_to", round_to, ["auto", "none", None])
    if ci_prob is not None:
        require_between("ci_prob", ci_prob, 0, 1)
    layout = entries(idata, var_names, filter_vars, coords)
    table, findings, inputs = stored_rows(idata, layout), [], None
    interval: dict[str, Any] = {}
    if missing := list(dict.fromkeys(layout.names[~pd.Index(layout.labels).isin(table.index)])):
        inputs = as_before(idata, model)
        fresh = correct(inputs, Layout(layout.data[missing]), keep=False)
        table = pd.concat([table, fresh.rows]).loc[layout.labels] if len(table) else fresh.rows
        findings += fresh.findings
    if ci_prob is not None:
        ends = np.array([1 - ci_prob, 1 + ci_prob]) / 2
        found, more = corrected_quantiles(inputs or as_before(idata, model), layout, ends)
        findings += more
        for entry, prefix in (("value", "eti"), ("mcse", "mcse_eti")):
            interval |= {f"{prefix}_{100 * end:g}%": found[entry][i] for i, end in enumerate(ends)}
    table = table.assign(**interval)[[*ENTRIES, *interval, "basis", "note"]]
    warn(findings)
    if isinstance(round_to, Integral):
        return table.round(int(round_to))
    return rounded(table) if round_to == "auto" else table
