"""A model's draws and density, as sliding needs them."""

import numpy as np

from arviz_cv.sample.sample import Array
from arviz_cv.sliding.angles import Angles
from arviz_cv.sliding.scales import Scales
from arviz_cv.sliding.slide import Space
from arviz_cv.sources.batched import joint_of
from arviz_cv.sources.model import Evaluation


def angles_of(at: Evaluation) -> Angles:
    """The coordinates of its circular variables."""
    return Angles(np.flatnonzero([variable.circular for variable in at.owners]))


def draws_space(at: Evaluation, scales: Scales, chosen: slice) -> Space:
    """For some of the draws. Discrete variables are coordinates that no line moves."""
    x = at.points.some(chosen).whole.T
    joint = None if at.discrete else joint_of(at)

    def log_density(points: Array) -> Array:
        if joint is not None and not joint.looped:
            return joint.log_density(points)
        return at.target.log_density(np.moveaxis(points, 0, -1))

    return Space.of(x, at.score[chosen].T, log_density, scales, angles_of(at))
