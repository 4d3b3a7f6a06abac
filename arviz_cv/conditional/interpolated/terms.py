"""Functions of the hyperparameters, in a nested order from the most to the least useful.

Most hyperparameters are logs of scales. What depends on one tends to a limit at either end, which
polynomials in t cannot follow. Those in ξ = 1 / (1 + exp(-t)) can, with t centred on its median. A
hyperparameter with a wide range also gets t, exp(t) and exp(2t), which are what grows without
limit.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
import scipy

from arviz_cv.sample.sample import Array

WIDE = 1.0
"""Over a half range below this, polynomials in ξ are as good as the unbounded terms."""
_UNBOUNDED = {-1: 1.5, -2: 2.5, -3: 4.5}
"""The codes of t, exp(t) and exp(2t), and the degree at which each joins."""
_HIGHEST = 40
"""Degree."""


@dataclass(frozen=True)
class Terms:
    """Products of one function of each hyperparameter."""

    centre: Array
    unit: Array
    ends: Array
    """(2, hyperparameter): the range that matters."""
    codes: Array
    """(term, hyperparameter): a Chebyshev degree, or one of the unbounded functions."""

    @classmethod
    def over(
        cls, centre: Array, unit: Array, ends: Array, count: int, even: bool = False
    ) -> "Terms":
        """The first terms. The degree in t_i rises with its range, as convergence slows.

        ``even`` is for fields, which have to follow the marginal's shape in every hyperparameter
        alike. Only a wide hyperparameter's own powers then run ahead.
        """
        half = np.diff(ends, axis=0)[0] / unit / 2
        rates = np.arcsinh(2 / half).clip(*((0.75, 1) if even else (0.6, 4.0)))
        degrees = {n: float(n) for n in range(_HIGHEST + 1)}
        ladders = [
            sorted((degrees | (_UNBOUNDED if h > WIDE else {})).items(), key=lambda item: item[1])
            for h in half
        ]
        first = (0,) * len(half)
        waiting = [(0.0, first)]
        seen = {first}
        codes: list[list[int]] = []
        while waiting and len(codes) < count:
            places = heapq.heappop(waiting)[1]
            codes.append([ladder[place][0] for ladder, place in zip(ladders, places, strict=True)])
            for i, place in enumerate(places):
                onward = (*places[:i], place + 1, *places[i + 1 :])
                if onward not in seen and place + 1 < len(ladders[i]):
                    seen.add(onward)
                    cost = rates @ [ladder[p][1] for ladder, p in zip(ladders, onward, strict=True)]
                    cost *= 0.6 if even and np.count_nonzero(onward) == 1 and half[i] > WIDE else 1
                    heapq.heappush(waiting, (cost, onward))
        return cls(centre, unit, ends, np.array(codes))

    def __len__(self) -> int:
        return len(self.codes)

    def first(self, count: int) -> "Terms":
        """The leading terms."""
        return replace(self, codes=self.codes[:count])

    def having(self, count: int, even: bool = False) -> "Terms":
        """Any number of terms over the same range."""
        return self.over(self.centre, self.unit, self.ends, count, even)

    @property
    def bounded(self) -> "Terms":
        """The polynomials in ξ alone."""
        return replace(self, codes=self.codes[(self.codes >= 0).all(1)])

    def slower_than(self, rates: Array) -> "Terms":
        """Those that grow more slowly in each t_i than exp(rate r), with r in its units.

        A hyperparameter that may not grow at all is a logit. Far below zero it acts as the log of a
        scale, so its exponentials are kept, and level off at zero as that scale does.
        """
        logit = (rates < 1) & (self.centre < -1)
        growth = np.maximum(-1 - self.codes, 0) * ~logit
        codes = self.codes[((growth == 0) | (growth < rates)).all(1)]
        ceilings = np.where(logit, -self.centre / self.unit, np.inf)[:, None]
        return _Levelled(self.centre, self.unit, self.ends, codes, ceilings)

    def standard(self, t: Array) -> Array:
        """Hyperparameters (hyperparameter, point), centred and in their units."""
        return (t - self.centre[:, None]) / self.unit[:, None]

    def __call__(self, t: Array) -> Array:
        """(term, point), for hyperparameters (hyperparameter, point)."""
        return np.prod(self._factors(t)[0], axis=0)

    def with_slopes(self, t: Array) -> tuple[Array, Array]:
        """Also the derivatives, (hyperparameter, term, point)."""
        factors, slopes = self._factors(t)
        product = np.ones_like(factors[0])
        for i, factor in enumerate(factors):
            slopes[:i] *= factor
            slopes[i] *= product
            product *= factor
        return product, slopes

    def _factors(self, t: Array) -> tuple[Array, Array]:
        r = self.standard(t)
        xi = scipy.special.expit(r)
        low, high = scipy.special.expit(self.standard(self.ends.T)).T
        width = (high - low)[:, None] / 2
        y = (xi - low[:, None]) / width - 1
        rise = xi * (1 - xi) / width
        table = np.empty((2, max(self.codes.max(), 1) + 4, *r.shape))
        values, slopes = table
        values[0] = 1
        slopes[0] = 0
        values[1] = y
        slopes[1] = rise
        for n in range(2, len(values) - 3):
            values[n] = 2 * y * values[n - 1] - values[n - 2]
            slopes[n] = 2 * (rise * values[n - 1] + y * slopes[n - 1]) - slopes[n - 2]
        room = self._room(r)
        grown = np.exp(np.minimum(r, 150)) * room
        values[-3:] = grown * grown, grown, r
        slopes[-3:] = 2 * grown * grown * room, grown * room, 0 * r + 1
        slopes /= self.unit[:, None]
        hypers = np.arange(len(r))[:, None]
        return values[self.codes.T, hypers], slopes[self.codes.T, hypers]

    def _room(self, r: Array) -> Array | float:
        """The factor on exp(r), which is also the slope of their product's log."""
        return 1.0


@dataclass(frozen=True)
class _Levelled(Terms):
    ceilings: Array
    """(hyperparameter, 1), in the hyperparameters' units: where exp(r) levels off, as a logistic
    function."""

    def _room(self, r: Array) -> Array:
        return scipy.special.expit(self.ceilings - r)


def project(terms: Array, weights: Array, values: Array) -> Array:
    """Weighted least squares coefficients (series, term), with the points last in each array."""
    design = terms * weights
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    return values @ (np.linalg.pinv(design / norms, rtol=1e-10) * weights[:, None] / norms.T)
