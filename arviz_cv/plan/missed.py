"""Missed mass in the pipeline: from the stored marginal laws to findings, and on to the errors."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.checks.findings import Effect, Finding, Kind
from arviz_cv.checks.missed_mass import Naming, check_missed_mass
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.missed import Unseen
from arviz_cv.plan.inputs import Inputs
from arviz_cv.sample.sample import Array
from arviz_cv.sample.strides import pilot_stride, thin
from arviz_cv.sample.transitions import Scheme
from arviz_cv.store.gradient_group import PARAMETER, require_finite, usable_coordinates
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.naming import as_the_user_named, monotone_entry


class Seen(NamedTuple):
    """Pilot draws (chain, draw, coordinate), and the marginal laws that were stored with them."""

    x: Array
    score: Array
    marginals: list[Marginal] | None
    naming: Naming


def seen_by_search(inputs: Inputs) -> Seen | None:
    """None unless the gradients are exactly those of the density that was sampled."""
    gradients = inputs.gradients
    other = inputs.log_weights or Scheme.SGLD in inputs.stats.schemes
    if gradients is None or "gradient" not in gradients or other:
        return None
    pilot = inputs.pilot.sample
    labels = list(gradients[PARAMETER].values)
    if "gradient" not in inputs.options.plan.needs or inputs.pilot.dimension < len(labels):
        pilot = thin(make_sample({name: gradients[name].data for name in ("position", "gradient")}))
    x = pilot.fields["position"]
    score = pilot.fields["gradient"]
    require_finite(x, score, labels)

    def naming(j: int) -> tuple[str, Array]:
        posterior: xr.Dataset = inputs.posterior.isel(
            draw=slice(None, None, pilot_stride(inputs.sample))
        )
        own = as_the_user_named(str(labels[j]))
        unmatched = own if own == labels[j] else f"{own} (transformed)"
        name, draws = monotone_entry(posterior, x[..., j]) or (unmatched, x[..., j])
        return name, draws.ravel()

    return Seen(x, score, inputs.learned.marginals, naming)


def find_missed(inputs: Inputs) -> tuple[list[Finding], Unseen]:
    """Compare the draws with their marginal laws."""
    seen = seen_by_search(inputs)
    if seen is None:
        return [Finding(Kind.NOT_SEARCHED, Effect.NOTE)], Unseen()
    interpolated = inputs.learned.interpolated
    found, unseen = check_missed_mass(*seen, interpolated is not None and interpolated.is_normal)
    if inputs.pilot.modes is None:
        return found, unseen
    # The draws are in other proportions than the marginal laws, so only a whole mode can be missed.
    found = [finding for finding in found if finding.kind in (Kind.MISSED_MODE, Kind.NOT_SEARCHED)]
    return found, Unseen([part for part in unseen.missed if part.apart and part.told])


def cut_short(inputs: Inputs, unseen: Unseen) -> list[int]:
    """The places, among the coordinates that move, of those that lack over a draw's worth."""
    size = inputs.pilot.sample.size
    tails = [part.tail for part in unseen.missed if part.share * size > 1]
    sides = {(tail.marginal.coordinate, tail.side) for tail in tails}
    # Draws that are short on both sides are simply too narrow, as variational ones are.
    cut = [coordinate for coordinate, side in sides if (coordinate, -side) not in sides]
    if not cut or inputs.gradients is None:
        return []
    return np.flatnonzero(
        np.isin(np.flatnonzero(usable_coordinates(inputs.gradients)), cut)
    ).tolist()
