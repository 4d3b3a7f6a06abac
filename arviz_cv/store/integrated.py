"""What the model's integrals found of the posterior's entries, however a trace holds it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.importance.integration import ModelMoments
from arviz_cv.importance.laws import Laws
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.sample import Array
from arviz_cv.store.layout import Layout
from arviz_cv.store.matching import located


class FillingPoints(NamedTuple):
    """Weighted points that stand in for draws."""

    values: Array
    """(entry, point)"""
    weights: Array
    """They add up to the share of the posterior that the points stand for."""


class Integrated(ABC):
    """Its arrays have a column for each stored entry. What is large is read on demand."""

    measured: ModelMoments
    sufficient: Array
    """The columns that need no fit on the draws."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self.posterior = posterior
        self._columns = dict[str, Array]()

    @abstractmethod
    def _columns_of(self, name: str) -> Array:
        """For each entry of a variable of the posterior."""

    def columns(self, layout: Layout) -> Array:
        """The column of each entry, or -1."""
        entries = located(layout, self.posterior)
        found = np.full(len(entries), -1)
        for name, _, place in Layout(self.posterior):
            own = (place.start <= entries) & (entries < place.stop)
            if own.any():
                if name not in self._columns:
                    self._columns[name] = self._columns_of(name)
                found[own] = self._columns[name][entries[own] - place.start]
        return found

    @property
    @abstractmethod
    def laws(self) -> Laws | None:
        """The distribution functions."""

    @property
    def fillers(self) -> FillingPoints | None:
        """Where there are no whole points, any in the tails that the draws lack."""
        return None

    @property
    def sample(self) -> ImportanceSample | None:
        """The whole points."""
        return None

    @property
    def hyper(self) -> HyperPoints | None:
        """Their hyperparameters."""
        return None
