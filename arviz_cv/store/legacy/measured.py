"""The attr ``measured`` of format 3. It knows an entry by its values at 64 draws, not by name."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from arviz_cv.importance.fields import WeightedHypers
from arviz_cv.importance.integration import ModelMoments
from arviz_cv.importance.laws import Laws
from arviz_cv.sample.sample import Array
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.integrated import FillingPoints, Integrated
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute
from arviz_cv.store.matching import equal_columns, plain_moments

_NAMES = {"lattice": "quadrature", "weighted points": ""}


class EarlierIntegrals(Integrated):
    """Its columns are the model's free variables, and then its deterministics."""

    def __init__(self, arrays: Mapping[str, Array], posterior: xr.Dataset) -> None:
        super().__init__(posterior)
        self._arrays = arrays
        self.sufficient = arrays["ample"]
        name = arrays["name"].item().removesuffix(" at the draws")
        self.measured = ModelMoments(
            name=_NAMES.get(name, name),
            hypers=arrays["hubs"],
            moments=arrays["moments"],
            errors=arrays["errors"],
            beyond=arrays["beyond"],
            unbounded=arrays["unbounded"],
            settled=arrays["settled"],
            lost=arrays["lost"].item(),
            covers=arrays["covers"].item(),
        )

    def _columns_of(self, name: str) -> Array:
        """On all the draws its mean and sd have to agree too, as those of an edit would not."""
        layout = Layout(self.posterior[[name]])
        places = []
        for dim in SAMPLE_DIMS:
            held = {str(label): i for i, label in enumerate(self.posterior[dim].values)}
            places.append([held.get(label, -1) for label in self._arrays[f"witness_{dim}s"]])
        left = (np.array(places) >= 0).all(0)
        *sizes, stride = self._arrays["witness_shape"]
        whole = left.all() and sizes == [self.posterior.sizes[dim] for dim in SAMPLE_DIMS]
        if left.sum() < 2 or not (whole or self.measured.covers):
            return np.full(len(layout.labels), -1)
        chains, draws = np.array(places)[:, left]
        values = layout.flat()
        ours = self._arrays["witness_values"][left]
        theirs = compute(values[:, draws])[0][chains, range(len(draws))].astype(float)
        means = self._arrays["witness_means"]
        sds = self._arrays["witness_sds"]
        if whole:
            ours = np.r_[ours, [means, sds]]
            theirs = np.r_[theirs, plain_moments(values[:, ::stride])]
        found = equal_columns(ours, theirs, sds, layout.epsilon)
        # Entries that are mostly zero can be alike at those draws, and then cannot be told apart.
        return found if whole else np.where(np.ptp(theirs, axis=0) > 1e-6 * sds[found], found, -1)

    @cached_property
    def laws(self) -> Laws | None:
        """The distribution functions."""
        if "law_slices" not in self._arrays:
            return None
        hypers = WeightedHypers(
            *(self._arrays[f"point_{name}"] for name in ("x", "score", "weights", "edge"))
        )
        names = "share", "slices", "centre", "scale", "rows", "tables"
        return Laws(hypers, *(self._arrays[f"law_{name}"] for name in names))

    @property
    def fillers(self) -> FillingPoints | None:
        """The points that stand in for the draws that the run lacks."""
        if "spare_values" not in self._arrays:
            return None
        return FillingPoints(self._arrays["spare_values"], self._arrays["spare_weights"])
