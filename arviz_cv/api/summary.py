"""`summary`."""

import json
from collections.abc import KeysView
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from arviz_cv.api.quantile import corrected_quantiles, require_draws, weighted
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.messages import sentence, warn
from arviz_cv.errors import ControlVariateError, require_between, require_choice, require_count
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.derived import estimates
from arviz_cv.plan.given_model import beside_stored
from arviz_cv.plan.gradients import OptionalModel, require_a_model
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.pipeline import correct
from arviz_cv.plan.question import Asked, Question
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.stein.fitting.shortest import Shortest
from arviz_cv.stein.fitting.table import ENTRIES
from arviz_cv.store.container import Trace
from arviz_cv.store.container import group as group_of
from arviz_cv.store.diagnostics import DIAGNOSTICS, diagnostics, usual_kind, usual_probability
from arviz_cv.store.draws import is_thinned, posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.layout import Coords, Layout, Names
from arviz_cv.store.predictions import end_names
from arviz_cv.store.printing import SummaryTable
from arviz_cv.store.result_groups import make_stats, stored_rows
from arviz_cv.store.rounding import rounded
from arviz_cv.threads import keeps_filters

_ESTIMATES = ("mean", "sd", "plain_mean")
MOST_DECIMALS = 100


@keeps_filters
def summary(
    idata: Trace,
    model_or_names: "OptionalModel | Names" = None,
    *,
    model: "OptionalModel | Names" = None,
    values: Any = None,
    group: str | None = None,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Coords = None,
    round_to: int | str | None = "auto",
    ci_prob: float | None = None,
    kind: str = "all",
    fmt: str = "wide",
    ci_kind: str | None = None,
) -> Any:
    """A table of the corrected estimates, their errors, and the gain.

    Whatever `add_control_variates` has not stored for these draws is computed, with the same
    settings, and ``idata`` is not changed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior.
    model_or_names : optional
        Either ``model``, or as in ArviZ ``var_names``.
    model : pymc.Model or bambi.Model, optional
        Needed only if the trace has no ``gradients`` group.
    values : DataArray, Dataset or callable, optional
        In place of the posterior's variables, as in `expectation`. A function of the trace gains
        most, and more still with the model at hand. Booleans give probabilities.
    group : str, optional
        Or another group of the posterior's draws, such as ``"predictions"``.
    var_names, filter_vars, coords
        As in `add_control_variates`.
    round_to : "auto", "none" or int
        ``"auto"`` keeps the digits that each error supports, ``"none"`` keeps all, and an
        integer is a number of decimals.
    ci_prob : float, optional
        Adds the ends of the interval of this probability, and their errors.
    kind : "all", "estimates", "stats" or "diagnostics"
        ``"estimates"`` has all but ArviZ's diagnostics of the draws, which take most of the time.
        ``"stats"`` has the mean, the sd and any interval. ``"diagnostics"`` has the errors of the
        mean and the sd, the gain, the effective sample sizes and R-hat. Both keep the ``note``.
    fmt : "wide", "long" or "xarray"
        A DataFrame with a row for each entry, or with a column for each; or a Dataset along
        ``summary`` with the texts in its attrs, like ``cv_stats``.
    ci_kind : "eti" or "hdi", optional
        The equal-tailed interval, or the shortest one. The default is
        ``az.rcParams["stats.ci_kind"]``, or ``"eti"`` in ArviZ 0. If you pass ``"hdi"``,
        ``ci_prob`` defaults to ``az.rcParams["stats.ci_prob"]``.

    Returns
    -------
    pandas.DataFrame or xarray.Dataset
        ``mean`` and ``sd`` with their errors ``mcse_mean`` and ``mcse_sd``, ``ess_mean``, the
        uncorrected ``plain_mean`` and ``plain_mcse_mean``, the variance reduction factor
        ``vrf``, the ``basis`` that was used, a ``note`` on any doubt, and ArviZ's ``ess_bulk``,
        ``ess_tail`` and ``r_hat`` of the draws. It prints the columns that fit, and each note once.

    Examples
    --------
    >>> table = azcv.summary(idata, round_to=4)
    >>> table["sd"].to_dict()
    {'x[0]': 1.0, 'x[1]': 1.0}
    """
    given = [each for each in (model_or_names, model) if each is not None]
    names = [each for each in given if _are_names(each)] + [var_names] * (var_names is not None)
    models: list[Any] = [each for each in given if not _are_names(each)]
    if len(names) > 1:
        raise ControlVariateError("The variables are named twice. Pass them as var_names=.")
    if len(models) > 1:
        raise ControlVariateError("The model is given twice. Pass it as model=.")
    var_names = names[0] if names else None
    model = models[0] if models else None
    require_a_model(model)
    if not isinstance(round_to, Integral):
        require_choice("round_to", round_to, ["auto", "none", None])
    else:
        require_count("round_to", int(round_to), -MOST_DECIMALS, MOST_DECIMALS)
    require_choice("kind", kind, ["all", "estimates", "stats", "diagnostics"])
    require_choice("fmt", fmt, ["wide", "long", "xarray"])
    require_choice("ci_kind", ci_kind, ["eti", "hdi", None])
    if ci_prob is None and ci_kind == "hdi":
        ci_prob = usual_probability()
    ci_kind = ci_kind or usual_kind()
    if ci_prob is not None:
        require_between("ci_prob", ci_prob, 0, 1)
    question = Question.of(idata, values, group, var_names, filter_vars, coords)
    question.require_numbers()
    layout = Layout(question.data)
    ends: dict[str, Array] = {}
    errors: dict[str, Array] = {}
    if is_thinned(idata):
        asked = None
        table, ends = _of_thinned(layout, ci_prob, ci_kind)
    else:
        table, findings, asked = corrected_rows(idata, model, question)
        if ci_prob is not None and kind != "diagnostics":
            asked = asked or Asked(as_before(idata, model), layout)
            ends, errors, more = _intervals(asked, ci_prob, ci_kind, question.derived)
            findings += more
        table = table.assign(**(diagnostics(layout) if kind in ("all", "diagnostics") else {}))
        warn(findings)
    table = table.assign(**ends, **errors)
    if isinstance(round_to, Integral):
        table = table.round(int(round_to))
    elif round_to == "auto":
        table = rounded(table)
    columns = {
        "all": [*ENTRIES, *ends, *errors, "basis", "note", *DIAGNOSTICS],
        "estimates": [*ENTRIES, *ends, *errors, "basis", "note"],
        "stats": ["mean", "sd", *ends, "note"],
        "diagnostics": [*(e for e in ENTRIES if e not in _ESTIMATES), "note", *DIAGNOSTICS],
    }[kind]
    verdicts = asked.inputs.verdicts if asked else getattr(group_of(idata, "cv_stats"), "attrs", {})
    unchecked = verdicts.get("unchecked", "[]")
    if fmt == "xarray":
        numeric = [name for name in columns if name not in ("basis", "note")]
        return make_stats(layout, table, numeric).assign_attrs(unchecked=unchecked)
    result = SummaryTable(table[columns])
    result.attrs["unchecked"] = json.loads(unchecked)
    return result.T if fmt == "long" else result


