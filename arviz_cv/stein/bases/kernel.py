"""Control functionals: a Stein kernel at Nyström centres, beside polynomial control variates.

For the Gaussian kernel k(y, c) and the score u, the control variate at a centre c is

    k₀(y, c) = ∇_y·∇_c k + u(y)·∇_c k + u(c)·∇_y k + u(y)·u(c) k.

That is the method of Oates, Girolami and Chopin (2017), made semi-exact by South et al. (2022).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.errors import require_between, require_count
from arviz_cv.sample.frames import Frame, whitening_frame
from arviz_cv.sample.sample import Array, Rows
from arviz_cv.stein.bases.polynomial import count_columns, polynomial_columns, refuse_if_too_large
from arviz_cv.stein.fitting.esvm import LearnedBasis, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator, Stacked
from arviz_cv.stein.fitting.folds import Training
from arviz_cv.stein.pilot import Pilot


@dataclass(frozen=True)
class Kernel:
    """Control functionals (Oates et al. 2017) and their semi-exact form (South et al. 2022).

    A Gaussian kernel is passed through Stein's operator and centred on some of the training
    draws, so the cost is linear in the draws. A ridge penalty is chosen on held-out draws.

    Parameters
    ----------
    order : int, optional
        Polynomials of this order join the kernel, unpenalised, which makes the result
        exact for such polynomials under a normal posterior. 0 gives plain control functionals.
        The default is 2 up to 12 dimensions and 1 beyond.
    centres : int
        The number of Nyström centres, held to a quarter of the training draws.
    length : float, optional
        The kernel's length scale in posterior standard deviations. The default is the median
        distance between centres.

    Examples
    --------
    >>> Kernel(order=0, centres=100)
    Kernel(order=0, centres=100, length=None)
    """

    order: int | None = None
    centres: int = 200
    length: float | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            require_count("The polynomial order", self.order, least=0)
        require_count("The number of centres", self.centres, least=2)
        if self.length is not None:
            require_between("The kernel's length", self.length)

    def _estimator(self, pilot: Pilot) -> Estimator:
        order = 1 + (pilot.dimension <= 12) if self.order is None else self.order
        width = count_columns(pilot, order) if order else 0
        count = min(self.centres, pilot.training_draws // 4)
        refuse_if_too_large(f"{self} in {pilot.dimension} dimensions", width + count)
        trend = (polynomial_columns(pilot, order),) if order else ()
        frame = whitening_frame(pilot.rows["position"])

        def learn(training: Training) -> NestedBasis:
            y, u = frame(training.rows)
            rng = np.random.default_rng([pilot.seed, training.fit + 1])
            chosen = rng.permutation(y.shape[1])[:count]
            length = self.length or float(np.median(scipy.spatial.distance.pdist(y.T[chosen])))
            columns = Stacked((*trend, SteinKernel(frame, y.T[chosen], u.T[chosen], length or 1.0)))
            candidates = [Candidate("kernel", width + len(chosen))]
            return NestedBasis(columns, candidates, (1e-1, 1e-3, 1e-6, 1e-9, 1e-12), width)

        return LearnedBasis(learn)


@dataclass(frozen=True)
class SteinKernel:
    """For a centre c, the control variate of the field ∇_c k(y, c) + k(y, c) u(c)."""

    frame: Frame
    centres: Array
    scores: Array
    length: float

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        y, u = self.frame(rows)
        c = self.centres
        v = self.scores
        precision = self.length**-2
        squares = ((c * c).sum(1)[:, None] - 2 * c @ y + (y * y).sum(0)) * precision
        mixed = (c * v).sum(1)[:, None] - c @ u - v @ y + (y * u).sum(0)
        return np.exp(-squares / 2) * ((len(y) - squares + mixed) * precision + v @ u)
