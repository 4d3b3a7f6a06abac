"""ESVM where each target has a few control variates of its own, beside those that all share.

With shared control variates B and own control variates C, the normal equations of `esvm` split by
Frisch and Waugh:

    (CᵀWC - CᵀWB (BᵀWB)⁻¹ BᵀWC) γ = CᵀWf - CᵀWB (BᵀWB)⁻¹ BᵀWf,    θ = (BᵀWB)⁻¹ BᵀW (f - γ·C).

The large matrix is factorised once for all targets. Own control variates are dear, so this sees
only the pilot draws and one bandwidth, which is why shared control variates alone do not come here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from arviz_cv.sample.sample import Array, Rows, others
from arviz_cv.sample.strides import PILOT_DRAWS
from arviz_cv.stein.fitting.fit import Candidate, Columns, Estimator, Fit, OwnColumns
from arviz_cv.stein.fitting.folds import Folds, Training
from arviz_cv.stein.fitting.solve import cholesky, inverse_norms

MOST_REMEMBERED = 2**25
"""Own control variates are kept between passes while they take less than 256 MB."""
_RIDGE = 1e-11
"""Eliminating the shared control variates loses digits, so the least ridge is above that of a dense
fit."""


@dataclass(frozen=True)
class PerTargetBasis:
    """Shared control variates, which every candidate uses, and each target's own."""

    columns: Columns
    own_columns: OwnColumns
    candidates: Sequence[Candidate]
    """In rising order of size, which counts the own control variates."""
    penalty: Array | float = 0.0
    """On the shared control variates' coefficients: a matrix that joins their covariance."""
    bias: Array | float = 0.0
    """For each target, an error that no residual shows, in its standard deviations."""
    holds: Array | bool = False
    """As in a `Fit`."""


@dataclass(frozen=True)
class PerTarget(Estimator):
    """A basis learned from the training draws of each fit, and solved on the pilot."""

    learn: Callable[[Training], PerTargetBasis]

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Learn and solve without each fold in turn."""
        return {t.fit: solve_own(self.learn(t), t) for t in map(folds.training, folds.fits)}


@dataclass(frozen=True)
class HeldOut(Estimator):
    """A basis learned without each fold, whose control variates are made on that fold alone.

    A fit takes its coefficients from the other folds' sums. That visits each draw once, and sees
    the control variates as they are out of sample. Each control variate must mean the same in every
    fold's basis.
    """

    learn: Callable[[Folds], dict[int, PerTargetBasis]]

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Leave out each fold in turn."""
        bases = self.learn(folds)
        draws = folds.sample.size
        width = bases[0].candidates[-1].size
        small = (
            draws <= PILOT_DRAWS and draws * width * len(folds.targets.centre) <= MOST_REMEMBERED
        )
        if small and folds.sample.in_memory and not folds.fit_all:
            bases = {k: replace(b, own_columns=Remembered(b.own_columns)) for k, b in bases.items()}
        sums = {fit: _products(bases[fit], folds.held_out(fit)) for fit in folds.fits if fit >= 0}
        return {fit: _solve(bases[fit], others(sums, fit)) for fit in folds.fits}


@dataclass(frozen=True)
class Remembered:
    """Own variates that are asked for on the same draws again, to fit, score and correct."""

    columns: OwnColumns
    seen: dict[bytes, list[tuple[slice, Array]]] = field(default_factory=dict)

    def __call__(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        """The control variates, which the caller must not change."""
        key = rows["position"][:, :8].tobytes()
        if key not in self.seen:
            self.seen[key] = list(self.columns(rows))
        return iter(self.seen[key])


def solve_own(basis: PerTargetBasis, training: Training) -> Fit:
    """The fit on some draws."""
    return _solve(basis, _products(basis, training))


def _products(basis: PerTargetBasis, training: Training) -> list[Array]:
    """The sums and the spectral covariances of the targets, the shared and the own variates."""
    shared = basis.columns(training.rows)
    f = training.targets(training.rows)
    weight = training.rows.get("weight", np.ones(f.shape[-1]))
    sums = [np.array(weight.sum()), shared @ weight, f @ weight]
    shared = training.smooth(shared)
    f = training.smooth(f)
    powers = len(f)
    count = f.shape[1]
    width = max(c.size for c in basis.candidates)
    own_sum = np.empty((count, width))
    gram = np.empty((count, width, width))
    overlap = np.empty((count, width, len(shared)))
    cross = np.empty((count, width, powers))
    # Without a filter or weights, it is quicker to centre the sums than the control variates.
    unfiltered = len(training.taps) == 1 and "weight" not in training.rows
    for part, own in basis.own_columns(training.rows):
        own_sum[part] = own @ weight
        own = own if unfiltered else training.smooth(own)
        overlap[part] = (own.reshape(-1, own.shape[-1]) @ shared.T).reshape(*own.shape[:2], -1)
        gram[part] = own @ own.swapaxes(1, 2)
        cross[part] = own @ f[:, part].transpose(1, 2, 0)
    if unfiltered:
        gram -= own_sum[..., None] * own_sum[:, None] / sums[0]
    return [*sums, own_sum, shared @ shared.T, f @ shared.T, overlap, gram, cross]


def _solve(basis: PerTargetBasis, sums: Sequence[Array]) -> Fit:
    """Eliminate the shared variates once, then solve small systems for many targets at a time."""
    draws, shared_sum, f_sum, own_sum, shared_gram, f_shared, overlap, gram, cross = sums
    shared_gram = shared_gram + draws * basis.penalty
    scale = inverse_norms(np.diag(shared_gram))
    lower = cholesky(shared_gram * scale * scale[:, None], _RIDGE)
    whiten = scipy.linalg.solve_triangular(lower, np.diag(scale), lower=True, check_finite=False)
    scale = inverse_norms(np.einsum("tii->ti", gram))[..., None]
    gram = gram * scale * scale.swapaxes(1, 2)
    cross = cross * scale
    f_shared = f_shared @ whiten.T
    overlap = (overlap.reshape(scale.size, -1) @ whiten.T).reshape(overlap.shape) * scale

    theta = np.zeros((len(basis.candidates), *f_shared.shape))
    own_theta = np.zeros((*theta.shape[:3], gram.shape[1]))
    done = -1
    for i, candidate in enumerate(basis.candidates):
        used = len(whiten) if candidate.shared is None else candidate.shared
        size = candidate.size
        if used != done:
            new = slice(max(done, 0), used)
            done = used
            gram = gram - overlap[..., new] @ overlap[..., new].swapaxes(1, 2)
            cross = cross - overlap[..., new] @ f_shared[..., new].transpose(1, 2, 0)
        ridged = gram[:, :size, :size] + _RIDGE * np.eye(size)
        solved = np.linalg.solve(ridged, cross[:, :size])
        own_theta[i, ..., :size] = (solved * scale[:, :size]).transpose(2, 0, 1)
        taken = (solved.swapaxes(1, 2) @ overlap[:, :size, :used]).swapaxes(0, 1)
        theta[i] = (f_shared[..., :used] - taken) @ whiten[:used]
    level = (f_sum - (own_theta * own_sum).sum(-1) - theta @ shared_sum) / draws
    own = basis.own_columns, own_theta
    return Fit(basis.candidates, basis.columns, theta, level, *own, basis.bias, basis.holds)
