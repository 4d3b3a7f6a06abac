"""`summary`."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from arviz_cv.core.errors import require_between, require_choice
from arviz_cv.core.options import Options
from arviz_cv.core.table import ENTRIES
from arviz_cv.core.transitions import Scheme
from arviz_cv.traces.analysis import Analysis, examine
from arviz_cv.traces.container import Trace
from arviz_cv.traces.correction import correct, warn
from arviz_cv.traces.draws import posterior_of, sampler_stats
from arviz_cv.traces.layout import Coords, Layout, Names, entries
from arviz_cv.traces.quantile import corrected_quantiles
from arviz_cv.traces.record import Record
from arviz_cv.traces.results import rows_of, stored_options, stored_rows
from arviz_cv.traces.rounding import rounded


def summary(
    idata: Trace,
    model: Any = None,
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
    model : pymc.Model, optional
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
    table, doubts, analysis = stored_rows(idata, layout), [], None
    missing = list(dict.fromkeys(layout.names[~pd.Index(layout.labels).isin(table.index)]))
    if missing:
        analysis = as_before(idata, model)
        correction = correct(analysis, Layout(layout.data[missing]), keep=False)
        doubts, fresh = correction.doubts, rows_of(correction)
        table = pd.concat([table, fresh]).loc[layout.labels] if len(table) else fresh
    if ci_prob is not None:
        ends = np.array([1 - ci_prob, 1 + ci_prob]) / 2
        found, _, more = corrected_quantiles(analysis or as_before(idata, model), layout, ends)
        doubts = list(dict.fromkeys(doubts + more))
        names = [f"eti_{100 * end:g}%" for end in ends]
        columns = dict(zip(names, found["value"], strict=True))
        columns |= {f"mcse_{name}": error for name, error in zip(names, found["mcse"], strict=True)}
        table = table.assign(**columns)[[*ENTRIES, *columns, "basis", "note"]]
    warn(doubts)
    if isinstance(round_to, Integral):
        return table.round(int(round_to))
    return rounded(table) if round_to == "auto" else table


def as_before(idata: Trace, model: Any) -> Analysis:
    """The trace, examined with its stored settings or else with the defaults."""
    euler = Scheme.EULER in Record(sampler_stats(idata, posterior_of(idata))).schemes
    options = stored_options(idata) or Options("martingale" if euler else "esvm")
    return examine(idata, model, options, progressbar=False)
