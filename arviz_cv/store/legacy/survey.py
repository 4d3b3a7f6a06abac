"""The attrs ``interpolated`` and ``marginals`` of formats 2 and 3."""

from collections.abc import Mapping

import numpy as np

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.paths import Route
from arviz_cv.sample.sample import Array
from arviz_cv.store.law_groups import interpolated_of

_NAMES = {
    "hubs": "hyperparameter_place",
    "others": "latent_place",
    "parent": "tree_parent",
    "depth": "tree_depth",
    "centre": "hyperparameter_centre",
    "unit": "hyperparameter_unit",
    "ends": "hyperparameter_range",
    "codes": "term_code",
    "mode": "mode_coefficient",
    "root": "root_coefficient",
    "narrowed": "cone_place",
    "scales": "cone_scale_place",
    "medians": "cone_scale_median",
    "apexes": "cone_apex",
    "points": "node",
    "weights": "node_weight",
    "scores": "node_marginal_score",
    "noise": "score_covariance",
    "misfit": "misfit",
}
"""The name of each array, and that of the variable that has taken its place."""


def read_conditional(arrays: Mapping[str, Array], dimension: int) -> InterpolatedNormal | None:
    """None unless it is for this many coordinates."""
    if len(arrays["hubs"]) + len(arrays["others"]) != dimension:
        return None
    return interpolated_of({now: arrays[then] for then, now in _NAMES.items()})


def read_marginals(arrays: Mapping[str, Array], dimension: int) -> list[Marginal] | None:
    """Likewise."""
    if arrays["dimension"] != dimension:
        return None
    marginals = []
    for i, (route, place) in enumerate(zip(arrays["routes"], arrays["coordinates"], strict=True)):
        halves, unexpected = np.split(arrays[f"masses{i}"].astype(float), 2)
        along = (
            Route.HYPERPARAMETER if route == "hub" else Route(route),
            int(place),
            arrays.get(f"weights{i}"),
        )
        halves /= halves.sum(1, keepdims=True)
        marginals.append(Marginal(*along, arrays[f"edges{i}"], halves, unexpected))
    return marginals
