"""What is worth learning from the gradient as a function, given the draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arviz_cv.conditional.curvature import MOST_ERROR, Curvature
from arviz_cv.conditional.interpolated.build import build
from arviz_cv.conditional.interpolated.hyperparameters import find_hypers
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.sample.frames import whitening_frame
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sample.strides import thin
from arviz_cv.sample.target import Target

FEWEST_DRAWS = 400
"""With fewer, the hyperparameters' range is a guess, and there is no room to store a transport."""
ROOM = 3
"""A transport may take this many numbers for each of the positions."""
CURVATURE_DIMENSIONS = (6, 1000)
"""Below, all linear fields are cheap. Above, the dense frame of the products is not."""
MOST_CURVATURE_DRAWS = 50_000
"""It takes four more gradients a draw, which on longer runs would outlast the rest of the call."""
USEFUL = 0.9
"""Curvature has to cut the score's departure from a normal's to this share."""
_SEEN = 1500
"""The draws that the probes use."""
_TRIED = 100
"""The draws at which curvature is tried first."""


class Approximations(NamedTuple):
    """Either part may be missing."""

    interpolated: InterpolatedNormal | None = None
    curvature: Array | None = None
    """K at each draw: along the transport's w after zeros for the hyperparameters, or else as a
    score."""


def interpolation(
    target: Target, sample: Sample, draws: int, bounded: Array
) -> InterpolatedNormal | None:
    """For the positions and gradients of a run of ``draws``, or of only some of them."""
    rows = thin(sample).rows
    x = rows["position"]
    score = rows["gradient"]
    few = slice(None, None, -(-len(x) // _SEEN))
    if len(x) < FEWEST_DRAWS or len(bounded) < 2:
        return None
    hypers = find_hypers(target, x[few], score[few], bounded)
    return build(target, x, score, hypers, ROOM * draws * len(bounded)) if len(hypers) else None


def curvature_at_draws(
    target: Target,
    sample: Sample,
    draws: int,
    found: InterpolatedNormal | None,
    advance: Callable[[float], None],
) -> Array | None:
    """Likewise, beside any normal that was ``found``. ``advance`` hears of each share done."""
    dimension = sample.fields["position"].shape[2]
    low, high = CURVATURE_DIMENSIONS
    curved = low <= dimension <= high and FEWEST_DRAWS <= sample.size == draws
    if not curved or draws > MOST_CURVATURE_DRAWS:
        return None
    if found.is_normal if found else 4 * dimension > draws:
        return None
    return _curvature(target, sample, found, advance)


def _curvature(
    target: Target,
    sample: Sample,
    found: InterpolatedNormal | None,
    advance: Callable[[float], None],
) -> Array | None:
    rows = sample.rows
    x = rows["position"]
    score = rows["gradient"]
    if found is None:
        frame = whitening_frame(x, score=score)
        y, u = (part.T for part in frame(rows))
        centre = frame.centre
        root = frame.dual.T
        back = frame.forward
    else:
        transport = found.transport
        k = len(found.transport.hypers)
        y, u = (part[:, k:] for part in np.split(found(x, score), 2, axis=1))
        middle = transport.terms.centre[:, None]
        places, axes = transport.tree.entries
        root = np.zeros((x.shape[1], y.shape[1]))
        back = np.eye(x.shape[1])[k:]
        root[transport.others[places], axes] = transport.roots(middle)[:, 0]
        centre = found.cones.outward(transport.modes(middle))[0] + root @ y.mean(0)
    trials = (Curvature.at(target, centre, root, stretch) for stretch in (8, 1.5))
    curvature = next((c for c in trials if c.error(y, u) < MOST_ERROR), None)
    if not curvature:
        return None
    few = slice(None, None, -(-len(y) // _TRIED))
    left = (y + u)[few]
    with_it = left + curvature(y[few], u[few], lambda count: None) / 2
    if not np.median(with_it.var(0) / left.var(0)) < USEFUL:
        return None
    columns = curvature(y, u, lambda count: advance(0.5 * count / len(x))) @ back
    return columns.reshape(*sample.shape, -1) if np.isfinite(columns).all() else None
