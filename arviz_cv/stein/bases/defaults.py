"""The families of Stein control variates that need no more than the draws and their gradients."""

from arviz_cv.stein.bases.family import Family
from arviz_cv.stein.bases.kinks import Kinks
from arviz_cv.stein.bases.polynomial import Polynomials
from arviz_cv.stein.bases.rbf import FewBumps
from arviz_cv.stein.bases.sparse import Sparse
from arviz_cv.stein.bases.threshold import Thresholds

ON_GRADIENTS: list[Family] = [
    Thresholds(),
    Polynomials(first_order=False),
    Sparse(),
    Polynomials(first_order=True),
    Kinks(),
    FewBumps(),
]
"""In the order in which they are fitted."""
