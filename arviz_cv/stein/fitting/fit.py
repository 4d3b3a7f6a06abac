"""The result of every fitting rule: control variates with mean zero, and candidate coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from arviz_cv.sample.error_constants import LARGEST_GAIN
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.fitting.folds import Folds
from arviz_cv.stein.variance.spectral import batch_sums

Columns: TypeAlias = Callable[[Rows], Array]
"""Control variates that all targets share, as (variate, draw)."""

OwnColumns: TypeAlias = Callable[[Rows], Iterator[tuple[slice, Array]]]
"""Control variates that differ by target, a few targets at a time, as (target, control variate,
draw)."""


@dataclass(frozen=True)
class Candidate:
    """One control variate among those that a target may choose."""

    name: str
    size: int = 0
    """How many leading control variates of a nested basis it uses."""
    selectable: bool = True
    """False for one that is too rich to be chosen, and only checks the error of the one that is."""
    bandwidth: int = 1
    shared: int | None = None
    """Where ``size`` counts a target's own control variates, how many of the shared ones; None for
    all."""
    of_draws: bool = True
    """False for an integral of the model, which corrects no single draw."""

    def __str__(self) -> str:
        return f"{self.name}, b={self.bandwidth}" if self.bandwidth > 1 else self.name


PLAIN = Candidate("none")


@dataclass(frozen=True)
class Stacked:
    """Several sets of control variates, one after another."""

    parts: tuple[Columns, ...]

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        return np.concatenate([part(rows) for part in self.parts])


@dataclass(frozen=True)
class Fit:
    """Candidate control variates from one training set, from the simplest to the richest."""

    candidates: Sequence[Candidate]
    columns: Columns
    coefficients: Array
    """(candidate, power, target, variate)"""
    level: Array
    """(candidate, power, target): the mean of the corrected target on the training draws."""
    own_columns: OwnColumns | None = None
    own_coefficients: Array | None = None
    bias: Array | float = 0.0
    """For each target, an error that no residual shows, in its standard deviations."""
    holds: Array | bool = False
    """For each target, whether the fit was made to hold beyond the draws, along the
    hyperparameters."""

    def __call__(self, rows: Rows, batch: int = 1) -> Array:
        """The control variates, summed in batches: (candidate, power, target, batch)."""
        *shape, width = self.coefficients.shape
        columns = batch_sums(self.columns(rows), batch)
        flat = self.coefficients.reshape(int(np.prod(shape)), width)
        values = (flat @ columns).reshape(*shape, -1)
        if self.own_columns is not None and self.own_coefficients is not None:
            for part, own in self.own_columns(rows):
                weights = self.own_coefficients[:, :, part].reshape(-1, *own.shape[:2])
                term = weights.swapaxes(0, 1) @ batch_sums(own, batch)
                values[:, :, part] += term.swapaxes(0, 1).reshape(*shape[:2], len(own), -1)
        return values

    def blend(self, weights: Array) -> "Fit":
        """One candidate, mixed from these with weights (candidate, power, target)."""

        def mix(array: Array) -> Array:
            return np.einsum("cpt,cpt...->pt...", weights, array)[None]

        own = None if self.own_coefficients is None else mix(self.own_coefficients)
        shared = mix(self.coefficients)
        level = mix(self.level)
        return Fit(self.candidates[:1], self.columns, shared, level, self.own_columns, own)


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """A basis together with the rule for its coefficients."""

    skip_at: float = LARGEST_GAIN
    """It is not tried once earlier estimators have reached this VRF for every target."""
    unseen: float = 0.0
    """A bias from mass that no draw reached, in residuals times the mass of an effective draw."""
    bias: float = 0.0
    """One that its control variates are known to leave, in standard deviations."""
    interleaved: bool = False
    """Whether the folds have to take turns along each chain."""
    suffices: float | None = None
    """If it has a value, later estimators are tried only on the targets that lack this VRF."""
    automatic: bool = False
    """Whether "auto" chose it. Then the point half way from each candidate to the one before it is
    tried too, and a very long run is fitted on fewer draws."""

    @abstractmethod
    def fit(self, folds: Folds) -> dict[int, Fit]:
        """A fit for each of ``folds.fits``, all with the same candidates."""
