"""ESVM where each target has a few columns of its own, beside those that all share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from arviz_cv.core.fitting.fit import Candidate, Columns, Estimator, Fit, OwnColumns
from arviz_cv.core.fitting.folds import Folds, Training
from arviz_cv.core.fitting.solve import cholesky, inverse_norms


@dataclass(frozen=True)
class PerTargetBasis:
    """Shared columns, which every candidate uses, and each target's own."""

    columns: Columns
    own_columns: OwnColumns
    candidates: Sequence[Candidate]
    """In rising order of size, which counts the own columns."""


@dataclass(frozen=True)
class PerTarget(Estimator):
    """A basis learned from the training draws of each fit, and solved on the pilot."""

    learn: Callable[[Training], PerTargetBasis]

    def fit(self, folds: Folds) -> dict[int, Fit]:
        """Learn and solve without each fold in turn."""
        return {t.fit: solve_own(self.learn(t), t) for t in map(folds.training, folds.fits)}


def solve_own(basis: PerTargetBasis, training: Training) -> Fit:
    """Eliminate the shared columns once, then solve small systems for many targets at a time."""
    shared, f = basis.columns(training.rows), training.targets(training.rows)
    shared_mean, f_mean = shared.mean(-1), f.mean(-1)
    shared, f = training.smooth(shared), training.smooth(f)
    scale = inverse_norms((shared**2).sum(1))
    whiten = np.linalg.inv(cholesky(shared @ shared.T * scale * scale[:, None], 1e-11)) * scale
    shared = whiten @ shared
    f_shared = f @ shared.T

    sizes = np.array([candidate.size for candidate in basis.candidates])
    powers, count, width = len(f), f.shape[1], sizes[-1]
    own_mean, gram = np.empty((count, width)), np.empty((count, width, width))
    overlap, cross = np.empty((count, width, len(shared))), np.empty((count, width, powers))
    for part, own in basis.own_columns(training.rows):
        own_mean[part] = own.mean(-1)
        own = training.smooth(own)
        overlap[part] = (own.reshape(-1, own.shape[-1]) @ shared.T).reshape(*own.shape[:2], -1)
        gram[part] = own @ own.swapaxes(1, 2)
        cross[part] = own @ f[:, part].transpose(1, 2, 0)

    scale = inverse_norms(np.einsum("tii->ti", gram))[..., None]
    gram = (gram - overlap @ overlap.swapaxes(1, 2)) * scale * scale.swapaxes(1, 2)
    cross -= overlap @ f_shared.transpose(1, 2, 0)
    inverse = np.linalg.inv(cholesky(gram, 1e-11))
    kept = np.arange(width) < sizes[:, None]
    solved = scale * (
        inverse.swapaxes(1, 2) @ (kept[:, None, :, None] * (inverse @ (cross * scale)))
    )
    own_theta = solved.transpose(0, 3, 1, 2)
    theta = (f_shared - (solved.swapaxes(2, 3) @ overlap).swapaxes(1, 2)) @ whiten
    level = f_mean - (own_theta * own_mean).sum(-1) - theta @ shared_mean
    return Fit(basis.candidates, basis.columns, theta, level, basis.own_columns, own_theta)