def _are_names(given: Any) -> bool:
    many = isinstance(given, list | tuple | np.ndarray | pd.Index | KeysView) and len(given) > 0
    return isinstance(given, str) or (many and all(isinstance(name, str) for name in given))


def corrected_rows(
    idata: Trace, model: OptionalModel, question: Question
) -> tuple[pd.DataFrame, list[Finding], Asked | None]:
    """The stored rows, and any others afresh, with the findings and the inputs of those."""
    layout = Layout(question.data)
    if question.derived:
        inputs = as_before(idata, model, whole=question.function is not None)
        asked = question.answered(idata, inputs, model)
        parts = estimates(asked)
        rows = pd.concat([part.rows for part in parts])
        places = {name: i for i, name in enumerate(question.data.data_vars)}
        order = np.argsort([places[n] for part in parts for n in part.layout.names], kind="stable")
        return rows.iloc[order], [finding for part in parts for finding in part.findings], asked
    table = stored_rows(idata, layout)
    if not _missing(table, layout):
        posterior = posterior_of(idata)
        stored = None if model is None else stored_gradients(idata, posterior)
        return table, beside_stored(idata, posterior, stored, model), None
    inputs = as_before(idata, model)
    whole, findings = completed(table, inputs, layout)
    return whole.loc[layout.labels] if len(table) else whole, findings, Asked(inputs, layout)


