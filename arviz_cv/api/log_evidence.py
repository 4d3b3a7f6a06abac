"""`log_evidence`."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.api.fitted import Fitted
from arviz_cv.checks.density import check_failures, require_same_density
from arviz_cv.checks.findings import OF_FIELDS, Effect, Finding, Kind, having
from arviz_cv.checks.messages import notes, warn
from arviz_cv.checks.missed_mass import with_outcome
from arviz_cv.errors import ControlVariateError
from arviz_cv.evidence.bridge import BridgeDraws, Evidence, LogDensity, plain_bridge, warped_bridge
from arviz_cv.evidence.frames import given_hypers, over_modes
from arviz_cv.evidence.importance import by_points
from arviz_cv.mass.missed import Unseen
from arviz_cv.plan.combine import Estimated, combine
from arviz_cv.plan.combined import draws_at_fault
from arviz_cv.plan.gradients import OptionalModel, model_in_context
from arviz_cv.plan.inputs import Inputs, read_sample
from arviz_cv.plan.options import Options, Seed, seed_from
from arviz_cv.plan.pipeline import checked
from arviz_cv.sample.budget import ErrorBudget, floored
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import thin
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.sources.user import UserFunction
from arviz_cv.sources.user_arrays import Form
from arviz_cv.stein.fitting.quantiles import ENTRIES
from arviz_cv.store.container import Trace
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import provenance, stored_gradients
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.learned import Learned, Scored
from arviz_cv.store.sampler_stats import SamplerStats
from arviz_cv.threads import keeps_filters

FEWEST_DRAWS = 200
SUFFICIENT_GAIN = 3.0
"""If the points cut the plain error so, no bridge is corrected."""


class _Integrand(NamedTuple):
    """What a model or a function supplies."""

    inputs: Inputs
    density: LogDensity
    integrated: Integrated | None
    constant: float
    """The log of what its terms integrate to, where that is known not to be 1."""
    findings: list[Finding]
    failures: Collection[str] = ()
    """What ``density`` has raised."""


@keeps_filters
def log_evidence(
    idata: Trace,
    model: OptionalModel = None,
    *,
    log_density: Callable[[Any], Any] | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> xr.DataArray:
    """The log of the marginal likelihood, with its error.

    It comes from the importance sample, or else from warped bridge sampling, both with
    control variates. The difference between two models' values is the log of their Bayes factor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A trace with a posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled. It is taken from the ``with`` block when left out.
    log_density : callable, optional
        Without a model: the log of prior times likelihood, with every constant and the Jacobian,
        as a function of one of the positions that `add_gradients` was given.
    progressbar : bool
        Whether to show progress.
    random_seed : int or numpy.random.Generator, optional
        For the points that are added. Results repeat without it too.

    Returns
    -------
    xarray.DataArray
        Along ``summary``: ``value`` and its error ``mcse``, ``plain_value`` and ``plain_mcse``
        from ordinary bridge sampling, and ``vrf``. The attr ``note`` repeats any doubt.

    Raises
    ------
    ControlVariateError
        For minibatches, a ``Simulator`` or discrete variables. A term that cannot be shown to
        integrate to 1, such as an improper prior or a ``Potential``, gives a warning.

    Examples
    --------
    >>> found = azcv.log_evidence(idata, log_density=lambda x: -(x @ x) / 2)
    >>> round(float(np.exp(found.sel(summary="value"))), 3)  # 2π
    6.283
    """
    posterior = posterior_of(idata)
    seed = seed_from(random_seed)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if count < FEWEST_DRAWS:
        raise ControlVariateError(f"There are {count} draws. Draw at least {FEWEST_DRAWS}.")
    if log_density is None:
        source = _from_model(idata, posterior, model, progressbar, seed)
    elif model is not None:
        raise ControlVariateError("Pass either a model or log_density=, not both.")
    else:
        source = _from_function(idata, posterior, log_density, seed)
    inputs, density, stored, constant, findings, failures = source
    findings = findings + [f for f in inputs.doubts if f.kind not in OF_FIELDS]

    with one_blas_thread(), progress("Evidence", 1, progressbar, delay=1) as advance:
        draws = _draws(inputs, density, log_density is not None)
        measured = stored and stored.hyper and by_points(stored.hyper, stored.measured.lost)
        rng = np.random.default_rng(inputs.options.seed)
        with np.errstate(all="ignore"):
            best = plain = plain_bridge(draws, density, rng)
            advance(1 / 3)
            settled = measured and (
                draws_at_fault(inputs) or SUFFICIENT_GAIN * measured.error < plain.error
            )
            if not (settled or having(Effect.PLAIN, findings)):
                best = _bridged(inputs, draws, density, plain, rng)
    rounding = 8 * inputs.epsilon * (1 + np.abs(draws.values).max())
    of_plain = ErrorBudget(plain.error, numerical=rounding, missed_mass=_log_share(inputs.unseen))
    on_draws = floored(of_plain._replace(sampling=best.error).total, of_plain.total)[0]
    value, error = measured or (np.nan, np.nan)
    on_points = of_plain._replace(sampling=error, missed_mass=_log_share(inputs.unseen.uncovered()))
    found = combine(
        _estimated(plain.value, of_plain.total),
        _estimated(best.value, on_draws),
        _estimated(value, on_points.total),
        np.zeros(1, dtype=int),
        np.inf if draws_at_fault(inputs) else 0.0,
    )
    values = [
        found.value[0] - constant,
        found.error[0],
        plain.value - constant,
        plain.error,
        found.gain[0],
    ]
    findings = [with_outcome(finding, bool(found.used)) for finding in findings]
    findings += [Finding(Kind.DISAGREE, Effect.WIDER_ERROR)] if found.disagree else []
    findings += check_failures(failures)
    warn(findings)
    attrs = provenance() | inputs.verdicts | {"note": notes(findings, 1)[0]}
    return xr.DataArray(values, {"summary": list(ENTRIES)}, "summary", "log_evidence", attrs)


def _estimated(value: float, error: Array) -> Estimated:
    return Estimated(np.ravel(value), np.ravel(error))


def _log_share(unseen: Unseen) -> float:
    """Draws that lack a share of the posterior may give the integral of the rest alone."""
    shares = np.r_[unseen.shares, unseen.divergent]
    return float(-np.log1p(-np.minimum(shares, 1 - 1e-12)).sum())


def _from_model(
    idata: Trace,
    posterior: xr.Dataset,
    model: OptionalModel,
    progressbar: bool,
    seed: int,
) -> _Integrand:
    model = model_in_context(model)
    if model is None:
        raise ControlVariateError(
            "The evidence needs the density away from the draws. Pass the model, or call "
            "add_gradients with position= and pass log_density=."
        )
    from arviz_cv.checks.evidence import check_normalised, require_evidence
    from arviz_cv.model.absent import sampled_part
    from arviz_cv.model.variables import require_model

    require_evidence(sampled_part(require_model(model)[0], posterior.data_vars).model)
    at, inputs, stored, _ = Fitted.of(idata, model, progressbar, seed, always=True)
    density: LogDensity = at.target.where_it_works
    angles = np.array([variable.circular for variable in at.owners])
    if angles.any() and inputs.gradients is not None:
        gradients, density = _over_one_turn(inputs.gradients, density, angles, at.points.x)
        inputs = Fitted.checked(
            at, posterior, inputs.stats, Scored(gradients, Learned()), seed
        ).inputs
    terms = check_normalised(at.compiled.model, at.some_points)
    return _Integrand(inputs, density, stored, *terms, at.target.failures)


def _over_one_turn(
    gradients: xr.Dataset, density: LogDensity, angles: Array, x: Array
) -> tuple[xr.Dataset, LogDensity]:
    """The density of an angle repeats along the line. One turn counts, about the draws' centre."""
    centre = np.angle(np.exp(1j * x).mean(0))
    position = gradients["position"]

    def within(points: Array) -> tuple[Array, Array | None]:
        values, score = density(points)
        inside = (np.abs(points - centre)[:, angles] <= np.pi).all(1)
        return np.where(inside, values, -np.inf), score

    turns = np.round((position.data - centre) / (2 * np.pi)) * angles
    gradients = gradients.assign(position=(position.dims, position.data - 2 * np.pi * turns))
    return gradients, within


