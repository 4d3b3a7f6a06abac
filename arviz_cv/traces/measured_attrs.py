"""The attr ``measured``: what the model's own points found, and which entries that is about."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.integration.fields import Hubs
from arviz_cv.core.integration.laws import Laws
from arviz_cv.core.integration.measure import Measured
from arviz_cv.core.integration.spares import Spares
from arviz_cv.traces.layout import Layout
from arviz_cv.traces.lazy import compute
from arviz_cv.traces.survey_attrs import arrays_of, text_of

WITNESSES = 64
"""So many draws identify an entry. A trace that is thinned by ten keeps a few of them."""


@dataclass(frozen=True)
class Witnesses:
    """The model's targets at the draws. An entry is known by its values, never by its name."""

    chains: Array
    draws: Array
    """The labels of some draws, as text."""
    values: Array
    """(draw, target) at those."""
    shape: Array
    """The numbers of chains and draws, and the stride of the draws that were averaged."""
    means: Array
    sds: Array

    @classmethod
    def places(cls, chains: int, draws: int) -> tuple[Array, Array]:
        """Of the draws to keep, in no rhythm that thinning could miss."""
        chosen = np.random.default_rng(0).permutation(chains * draws)[:WITNESSES]
        return np.divmod(np.sort(chosen), draws)

    def whole(self, data: xr.Dataset) -> bool:
        """Whether these are still all the draws."""
        sizes = [data.sizes["chain"], data.sizes["draw"]]
        return sizes == self.shape[:2].tolist() and bool(self.located(data)[2].all())

    def located(self, data: xr.Dataset) -> tuple[Array, Array, Array]:
        """The places of the chains and draws that ``data`` still has, and which those are."""
        found = []
        for dim, labels in (("chain", self.chains), ("draw", self.draws)):
            place = {str(label): i for i, label in enumerate(data[dim].values)}
            found.append(np.array([place.get(label, -1) for label in labels]))
        left = (found[0] >= 0) & (found[1] >= 0)
        return found[0][left], found[1][left], left

    def matches(self, layout: Layout, values: Any, posterior: xr.Dataset) -> Array:
        """The target that each entry is, or -1. ``values`` are its draws."""
        chains, draws, left = self.located(layout.data)
        if left.sum() < 2:
            return np.full(values.shape[2], -1)
        ours = self.values[left]
        theirs = compute(values[:, draws])[0][chains, range(len(draws))]
        mixing = np.random.default_rng(0).normal(size=len(ours))
        order = np.argsort(mixing @ ours)
        keys = mixing @ theirs
        middles = np.convolve(np.nan_to_num((mixing @ ours)[order], nan=np.inf), [0.5, 0.5])[1:-1]
        nearest = order[np.searchsorted(middles, keys)]
        slack = 1e-9 * self.sds[nearest] + 4 * layout.epsilon * np.abs(theirs).max(0)
        same = (np.abs(ours[:, nearest] - theirs) <= slack).all(0)
        # A function of an entry can equal it at most draws, as one that is capped does.
        if self.whole(layout.data):
            means = compute(values[:, :: self.shape[2]].mean((0, 1), dtype=float))[0]
            same &= np.abs(means - self.means[nearest]) <= slack + 1e-12 * np.abs(means)
        else:
            for name, variable, place in layout:
                same[place] &= same[place].any() and _is_part(variable, posterior.get(name))
        return np.where(same, nearest, -1)


def _is_part(variable: xr.DataArray, whole: xr.DataArray | None) -> bool:
    if whole is None or not set(variable.dims) <= set(whole.dims):
        return False
    try:
        part = whole.sel(
            {dim: variable[dim].values for dim in whole.dims if dim in variable.coords}
        )
    except (KeyError, ValueError):
        return False
    return part.variable.equals(variable.transpose(*part.dims).variable)


def _parts(record: Any, prefix: str) -> dict[str, Any]:
    return {prefix + field.name: getattr(record, field.name) for field in fields(record)}


def encode_measured(measured: Measured, witnesses: Witnesses) -> str:
    """As text."""
    arrays = _parts(measured, "") | _parts(witnesses, "witness_")
    laws = arrays.pop("laws")
    if laws is not None:
        arrays |= _parts(laws, "law_")
        arrays |= {f"point_{name}": part for name, part in arrays.pop("law_hubs")._asdict().items()}
    spares = arrays.pop("spares")
    if spares is not None:
        arrays |= {f"spare_{name}": part for name, part in spares._asdict().items()}
    return text_of(arrays)


def decode_measured(text: object, laws: bool) -> tuple[Measured, Witnesses] | None:
    """None unless the text is there. The ``laws`` and spares are large, and read if asked for."""
    if not (isinstance(text, str) and text):
        return None
    arrays = arrays_of(text)

    def having(prefix: str) -> dict[str, Any]:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    own = {field.name: arrays[field.name] for field in fields(Measured) if field.name in arrays}
    own |= {name: own[name].item() for name in ("name", "lost", "covers")}
    if laws and "law_slices" in arrays:
        own["laws"] = Laws(Hubs(**having("point_")), **having("law_"))
    if laws and "spare_values" in arrays:
        own["spares"] = Spares(**having("spare_"))
    return Measured(**own), Witnesses(**having("witness_"))
