"""`loo`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.api.fitted import Fitted
from arviz_cv.api.gradients import OptionalModel
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.messages import warn
from arviz_cv.core.bases.quick import quick_means
from arviz_cv.core.draws.sample import Array, Sample
from arviz_cv.core.draws.strides import PILOT_DRAWS
from arviz_cv.core.draws.tails import tail_index
from arviz_cv.core.errors import ControlVariateError, require_choice
from arviz_cv.core.integration.leaving_out import Effects, groups_of
from arviz_cv.core.options import Seed, seed_from
from arviz_cv.core.threads import keeps_filters
from arviz_cv.core.variance.spectral import typical_correlation_time
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.traces.container import Trace
from arviz_cv.traces.draws import SAMPLE_DIMS
from arviz_cv.traces.elpd import pareto_shapes, replace_pointwise, smoothed_loo
from arviz_cv.traces.layout import entry_labels

if TYPE_CHECKING:
    from arviz_cv.sources.likelihood import Likelihood

FINITE_VARIANCE = 0.5
"""Published. Importance ratios with a smaller Pareto k have a variance."""
ROUNDS = 3
"""So many observations of one block can have its effects integrated out."""
EVALUATIONS = 80_000
FEWEST_DRAWS = 1000
"""Tuned. Of the model, on all lattices; and the draws that are used however large those are."""
UNSETTLED = 0.02
"""Tuned. A larger change in one log integral is worth a warning."""


class _Units(NamedTuple):
    """The log densities (unit, draw) of what is left out, at some of the model's points."""

    logs: Array
    sample: Sample
    changes: Array
    """How far the integral of each moved on a finer lattice."""


