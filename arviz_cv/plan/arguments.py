"""From the arguments of a public function, or a trace's stored settings, into the pipeline."""

from dataclasses import replace
from typing import Any

from arviz_cv.errors import ControlVariateError, require_choice
from arviz_cv.plan.gradients import OptionalModel
from arviz_cv.plan.inputs import Inputs
from arviz_cv.plan.options import Options, parse_basis, parse_points, seed_from
from arviz_cv.plan.pipeline import prepare
from arviz_cv.sample.transitions import Scheme
from arviz_cv.stein.variance.windows import check_window
from arviz_cv.store.container import Trace, group
from arviz_cv.store.draws import posterior_of
from arviz_cv.store.gradient_group import stored_gradients
from arviz_cv.store.result_groups import stored_settings
from arviz_cv.store.sampler_stats import SamplerStats

_DEFAULTS: dict[str, Any] = (
    {"method": "esvm", "progressbar": True, "inplace": True}
    | dict.fromkeys(("basis", "window", "bandwidth", "importance_points"), "auto")
    | dict.fromkeys(("model", "train", "random_seed", "log_weights"))
)


def as_asked(idata: Trace, whole: bool = False, /, **arguments: Any) -> Inputs:
    """The trace and any training trace, prepared with the arguments of `add_control_variates`."""
    for name in arguments:
        require_choice("option", name, _DEFAULTS)
    given = _DEFAULTS | arguments
    method = given["method"]
    train = given["train"]
    window = given["window"]
    bandwidth = given["bandwidth"]
    basis = parse_basis(method, given["basis"])
    check_window(window, bandwidth, posterior_of(idata if train is None else train).sizes["draw"])
    points = parse_points(given["importance_points"])
    options = Options(method, basis, window, bandwidth, seed_from(given["random_seed"]), points)
    if train is not None and given["log_weights"] is not None:
        raise ControlVariateError("train has no log_weights of its own. Leave it out to cross-fit.")
    inputs = prepare(
        idata, given["model"], options, given["progressbar"], given["log_weights"], whole
    )
    if train is None:
        return inputs.approximated(inputs)
    if train is idata:
        raise ControlVariateError(
            "train is the trace itself, which would understate the errors. Pass an independent "
            "run, or leave train out to cross-fit."
        )
    other = prepare(
        train,
        given["model"],
        replace(options, importance_points=points and None),
        given["progressbar"],
    )
    ours, theirs = (
        {
            k: v.shape[2:]
            for k, v in each.sample.fields.items()
            if k not in ("weight", "log_density")
        }
        for each in (inputs, other)
    )
    if ours != theirs and not inputs.plain:
        raise ControlVariateError(
            f"The training trace has {theirs} where the trace has {ours}. Sample both from the "
            "same model in the same way."
        )
    return replace(inputs.approximated(other, inputs), train=other.approximated(other, inputs))


def as_before(
    idata: Trace,
    model: OptionalModel = None,
    progressbar: bool = False,
    seed: int = 0,
    whole: bool = False,
) -> Inputs:
    """The trace, prepared with its stored settings or else with the defaults."""
    euler = Scheme.EULER in SamplerStats.of(idata, posterior_of(idata)).schemes
    options = stored_options(idata) or Options("martingale" if euler else "esvm", seed=seed)
    stored: Any = stored_gradients(idata, posterior_of(idata))
    if stored is not None and "log_weight" in stored:
        return prepare(idata, None, options, progressbar, log_weights=True)
    stats = group(idata, "cv_stats")
    if stats is not None and stats.attrs.get("log_weights"):
        raise ControlVariateError(
            "The results were for log_weights that these draws no longer have. Call "
            "add_control_variates with them again."
        )
    inputs = prepare(idata, model, options, progressbar, whole=whole)
    return inputs.approximated(inputs)


def stored_options(idata: Trace) -> Options | None:
    """Those of the last call of `add_control_variates`."""
    settings = stored_settings(idata)
    return None if settings is None else Options.from_json(settings)
