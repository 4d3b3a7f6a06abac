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
from arviz_cv.traces.fingerprints import is_unchanged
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

    def matches(
        self, layout: Layout, values: Any, posterior: xr.Dataset, gradients: xr.Dataset
    ) -> Array:
        """The target that each entry is, or -1. ``values`` are its draws.

        A function of an entry can equal it at most draws, as one that is capped or edited does. So
        on all the draws its mean and sd have to agree too. On a part, it has to be a variable of
        the posterior that the ``gradients`` do not show to have changed.
        """
        chains, draws, left = self.located(layout.data)
        if left.sum() < 2:
            return np.full(values.shape[2], -1)
        ours = self.values[left]
        theirs = compute(values[:, draws])[0][chains, range(len(draws))].astype(float)
        whole = self.whole(layout.data)
        if whole:
            seen = values[:, :: self.shape[2]]
            with np.errstate(invalid="ignore", over="ignore"):
                moments = compute(seen.mean((0, 1), dtype=float), seen.std((0, 1), dtype=float))
            ours = np.r_[ours, [self.means, self.sds]]
            theirs = np.r_[theirs, moments]
        rounding = (4 * layout.epsilon + 1e-12) * np.abs(theirs).max(0)

        def agreeing(targets: Array, entries: slice = slice(None)) -> Array:
            slack = 1e-9 * self.sds[targets] + rounding[entries]
            same = (np.abs(ours[:, targets] - theirs[:, entries]) <= slack).all(0)
            return np.where(same, targets, -1)

        mixing = np.random.default_rng(0).normal(size=len(ours))
        keys = np.nan_to_num(mixing @ ours, nan=np.inf)
        order = np.argsort(keys)
        middles = np.convolve(keys[order], [0.5, 0.5])[1:-1]
        found = agreeing(order[np.searchsorted(middles, mixing @ theirs)])
        if whole:
            return found
        found[self._alike(keys, order)[found]] = -1
        for name, variable, place in layout:
            told = np.flatnonzero(found[place] >= 0)
            own = len(told) and _is_part(variable, posterior.get(name))
            if not own or is_unchanged(gradients, posterior[name]) is False:
                found[place] = -1
                continue
            # The entries of a variable follow each other, which tells those apart that are alike.
            row = found[place][told[0]] - told[0] + np.arange(place.stop - place.start)
            if (agreeing(row.clip(0, len(order) - 1), place) == row).all():
                found[place] = row
        return found

    def _alike(self, keys: Array, order: Array) -> Array:
        """The targets that share their key with another, as those do that are mostly zero."""
        slack = 1e-7 * self.sds[order]
        with np.errstate(invalid="ignore"):
            starts = np.r_[True, ~(np.diff(keys[order]) <= slack[1:] + slack[:-1])]
        first = np.flatnonzero(starts)
        means = self.means[order]
        spread = np.maximum.reduceat(means, first) - np.minimum.reduceat(means, first)
        alike = np.empty(len(keys), dtype=bool)
        alike[order] = spread[starts.cumsum() - 1] > slack
        return alike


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
