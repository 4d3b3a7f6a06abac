"""The groups ``interpolated_normal`` and ``marginal_laws``."""

from collections.abc import Mapping, Sequence
from operator import attrgetter

import numpy as np
import xarray as xr

from arviz_cv.conditional.interpolated.cones import Cones
from arviz_cv.conditional.interpolated.terms import Terms
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal, Transport
from arviz_cv.conditional.interpolated.tree import Tree
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.paths import Route
from arviz_cv.sample.sample import Array

_HYPER = "hyperparameter"
_NORMAL = {
    "hyperparameter_place": ((_HYPER,), "transport.hypers"),
    "latent_place": (("latent",), "transport.others"),
    "tree_parent": (("latent",), "transport.tree.parent"),
    "tree_depth": (("latent",), "transport.tree.depth"),
    "hyperparameter_centre": ((_HYPER,), "transport.terms.centre"),
    "hyperparameter_unit": ((_HYPER,), "transport.terms.unit"),
    "hyperparameter_range": (("range_end", _HYPER), "transport.terms.ends"),
    "term_code": (("term", _HYPER), "transport.terms.codes"),
    "mode_coefficient": (("latent", "term"), "transport.mode"),
    "root_coefficient": (("root_entry", "term"), "transport.root"),
    "cone_place": (("cone",), "cones.narrowed"),
    "cone_scale_place": (("cone",), "cones.scales"),
    "cone_scale_median": (("cone",), "cones.medians"),
    "cone_apex": (("cone",), "cones.apexes"),
    "node": ((_HYPER, "node_number"), "points"),
    "node_weight": (("node_number",), "weights"),
    "node_marginal_score": ((_HYPER, "node_number"), "scores"),
    "score_covariance": ((_HYPER, f"{_HYPER}_bis"), "noise"),
    "misfit": ((), "misfit"),
}
"""Each stored variable's dims, and where a `InterpolatedNormal` holds it today."""


def normal_group(interpolated: InterpolatedNormal) -> xr.Dataset:
    """Places are along ``unconstrained_parameter``."""
    return xr.Dataset(
        {name: (dims, attrgetter(held)(interpolated)) for name, (dims, held) in _NORMAL.items()}
    )


def read_normal(data: xr.Dataset) -> InterpolatedNormal:
    """The reverse."""
    return interpolated_of(
        {name: data[name].transpose(*dims).values for name, (dims, _) in _NORMAL.items()}
    )


def interpolated_of(arrays: Mapping[str, Array]) -> InterpolatedNormal:
    """From arrays by their stored names."""
    hypers, others, parent, depth, *rest = (arrays[name] for name in _NORMAL)
    transport = Transport(hypers, others, Tree(parent, depth), Terms(*rest[:4]), *rest[4:6])
    return InterpolatedNormal(Cones(*rest[6:10]), transport, *rest[10:])


def marginals_group(marginals: Sequence[Marginal], dimension: int) -> xr.Dataset:
    """A law with fewer cells than another ends in NaN."""
    cells = max((len(marginal.edges) for marginal in marginals), default=1) - 1
    edges = np.full((len(marginals), cells + 1), np.nan)
    masses = np.full((2, len(marginals), 2, cells), np.nan)
    weights = np.zeros((len(marginals), dimension))
    for i, marginal in enumerate(marginals):
        edges[i, : len(marginal.edges)] = marginal.edges
        masses[:, i, :, : len(marginal.edges) - 1] = marginal.halves, marginal.unexpected
        weights[i] = 0 if marginal.weights is None else marginal.weights
    return xr.Dataset(
        {
            "route": ("law", np.array([str(marginal.route) for marginal in marginals], dtype=str)),
            "place": ("law", np.array([marginal.coordinate for marginal in marginals], dtype=int)),
            "weight": (("law", "parameter_place"), weights),
            "edge": (("law", "cell_edge"), edges),
            "mass": (("law", "mass_estimate", "cell"), masses[0]),
            "unforeseen_mass": (("law", "mass_kind", "cell"), masses[1]),
        }
    )


def read_marginals(data: xr.Dataset) -> list[Marginal]:
    """The reverse."""
    names = "route", "place", "weight", "edge", "mass", "unforeseen_mass"
    marginals = []
    for route, place, weights, edges, *masses in zip(*(data[n].values for n in names), strict=True):
        edges = edges[~np.isnan(edges)]
        halves, unexpected = (each[:, : len(edges) - 1] for each in masses)
        along = Route(route), int(place), weights if weights.any() else None
        marginals.append(Marginal(*along, edges, halves / halves.sum(1, keepdims=True), unexpected))
    return marginals
