"""ESVM where each target has a few columns of its own, beside those that all share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from arviz_cv.core.fitting.fit import Columns, Fit, OwnColumns
from arviz_cv.core.fitting.solve import cholesky, inverse_norms
from arviz_cv.core.problem import Problem, Training
from arviz_cv.core.sample import Array, Rows


@dataclass(frozen=True)
class OwnDesign:
    """Shared columns, which every candidate uses, and each target's own."""

    columns: Columns
    own_columns: OwnColumns
    rungs: Sequence[tuple[str, int]]
    """A label and a number of leading own columns for each candidate, in rising order."""


@dataclass(frozen=True)
class PerTarget:
    """A design learned from the training draws of each fit, and solved on the pilot."""

    learn: Callable[[Training], OwnDesign]

    def fit(self, problem: Problem) -> dict[int, Fit]:
        """Learn and solve without each fold in turn."""
        return {t.fit: solve_own(self.learn(t), t) for t in problem.trainings()}


def solve_own(design: OwnDesign, training: Training) -> Fit:
    """Eliminate the shared columns once, then solve small systems for many targets at a time."""
    shared, f = training.join(design.columns), training.join(training.targets)
    shared_mean, f_mean = shared.mean(-1), f.mean(-1)
    shared, f = training.smooth(shared), training.smooth(f)
    scale = inverse_norms((shared**2).sum(1))
    whiten = np.linalg.inv(cholesky(shared @ shared.T * scale * scale[:, None], 1e-11)) * scale
    shared = whiten @ shared
    f_shared = f @ shared.T

    sizes = np.array([size for _, size in design.rungs])
    kept = np.arange(sizes[-1]) < sizes[:, None]
    theta = np.empty((len(sizes), *f.shape[:2], len(shared)))
    own_theta = np.empty((len(sizes), *f.shape[:2], sizes[-1]))
    level = np.empty(theta.shape[:3])
    for part, own in design.own_columns(_joined(training)):
        own_mean = own.mean(-1)
        own = training.smooth(own)
        overlap = (own.reshape(-1, own.shape[-1]) @ shared.T).reshape(*own.shape[:2], -1)
        gram = own @ own.swapaxes(1, 2)
        scale = inverse_norms(np.einsum("tii->ti", gram))[..., None]
        gram = (gram - overlap @ overlap.swapaxes(1, 2)) * scale * scale.swapaxes(1, 2)
        cross = own @ f[:, part].transpose(1, 2, 0) - overlap @ f_shared[:, part].transpose(1, 2, 0)
        inverse = np.linalg.inv(cholesky(gram, 1e-11))
        scores = inverse @ (cross * scale)
        solved = scale * (inverse.swapaxes(1, 2) @ (kept[:, None, :, None] * scores))
        own_theta[:, :, part] = solved.transpose(0, 3, 1, 2)
        taken = (solved.swapaxes(2, 3) @ overlap).swapaxes(1, 2)
        theta[:, :, part] = (f_shared[:, part] - taken) @ whiten
        level[:, :, part] = f_mean[:, part] - (own_theta[:, :, part] * own_mean).sum(-1)
    labels = tuple(label for label, _ in design.rungs)
    level -= theta @ shared_mean
    return Fit(labels, design.columns, theta, level, design.own_columns, own_theta)


def _joined(training: Training) -> Rows:
    return {name: training.field(name) for name in ("position", "gradient")}


def no_columns(rows: Rows) -> Array:
    """An empty set of shared columns."""
    return np.empty((0, len(rows["position"])))
