"""A model's draws and density, as sliding needs them."""

import numpy as np

from arviz_cv.core.draws.sample import Array
from arviz_cv.core.sliding.scales import Scales
from arviz_cv.core.sliding.slide import Space
from arviz_cv.sources.batched import joint_of
from arviz_cv.sources.model import Evaluation


def draws_space(at: Evaluation, scales: Scales, chosen: slice, smooth: bool) -> Space:
    """For some of the draws. Discrete variables are coordinates that no line moves.

    Unless the density is ``smooth``, it needs the model's own checks, and so the compiled function.
    """
    x = at.points.some(chosen).whole.T
    count = len(at.owners)
    joint = joint_of(at) if smooth and not at.discrete else None

    def log_density(points: Array, lines: Array) -> Array:
        if joint is not None:
            return joint.log_density(points)
        flat = at.points.like(points.reshape(len(x), -1).T)
        return at.anywhere(flat.x, flat.discrete)[0].reshape(points.shape[1:])

    score = np.zeros(x.shape)
    score[:count] = at.score[chosen].T
    movable = np.zeros(len(x), dtype=bool)
    movable[:count] = [not variable.circular for variable in at.owners]
    targets = scales.quantities
    return Space(
        x, score, log_density, lambda p: targets(p[:count]), targets.pattern, scales, movable
    )