def _from_function(idata: Trace, posterior: xr.Dataset, function: Any, seed: int) -> _Integrand:
    gradients = stored_gradients(idata, posterior)
    if not callable(function) or gradients is None or "log_weight" in gradients:
        raise ControlVariateError(
            "log_density has to be a function of one position, and the trace has to hold its "
            "positions. Call add_gradients(idata, position=..., log_density=...) first."
        )
    each = UserFunction(
        function, Form.from_json(gradients.attrs.get("form", "{}")), "log_density", 1
    )
    each(np.asarray(gradients["position"].data[:1, :1]))  # here its own errors reach the user
    target = each.target
    scored = Scored.stored(idata, gradients, posterior)
    stats = SamplerStats.of(idata, posterior)
    inputs = checked(read_sample(posterior, stats, scored, None, Options(seed=seed)))
    return _Integrand(
        inputs, lambda x: (target.log_density(x), None), None, 0.0, [], target.failures
    )


def _draws(inputs: Inputs, density: LogDensity, foreign: bool) -> BridgeDraws:
    """The pilot draws, with the density's own constant. A ``foreign`` one is checked first."""
    assert inputs.gradients is not None
    names = [name for name in ("position", "gradient", "log_density") if name in inputs.gradients]
    rows = thin(make_sample({name: inputs.gradients[name].data for name in names})).rows
    x = rows["position"]
    stored = rows.get("log_density")
    few = np.linspace(0, len(x) - 1, 12).astype(int)
    values = (
        density(x)[0] if stored is None else stored + np.median(density(x[few])[0] - stored[few])
    )
    if foreign:
        require_same_density(x, few, values, rows.get("gradient"), lambda p: density(p)[0])
    return BridgeDraws(x, values, rows.get("gradient") if inputs.smooth else None)


def _bridged(
    inputs: Inputs,
    draws: BridgeDraws,
    density: LogDensity,
    plain: Evidence,
    rng: np.random.Generator,
) -> Evidence:
    """With control variates, unless ordinary bridge sampling is better."""
    assert inputs.gradients is not None
    if inputs.pilot.modes is not None:  # the plain estimate does not know that it is wrong
        return over_modes(draws, density, inputs.pilot.modes, rng)
    interpolated = inputs.learned.interpolated
    if interpolated is not None and draws.score is not None:
        found = given_hypers(draws, density, interpolated, rng)
    else:
        found = warped_bridge(draws, density, rng)
    return found if found.error < plain.error else plain