def _missing(table: pd.DataFrame, layout: Layout) -> list[str]:
    return list(dict.fromkeys(layout.names[~pd.Index(layout.labels).isin(table.index)]))


def completed(
    table: pd.DataFrame, inputs: Inputs, layout: Layout
) -> tuple[pd.DataFrame, list[Finding]]:
    """Followed by the rows of ``layout`` that it lacks, with the findings on those."""
    missing = _missing(table, layout)
    if not missing:
        return table, []
    anew = correct(inputs, Layout(layout.data[missing]), keep=False)
    return pd.concat([table, anew.rows]) if len(table) else anew.rows, anew.findings


def _of_thinned(
    layout: Layout, probability: float | None, kind: str
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The draws' own figures, and the ends of their interval. Chosen draws tell no error."""
    draws = np.asarray(layout.flat(), dtype=float)
    mean = draws.mean((0, 1))
    note = sentence(Finding(Kind.THINNED, Effect.PLAIN))
    table = pd.DataFrame(np.nan, layout.labels, [*ENTRIES, *DIAGNOSTICS])
    table = table.assign(mean=mean, plain_mean=mean, sd=draws.std((0, 1)), basis="none", note=note)
    if probability is None:
        return table, {}
    if kind == "eti":
        ends = np.quantile(draws, _equal_tails(probability), axis=(0, 1))
    else:
        ends = Shortest.of(Sample({"values": draws}), probability).plain
    return table, dict(zip(end_names(probability, kind), ends, strict=True))


def _equal_tails(probability: float) -> Array:
    return np.array([1 - probability, 1 + probability]) / 2


def _intervals(
    asked: Asked, probability: float, kind: str, derived: bool
) -> tuple[dict[str, Array], dict[str, Array], list[Finding]]:
    """The columns of the ends and of their errors, and what was found. An event has none."""
    variables = asked.layout.data.data_vars
    wanted = [str(name) for name, v in variables.items() if not (derived and v.dtype.kind == "b")]
    own = np.isin(asked.layout.names, wanted)
    ends, errors = np.full((2, 2, len(own)), np.nan)
    findings = list[Finding]()
    if wanted:
        ends[:, own], errors[:, own], findings = _ends(asked.some(wanted), probability, kind)
    names = end_names(probability, kind)
    of_errors = {f"mcse_{name}": error for name, error in zip(names, errors, strict=True)}
    return dict(zip(names, ends, strict=True)), of_errors, findings


def _ends(asked: Asked, probability: float, kind: str) -> tuple[Array, Array, list[Finding]]:
    inputs, layout, *_ = asked
    equal = _equal_tails(probability)
    require_draws(inputs, equal)
    if kind == "eti":
        found, findings = corrected_quantiles(asked, equal)
        ends = found["value"]
        errors = found["mcse"]
    else:
        draws = layout.flat().astype(float)
        draws = np.where(np.isfinite(draws), draws, 0.0)
        shortest = Shortest.of(weighted(inputs, draws), probability)
        findings = []

        def quantiles(probabilities: Array) -> tuple[Array, Array]:
            table, findings[:] = corrected_quantiles(asked, probabilities)
            return table["value"], table["mcse"]

        ends, errors = shortest.sharpened(quantiles)
    return ends, errors, findings
