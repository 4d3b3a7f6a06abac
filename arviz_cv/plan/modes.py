"""Separated modes in the pipeline: the draws are weighted, and checked within each mode."""

from dataclasses import replace

from arviz_cv.checks.density import agrees_with_gradient
from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.strides import pilot_stride, thin
from arviz_cv.stein.density.modes import MOST_DIMENSIONS, find_modes
from arviz_cv.stein.variance.spectral import typical_correlation_time
from arviz_cv.store.lazy import blockwise, is_lazy


def with_modes(inputs: Inputs) -> Inputs:
    """With the modes, their weights and a note, if the draws lie in several."""
    gradients = inputs.gradients
    pilot = inputs.pilot
    if gradients is None or "log_density" not in gradients or pilot.dimension > MOST_DIMENSIONS:
        return inputs
    exact = not inputs.stats.unadjusted and "weight" not in inputs.sample.fields
    if not ("modes" in inputs.options.plan.needs and inputs.smooth and exact) or pilot.fixed:
        return inputs
    sample = inputs.holding(log_density=gradients["log_density"].data)
    if gradients.attrs.get("discrete", "[]") != "[]" or not (modes := find_modes(thin(sample))):
        return inputs
    x = sample.fields["position"]
    seen = pilot.sample.fields["position"]
    weights = blockwise(modes.weights, [x], 1) if is_lazy(x) else modes.weights(x)
    sample = sample.having(weight=weights[..., 0])
    time = pilot_stride(sample) * typical_correlation_time(modes.standardised(seen))
    pilot = replace(pilot, sample=thin(sample), modes=modes, correlation_time=time)
    if "gradient" in sample.fields and not agrees_with_gradient(pilot):
        return inputs
    words = {n: ", ".join(f"{s:.3g}" for s in getattr(modes, n)) for n in ("shares", "visits")}
    note = Finding(Kind.MODES, Effect.NOTE, {"count": len(modes.modes)} | words, quiet=True)
    return replace(inputs, sample=sample, pilot=pilot, findings=[*inputs.findings, note])
