"""A quick fit of Stein polynomials to the coordinates, which tells the Plan what they leave."""

from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array, Sample
from arviz_cv.stein.bases.polynomial import affordable
from arviz_cv.stein.fitting.esvm import NestedBasis
from arviz_cv.stein.fitting.solve import regress
from arviz_cv.stein.pilot import Pilot

EASY = 3e-4
"""If polynomials leave less than this share of every coordinate's variance, they will do."""
_DRAWS = 1500
_COLUMNS = 250


class PolynomialTrial(NamedTuple):
    """Arrays begin with the coordinate."""

    basis: NestedBasis
    coefficients: Array
    means: Array
    sds: Array
    leaves: Array
    """The share of each variance, on the draws."""

    def residuals(self, x: Array, score: Array) -> Array:
        """In sd, at any points (coordinate, point)."""
        columns = self.basis.columns({"position": x.T, "gradient": score.T})
        return (x - self.coefficients @ columns - self.means) / self.sds


def easy_fit(x: Array, score: Array) -> PolynomialTrial | None:
    """The fit to draws (draw, coordinate), if it leaves little to gain."""
    few = slice(None, None, -(-len(x) // _DRAWS))
    x, score = (np.asarray(a[few], dtype=float) for a in (x, score))
    pilot = Pilot(Sample({"position": x[None], "gradient": score[None]}), len(x), 1.0)
    if 4 * pilot.dimension > _COLUMNS:
        return None
    basis = affordable(pilot, min(4, pilot.safe_order), min(_COLUMNS, len(x) / 4))
    assert basis is not None
    columns = basis.columns(pilot.rows)
    coefficients = regress(columns - columns.mean(1, keepdims=True), (x - x.mean(0)).T)
    corrected = x.T - coefficients @ columns
    leaves = corrected.var(1) / x.var(0)
    if not leaves.max() < EASY:
        return None
    means = corrected.mean(1, keepdims=True)
    return PolynomialTrial(basis, coefficients, means, x.std(0)[:, None], leaves)
