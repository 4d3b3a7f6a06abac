"""`quantile`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Finding
from arviz_cv.checks.messages import notes, warn
from arviz_cv.errors import ControlVariateError, require_between, require_count
from arviz_cv.plan.arguments import as_asked
from arviz_cv.plan.combined import importance_quantiles
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.pipeline import fit, label
from arviz_cv.plan.question import Asked, Question
from arviz_cv.sample.empirical import Empirical
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.stein.fitting.estimate import Estimate
from arviz_cv.stein.fitting.fit import PLAIN, Candidate
from arviz_cv.stein.fitting.quantiles import ENTRIES, quantiles
from arviz_cv.stein.fitting.table import Accuracy
from arviz_cv.store.container import Trace
from arviz_cv.store.layout import Names
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.result_groups import pack
from arviz_cv.threads import keeps_filters

MOST_PROBABILITIES = 2000


@keeps_filters
def quantile(
    idata: Trace,
    prob: Any,
    *,
    var_names: Names = None,
    values: Any = None,
    group: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Corrected posterior quantiles, with their errors.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    prob : float or sequence of float
        At most 2,000 probabilities, strictly between 0 and 1.
    var_names : str or list of str, optional
        The variables, all by default.
    values : DataArray, Dataset or callable, optional
        In place of the posterior's variables, as in `expectation`. A function of the trace gains
        most, and more still with the model at hand.
    group : str, optional
        Or another group of the posterior's draws, such as ``"predictions"``.
    **options
        ``model`` and the options of `add_control_variates`.

    Returns
    -------
    xarray.Dataset
        Each variable along ``summary`` (``value``, ``mcse``, ``plain_value``, ``plain_mcse``
        and ``vrf``) and ``quantile``. Values never fall as the probability rises.

    Examples
    --------
    >>> found = azcv.quantile(idata, [0.1, 0.9])
    >>> found["x"].sel(summary="value", x_dim_0=0).values.round(2)
    array([-1.28,  1.28])
    """
    probabilities = np.ravel(prob).tolist()
    if not probabilities:
        raise ControlVariateError("prob is empty. Pass one or more probabilities.")
    require_count("The number of probabilities", len(probabilities), most=MOST_PROBABILITIES)
    for probability in probabilities:
        require_between("prob", probability, 0, 1)
    chosen = options.pop("filter_vars", None), options.pop("coords", None)
    question = Question.of(idata, values, group, var_names, *chosen)
    question.require_numbers()
    inputs = as_asked(idata, question.function is not None, **options)
    require_draws(inputs, np.array(probabilities))
    asked = question.answered(idata, inputs, options.get("model"), options.get("train"))
    inputs, layout, *_ = asked
    table, findings = corrected_quantiles(asked, np.array(probabilities))
    leading = {"summary": ENTRIES, "quantile": probabilities}
    result = layout.like_entries(np.stack([table[entry] for entry in ENTRIES]), leading)
    texts = notes(findings, len(layout.labels))
    for name, _, place in layout:
        result[name].attrs["note"] = pack(layout.labels[place], texts[place])
    warn(findings)
    return result.assign_attrs(inputs.settings | inputs.verdicts)


def require_draws(inputs: Inputs, probabilities: Array) -> None:
    """Refuse quantiles that no draw is expected to pass."""
    count = inputs.sample.size
    beyond = count * np.minimum(probabilities, 1 - probabilities).min()
    if beyond < 1:
        raise ControlVariateError(
            f"Only {beyond:.2g} of the {count} draws are expected beyond the outermost quantile. "
            "Draw more, or choose probabilities further from 0 and 1."
        )


def corrected_quantiles(
    asked: Asked, probabilities: Array
) -> tuple[dict[str, Array], list[Finding]]:
    """The entries as (probability, target), and what was found."""
    inputs, layout, points, given = asked
    draws = layout.flat().astype(float)
    trained = inputs.training_values(layout, given)
    finite = np.asarray(np.isfinite(draws).all((0, 1)))
    draws = np.where(finite, draws, 0.0)
    sources = [
        None if a is None else np.concatenate([a] * len(probabilities), 2) for a in (draws, trained)
    ]
    size = draws.shape[2] * len(probabilities)
    own = importance_quantiles(inputs, layout, probabilities, points)
    skipped = np.zeros(size, dtype=bool) if own is None else own.sufficient.ravel()
    accuracy = Accuracy(np.tile(layout.epsilon, len(probabilities)), np.where(skipped, np.inf, 0))

    def below(thresholds: Array, chosen: Array | slice) -> Estimate:
        gaps = (None if s is None else s[..., chosen] - thresholds.ravel()[chosen] for s in sources)
        events, train = ({} if gap is None else {"values": gap <= 0, "source": gap} for gap in gaps)
        return fit(inputs, events, train, accuracy.some(chosen), powers=1, keep=False)

    table, last = quantiles(weighted(inputs, draws), probabilities, below)
    if inputs.pilot.modes is not None:  # their weights are part of the correction
        unweighted = Empirical.of(make_sample({"values": draws}), probabilities)
        table["plain_value"] = unweighted.quantiles(probabilities)
    basis = np.array([Candidate("threshold") if vrf > 1 else PLAIN for vrf in table["vrf"].max(0)])
    holds = (last.holds & (table["vrf"].ravel() > 1)).reshape(-1, len(finite)).all(0)
    bounded = last.bounded.reshape(-1, len(finite)).any(0)
    covered = np.zeros(len(finite), dtype=bool)
    more = list[Finding]()
    if own is not None:
        table, used, more = own.joined(table)
        covered = used.all(0)
        basis = np.where(used.any(0), np.array(Candidate("importance sample")), basis)
    overall = replace(
        last, basis=basis, finite=finite, holds=holds, covered=covered, bounded=bounded
    )
    overall = replace(
        overall, constant=last.constant[: len(finite)], missed=last.missed[: len(finite)]
    )
    findings = label(inputs, layout, overall, more).findings
    return {entry: np.where(finite, table[entry], np.nan) for entry in ENTRIES}, findings


def weighted(inputs: Inputs, draws: Any) -> Sample:
    """Some draws as the field ``values``, with any weights."""
    fields = inputs.holding(values=draws).fields
    return make_sample({name: fields[name] for name in ("values", "weight") if name in fields})
