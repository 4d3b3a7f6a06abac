"""`thin`."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from arviz_cv.api.new_draws import new_rows
from arviz_cv.api.summary import completed
from arviz_cv.checks.findings import MISSED, Effect, Finding, Kind
from arviz_cv.checks.messages import warn
from arviz_cv.checks.tails import check_tails
from arviz_cv.errors import ControlVariateError, NoGradientError, require_count
from arviz_cv.importance.laws import Laws
from arviz_cv.plan.arguments import as_before
from arviz_cv.plan.combined import Matched, integrals_of, matched
from arviz_cv.plan.gradients import OptionalModel, model_in_context, require_a_model
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.options import Seed, seed_from
from arviz_cv.plan.whole_points import stored_points, whole_points
from arviz_cv.sample import strides
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.stein.fitting.table import ENTRIES
from arviz_cv.store.container import Trace, like
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.integrated import FillingPoints
from arviz_cv.store.layout import Layout, Names, select
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.matching import located
from arviz_cv.store.result_groups import stored_rows
from arviz_cv.store.sampler_stats import SamplerStats
from arviz_cv.store.thinned import NEW, Groups, KeptDraws, at_places, with_sources
from arviz_cv.thinning.choice import POOL, Chosen, choose
from arviz_cv.thinning.features import EntryFacts
from arviz_cv.threads import keeps_filters

WORTH_FILLING = 0.01
"""Draws that lack less of the posterior than this are chosen from all the same."""
LARGE = 50
"""The entries of a larger variable count for less, so that they leave room for a scalar."""
OTHERS = 0.1
"""What the variables that were not named count for together, beside those that were."""
LAW_POINTS = 1000
"""So many of the importance sample tell a chance to a small part of one kept draw."""


@keeps_filters
def thin(
    idata: Trace,
    model: OptionalModel = None,
    *,
    draws: int = 400,
    var_names: Names = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Trace:
    """A few draws that do the work of the whole run, for slow work such as prediction.

    The draws are chosen so that their means, spreads, quantiles and correlations match the
    corrected ones. Where nothing can be corrected, they match the whole run. If the sampler missed
    a funnel's neck or was stuck, they are chosen from the importance sample instead. Take R-hat and
    effective sample sizes from the whole run.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out. After
        `add_control_variates` it is only needed for the log likelihood of new draws.
    draws : int
        How many to keep.
    var_names : str or list of str, optional
        The variables to match first. By default all, deterministics included.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the choice and the order. Results repeat without it too.

    Returns
    -------
    InferenceData or DataTree
        The kind that was passed, with one chain of equally weighted draws in a random order. The
        posterior's attrs ``source_chain`` and ``source_draw`` say where each came from, and are
        -1 for those that ``new_draws`` counts. The attrs ``mean_gap`` and ``sd_gap``, of
        the posterior and of each variable, hold the largest miss in standard deviations.

    Raises
    ------
    ControlVariateError
        If ``draws`` is below 1 or above the run's, or if the model is another.

    Examples
    --------
    >>> few = azcv.thin(idata, draws=100)
    >>> few["posterior"]["x"].shape
    (1, 100, 2)
    >>> bool(abs(few["posterior"]["x"].mean(("chain", "draw"))).max() < 0.005)
    True
    """
    posterior = posterior_of(idata)
    seed = seed_from(random_seed)
    require_a_model(model)
    require_count("draws", draws)
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    if draws > size:
        raise ControlVariateError(f"draws is {draws}, and the run has {size}. Ask for fewer.")
    named = Layout(select(posterior, var_names))
    others = [name for name in select(posterior, None).data_vars if name not in named.data]
    layout = Layout(posterior[[*named.data.data_vars, *others]])
    values = layout.flat()

    inputs = None
    findings = list[Finding]()
    table = stored_rows(idata, layout)
    with suppress(NoGradientError):
        inputs = as_before(idata, model, progressbar, seed)
    if inputs is not None:
        table, findings = completed(table, inputs, named)
        findings += [finding for finding in inputs.findings if finding.kind == Kind.OTHER_MODEL]
    found = None if inputs is None else matched(inputs, layout)
    stored = None if inputs is None or found is None else integrals_of(inputs)
    fillers = None if inputs is None or stored is None else _fillers(idata, inputs, model, draws)
    if fillers is not None:
        fillers = fillers._replace(values=fillers.values[located(layout, posterior)])
    samples = _samples(values, _weights(idata, posterior, inputs), fillers)
    table = table[~table.index.duplicated()].reindex(layout.labels, columns=list(ENTRIES))
    entries = _entries(layout, len(named.labels), table, samples[0])
    effective = np.fmin((table["ess_mean"] / table["vrf"]).to_numpy(float), size)
    chances = partial(
        _chances, found, stored.laws if stored else None, effective * (fillers is None)
    )
    with one_blas_thread(), progress("Thinning", 1.0, progressbar, delay=1.0) as advance:
        rng = np.random.default_rng(seed)
        chosen = choose(samples, entries, chances, draws, rng, advance)

    groups = Groups.of(idata, posterior)
    new = chosen.places >= size
    places = KeptDraws(*np.where(new, NEW, np.divmod(chosen.places, posterior.sizes["draw"])))
    rows: dict[str, dict[str, Array]] = {}
    if found and fillers and new.any():
        values_there = samples[1].fields["values"][:, chosen.places[new] - size]
        known = layout.like_points(values_there[0])
        rows = new_rows(idata, groups.drawn, known, model_in_context(model))
    kept = {k: at_places(data, places, rows.get(k, {})) for k, data in groups.drawn.items()}
    kept["posterior"] = with_sources(kept["posterior"], posterior, places)
    kept["posterior"] = _with_report(kept["posterior"], layout, chosen, entries, int(new.sum()))
    if inputs is not None and fillers is None:
        findings += _unfilled(inputs.findings, draws)
    warn([*findings, *_left_out(groups, kept, int(new.sum()))])
    return like(idata, {name: data for name, data in kept.items() if len(data)} | groups.whole)


def _weights(idata: Trace, posterior: xr.Dataset, inputs: Inputs | None) -> Array:
    """(chain, draw), from importance weights or the shares of modes, with a sum of 1."""
    own = (
        inputs.sample.fields.get("weight") if inputs else SamplerStats.of(idata, posterior).weights
    )
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    weights = np.ones(shape) if own is None else np.asarray(own, dtype=float)
    return weights / weights.sum()


def _fillers(
    idata: Trace, inputs: Inputs, model: OptionalModel, draws: int
) -> FillingPoints | None:
    """The importance sample, if the draws lack a share that is due a draw, or cannot be weighed."""
    stored = integrals_of(inputs)
    assert stored is not None
    if (sample := stored_points(inputs)) is None:  # an earlier format kept some points for this
        own = stored.fillers
        if own is None or own.weights.sum() * draws < 1:
            return None
        columns = stored.columns(Layout(inputs.posterior))
        return FillingPoints(
            np.where(columns[:, None] >= 0, own.values[columns], np.nan), own.weights
        )
    lacking = sum(part.share for part in inputs.unseen.missed if part.covered)
    stuck = any(f.kind in (Kind.STUCK, Kind.R_HAT, Kind.DISTORTED) for f in inputs.findings)
    if not stuck and lacking < max(WORTH_FILLING, 1 / draws):
        return None
    if POOL[0] * draws * sample.grain > 1 and (more := whole_points(idata, inputs, model)):
        sample = more.largest
    weighty = sample.weights[0] > 1e-6 * sample.grain
    return FillingPoints(sample.values[:, weighty], sample.weights[0, weighty])


def _samples(values: Array, weights: Array, fillers: FillingPoints | None) -> list[Sample]:
    """The run, and any points. Those have NaN for an entry that the model does not know."""
    if fillers is None:
        return [make_sample({"values": values, "weight": weights})]
    left = 1 - fillers.weights.sum()
    return [
        make_sample({"values": values, "weight": weights * left * (left > 1e-3)}),
        Sample({"values": fillers.values.T[None], "weight": fillers.weights[None]}),
    ]


def _entries(layout: Layout, named: int, table: pd.DataFrame, run: Sample) -> EntryFacts:
    """The first so many were ``named``. The ``table`` has NaN for any that it lacks."""
    heavy = (table["sd"].isna() & table["mean"].notna()).to_numpy(copy=True)
    unknown = np.flatnonzero(table["mean"].isna())
    if len(unknown):
        seen = strides.thin(run).fields["values"][..., unknown]
        none = np.zeros(len(unknown), bool)
        for finding in check_tails(seen, [layout.labels[i] for i in unknown], none, none):
            heavy[unknown[finding.entries]] = finding.kind != Kind.FEW_DRAWS
    sizes = [place.stop - place.start for _, _, place in layout]
    priority = np.repeat(np.sqrt(LARGE / np.maximum(sizes, LARGE)), sizes)
    if named < len(priority):
        priority[named:] *= OTHERS * min(1, priority[:named].sum() / priority[named:].sum())
    corrected = (table["vrf"] > 1).to_numpy()
    columns = [table[name].to_numpy(float) for name in ("mean", "sd", "mcse_mean", "mcse_sd")]
    mean, sd, mean_error, sd_error = np.where(corrected, columns, np.nan)
    return EntryFacts(mean, sd, mean_error, sd_error, heavy, priority)


def _chances(
    found: Matched | None, laws: Laws | None, effective: Array, entries: Array, values: Array
) -> Array:
    """From the importance sample, where those do better than so many ``effective`` draws."""
    chances = np.full(len(entries), np.nan)
    if found is None or laws is None:
        return chances
    laws = laws.first(LAW_POINTS)
    known = found.known[entries]
    with np.errstate(all="ignore"):
        own, error = laws.chances(found.columns[entries[known]], values[known], bent=False)
    better = error**2 * effective[entries[known]] < own * (1 - own)
    chances[known] = np.where(better, own, np.nan)
    return chances


def _with_report(
    posterior: xr.Dataset, layout: Layout, chosen: Chosen, entries: EntryFacts, new: int
) -> xr.Dataset:
    def largest(place: slice) -> dict[str, float]:
        gaps = {"mean_gap": chosen.mean_gaps[place], "sd_gap": chosen.sd_gaps[place]}
        return {k: float(np.fmax.reduce(np.abs(v), initial=np.nan)) for k, v in gaps.items()}

    for name, _, place in layout:
        if name in posterior:
            posterior[name].attrs |= largest(place)
    matched_to = "corrected estimates" if np.isfinite(entries.mean).any() else "the whole run"
    return posterior.assign_attrs(largest(slice(None)), new_draws=new, matched_to=matched_to)


def _unfilled(findings: Sequence[Finding], draws: int) -> list[Finding]:
    """The largest mass that the sampler missed, if the kept draws are the worse for it."""
    missed = [finding.figures for finding in findings if finding.kind in MISSED]
    large = [figures for figures in missed if figures["share"] > max(WORTH_FILLING, 1 / draws)]
    return [Finding(Kind.NOT_FILLED, Effect.NOTE, figures) for figures in large[:1]]


def _left_out(groups: Groups, kept: dict[str, xr.Dataset], new: int) -> list[Finding]:
    lost = []
    for name, data in groups.drawn.items():
        if len(data) and not len(kept[name]):
            lost.append(name)
        else:
            lost += [f"{name}.{key}" for key in data.data_vars if key not in kept[name]]
    cases = (Kind.NOT_COMPUTED, lost), (Kind.OTHER_DRAWS, groups.unmatched)
    return [
        Finding(kind, Effect.NOTE, {"names": ", ".join(names), "count": new})
        for kind, names in cases
        if names
    ]