@keeps_filters
def loo(
    idata: Trace,
    model: OptionalModel = None,
    *,
    var_name: str | None = None,
    leave_out: str = "observation",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Leave-one-out cross-validation that also works when observations have their own effects.

    Those effects are integrated out [1] before ArviZ's Pareto smoothed importance sampling [2].
    Control variates then lower the Monte Carlo error. The trace needs no log likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    var_name : str, optional
        The observed variable to score. By default all, end to end.
    leave_out : {"observation", "group"}
        ``"group"`` scores each group as a whole, as a new one. The groups are the finest whose
        effects, up to three each, are independent given the other parameters.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the checks of the draws. Results repeat without it too.

    Returns
    -------
    ELPDData
        ArviZ's own, pointwise and on the log scale, for ``az.compare`` and ``az.plot_khat``. Its
        effective number of parameters leaves out the effects that were integrated.

    Raises
    ------
    ControlVariateError
        For ``leave_out="group"``, if the model has no groups.

    References
    ----------
    [1] Merkle, Furr and Rabe-Hesketh (2019). Bayesian comparison of latent variable models:
    conditional versus marginal likelihoods. Psychometrika 84.

    [2] Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing 27.

    Examples
    --------
    >>> with pm.Model():  # 25 observations of each entry, which leave it the sd 1
    ...     x = pm.Normal("x", 0, 26**0.5, shape=2)
    ...     y = pm.Normal("y", x, 26**0.5, observed=np.zeros((25, 2)))
    ...     found = azcv.loo(idata, progressbar=False)
    >>> found["pareto_k"].shape
    (25, 2)
    """
    require_choice("leave_out", leave_out, ["observation", "group"])
    fitted = Fitted.of(idata, model, progressbar, seed_from(random_seed), points=False)
    from arviz_cv.sources.likelihood import likelihood, observed_names

    names = observed_names(fitted.at.compiled.model, var_name)
    sample, places = fitted.sample(PILOT_DRAWS)
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        progress("Leaving out", 1.0, progressbar, delay=1.0) as advance,
    ):
        plain = likelihood(fitted.at, names, places)
        effects = _effects(fitted, plain)
        if leave_out == "group":
            units, labels = _groups(fitted, plain, effects, advance)
            coords: dict[str, Any] = {"group": labels}
        else:
            units = _observations(fitted, plain, effects, sample, advance)
            coords = _observation_coords(fitted, plain.shapes)
        logs = units.logs.T
        sample = units.sample
        shape = *sample.shape, *map(len, coords.values())
        array = xr.DataArray(logs.reshape(shape), coords, (*SAMPLE_DIMS, *coords), names[0])
        time = typical_correlation_time(logs.reshape(*sample.shape, -1))
        result = smoothed_loo(_by_weight(array, sample), 1 / time)
        _sharpen(result, logs, sample)
    findings = fitted.findings(measured=False)
    unsettled = units.changes > UNSETTLED
    if unsettled.any():
        every = entry_labels(names[0], list(coords.values()))
        figures = {"labels": [every[i] for i in np.flatnonzero(unsettled)]}
        findings.append(
            Finding(Kind.UNSETTLED, Effect.NOTE, figures | {"change": units.changes.max()})
        )
    warn(findings)
    return result


def _effects(fitted: Fitted, plain: "Likelihood") -> Effects | None:
    """None unless some observation belongs to an independent block."""
    if plain.joint is None or (split := groups_of(plain.joint)) is None:
        return None
    few = slice(None, None, -(-len(fitted.at.points.x) // 500))
    effects = Effects.of(plain.joint, split, fitted.at.points.x[few].T, fitted.at.score[few].T)
    return effects if (effects.term_blocks[plain.terms] < len(split.members)).any() else None


def _integrated(
    fitted: Fitted,
    plain: "Likelihood",
    effects: Effects,
    rounds: list[Array],
    advance: Callable[[float], None],
) -> tuple[_Units, list[tuple[Array, Array]]]:
    """The observations as they are; and for each set of them, the blocks' densities and changes.

    If the sets hold all observations, those depend on the hubs alone, and so does the sample.
    """
    assert plain.joint is not None
    x = fitted.at.points.x.T
    terms = np.arange(len(effects.term_blocks))
    sets = [plain.terms[:0], *(plain.terms[chosen] for chosen in rounds)]
    whole, *rest = integrals = [effects.integral(~np.isin(terms, left), x) for left in sets]
    nodes = sum(integral.nodes + 10 for integral in integrals)
    sample, places = fitted.sample(max(EVALUATIONS // nodes, FEWEST_DRAWS))

    def done(count: int) -> None:
        advance(count / len(places) / len(integrals))

    x = x[:, places]
    scored = "gradient" in sample.fields and sum(map(len, sets)) == len(plain.terms)
    logs, score = whole(x, scored, done)
    found = [(logs - each(x, False, done)[0], whole.changes + each.changes) for each in rest]
    if scored and np.isfinite(score).all() and all(np.isfinite(each).all() for each, _ in found):
        hubs = {"position": x[effects.start.hubs], "gradient": score}
        sample = sample.having(**{k: v.T.reshape(*sample.shape, -1) for k, v in hubs.items()})
    return _Units(plain.joint.values(x)[plain.terms], sample, np.zeros(len(plain.terms))), found


def _observations(
    fitted: Fitted,
    plain: "Likelihood",
    effects: Effects | None,
    sample: Sample,
    advance: Callable[[float], None],
) -> _Units:
    """Effects are integrated out where needed, for one observation of each block in a round."""
    units = _Units(plain.logs, sample, np.zeros(len(plain.logs)))
    if effects is None:
        return units
    blocks = effects.term_blocks[plain.terms]
    count = len(effects.blocks.members)
    ratios = np.exp(plain.logs.min(1, keepdims=True) - plain.logs)
    heaviness = tail_index(ratios.T.reshape(*sample.shape, -1))
    alone = np.bincount(blocks)[blocks] == 1
    needed = (blocks < count) & (heaviness > FINITE_VARIANCE)
    if not needed.any() and alone.mean() < 0.5:
        return units
    waiting = np.argsort(-heaviness, kind="stable")
    waiting = waiting[(needed | (alone & (blocks < count)))[waiting]]
    rounds = list[Array]()
    while len(waiting) and len(rounds) < ROUNDS:
        first = np.unique(blocks[waiting], return_index=True)[1]
        rounds.append(waiting[first])
        waiting = np.delete(waiting, first)
    units, found = _integrated(fitted, plain, effects, rounds, advance)
    for chosen, (logs, changes) in zip(rounds, found, strict=True):
        sound = chosen[np.isfinite(logs[blocks[chosen]]).all(1)]
        units.logs[sound] = logs[blocks[sound]]
        units.changes[sound] = changes[blocks[sound]]
    return units


def _groups(
    fitted: Fitted, plain: "Likelihood", effects: Effects | None, advance: Callable[[float], None]
) -> tuple[_Units, list[Any]]:
    """With their labels. An observation that is in no group follows, on its own."""
    if (
        effects is None
        or np.mean(effects.term_blocks[plain.terms] == len(effects.blocks.members)) > 0.5
    ):
        raise ControlVariateError(
            "The model has no groups to leave out: no effects, of up to three a group, that are "
            'continuous and independent given the other parameters. Use leave_out="observation".'
        )
    blocks = effects.term_blocks[plain.terms]
    count = len(effects.blocks.members)
    own = np.unique(blocks[blocks < count])
    others = np.flatnonzero(blocks == count)
    units, ((logs, changes),) = _integrated(fitted, plain, effects, [blocks < count], advance)
    names = [fitted.at.labels[first] for first in effects.blocks.members[own, 0]]
    sound = np.isfinite(logs[own]).all(1)
    if not sound.all():
        raise ControlVariateError(
            f"The effects of the group of {names[int(sound.argmin())]} have no integral without "
            "its data. Give them a proper prior."
        )
    both = np.r_[logs[own], units.logs[others]], np.r_[changes[own], units.changes[others]]
    return _Units(both[0], units.sample, both[1]), _group_labels(names, len(others))


def _group_labels(names: list[str], others: int) -> list[Any]:
    """The label that tells their first effects apart, or else numbers."""
    indices = [name.partition("[")[2].removesuffix("]").split(", ") for name in names]
    for labels in zip(*indices, strict=False):
        if not others and len(set(labels)) == len(names):
            return (
                [int(label) for label in labels] if all(map(str.isdigit, labels)) else list(labels)
            )
    return list(range(len(names) + others))


def _observation_coords(fitted: Fitted, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """One variable keeps its dimensions, as PyMC names them. Several are laid end to end."""
    model = fitted.at.model
    found = dict[str, dict[str, Any]]()
    for name, shape in shapes.items():
        dims = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
        found[name] = {}
        for axis, (dim, size) in enumerate(zip(dims, shape, strict=False)):
            dim = f"{name}_dim_{axis}" if dim is None or dim in found[name] else dim
            labels = model.coords.get(dim)
            usable = labels is not None and len(labels) == size and np.ndim(labels) == 1
            found[name][dim] = np.asarray(labels) if usable else np.arange(size)
    if len(found) == 1 and (own := next(iter(found.values()))):
        return own
    every = [entry_labels(name, list(coords.values())) for name, coords in found.items()]
    return {"observation": [label for labels in every for label in labels]}


def _by_weight(logs: xr.DataArray, sample: Sample) -> xr.DataArray:
    """ArviZ takes no weights, so draws from modes that were misweighed are resampled."""
    if "weight" not in sample.fields:
        return logs
    below = np.cumsum(sample.fields["weight"])
    chosen = np.searchsorted(below, (np.arange(len(below)) + 0.5) / len(below) * below[-1])
    return logs.copy(data=logs.values.reshape(len(below), -1)[chosen].reshape(logs.shape))


def _sharpen(result: Any, logs: Array, sample: Sample) -> None:
    """The density of a unit is 1 / E[1 / p]. Columns correct that, if it has a variance."""
    chosen = pareto_shapes(result) < FINITE_VARIANCE
    if "gradient" not in sample.fields or not chosen.any():
        return
    least = logs[:, chosen].min(0)
    values = np.zeros(len(chosen))
    values[chosen] = least - np.log(quick_means(sample, np.exp(least - logs[:, chosen])).mean)
    replace_pointwise(result, values, chosen & np.isfinite(values))
