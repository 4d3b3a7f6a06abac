"""A triangular map from correlated, curved normal scores y to independent ones v.

    v_j = (y_j - m_j(y_1, ..., y_{j-1})) / s_j(y_1, ..., y_{j-1})

That is an autoregressive, or Knothe-Rosenblatt, transport (Parno and Marzouk, 2018). The location m
has every linear term, so with no others the map is Cholesky's. A curved term of m, or a term of
log s, joins only if it stands out from its noise. Those terms level off in the tails.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from arviz_cv.sample.sample import Array

LEVEL = 3.5
"""The terms are products of LEVEL tanh(y / LEVEL)."""
MOST_TERMS = (8, 4)
"""Of one coordinate: the curved ones of m, and those of log s."""
SURPRISE = 4.0
"""A term's squared z score has to pass twice the log of the number of candidates by this."""
SCREENED = 16
"""Of the products of two coordinates, so many are candidates: those most like the residual."""
MOST_STRETCH = 1.5
"""log s stays within this of its usual value."""

Term = tuple[int, ...]


def _terms(levelled: Array, terms: list[Term]) -> Array:
    """(term, point). The empty term is 1."""
    found = np.ones((len(terms), levelled.shape[1]))
    for row, term in zip(found, terms, strict=True):
        for i in term:
            row *= levelled[i]
    return found


def _levelled(y: Array) -> Array:
    return LEVEL * np.tanh(y / LEVEL)


class Component(NamedTuple):
    """m and s of one coordinate."""

    curves: list[Term]
    location: Array
    """The coefficients of the earlier coordinates, and then of the curves."""
    stretches: list[Term]
    log_scale: Array
    """Those of the stretches, of which the first is 1."""

    def __call__(self, y: Array, levelled: Array) -> tuple[Array, Array]:
        """m and s, from the earlier coordinates."""
        location = self.location @ np.concatenate([y, _terms(levelled, self.curves)])
        stretch = self.log_scale[1:] @ _terms(levelled, self.stretches)[1:]
        return location, np.exp(self.log_scale[0] + stretch.clip(-MOST_STRETCH, MOST_STRETCH))


@dataclass(frozen=True)
class Shape:
    """Arrays are (coordinate, point)."""

    laws: list[Component]

    @classmethod
    def of(cls, y: Array, weights: Array, count: float) -> "Shape":
        """From weighted points that tell as much as ``count`` independent ones."""
        weights = weights / weights.sum()
        levelled = _levelled(y)
        laws = []
        for j in range(len(y)):
            singles: list[Term] = [(i,) for i in range(j)]
            fit = _ComponentFit(y[:j], levelled[:j], y[j], weights, count)
            law = fit.located(np.ones(len(weights)))
            law = fit.scaled(law, singles + [(i, i) for i in range(j)])
            if len(law.stretches) > 1:  # once more, with each point counting by its precision
                precision = law(y[:j], levelled[:j])[1] ** -2
                law = fit.scaled(fit.located(precision), law.stretches[1:])
            laws.append(law)
        return cls(laws)

    def white(self, y: Array) -> tuple[Array, Array]:
        """v, and log dv / dy."""
        levelled = _levelled(y)
        each = [law(y[:j], levelled[:j]) for j, law in enumerate(self.laws)]
        location, scale = np.swapaxes(each, 0, 1)
        return (y - location) / scale, -np.log(scale).sum(0)

    def scores(self, v: Array) -> Array:
        """The reverse."""
        y, levelled = np.empty((2, *v.shape))
        for j, law in enumerate(self.laws):
            location, scale = law(y[:j], levelled[:j])
            y[j] = location + scale * v[j]
            levelled[j] = _levelled(y[j])
        return y


@dataclass(frozen=True)
class _ComponentFit:
    earlier: Array
    levelled: Array
    own: Array
    weights: Array
    count: float

    def located(self, precision: Array) -> Component:
        """With a constant s."""
        count = len(self.earlier)
        base = np.r_[self.earlier, np.ones((1, len(self.own)))]
        weights = self.weights * precision / (self.weights @ precision)
        left = self.own - _least_squares(base, self.own, weights) @ base
        rows, columns = np.triu_indices(count)
        squares = self.levelled**2
        sizes = np.sqrt((squares * weights) @ squares.T) + 1e-12
        likeness = np.abs((self.levelled * (weights * left)) @ self.levelled.T) / sizes
        best = np.argsort(-likeness[rows, columns])[:SCREENED]
        candidates: list[Term] = [*zip(rows[best], columns[best], strict=True)]
        candidates += [(i, i, i) for i in range(count)]
        curves, theta = self._forward(
            base, self.own, weights, candidates, MOST_TERMS[0], len(rows) + count
        )
        return Component([(), *curves], theta, [()], np.zeros(1))

    def scaled(self, law: Component, candidates: list[Term]) -> Component:
        """log s by Fisher's scoring of the mean size of the residuals, which outliers sway less."""
        sizes = np.abs(self.own - law(self.earlier, self.levelled)[0]) + 1e-6
        base = np.ones((1, len(sizes)))
        working = sizes / (self.weights @ sizes)
        limits = MOST_TERMS[1], len(candidates)
        stretches = [(), *self._forward(base, working, self.weights, candidates, *limits)[0]]
        design = _terms(self.levelled, stretches)
        theta = np.r_[np.log(self.weights @ sizes), np.zeros(len(design) - 1)]
        for _ in range(3 * (len(design) > 1)):
            ratios = np.minimum(sizes / np.exp(theta @ design), 10)
            theta += _least_squares(design, ratios - 1, self.weights)
        law = law._replace(stretches=stretches, log_scale=theta)
        standard = sizes / law(self.earlier, self.levelled)[1]
        theta[0] += np.log(self.weights @ standard**2) / 2
        return law

    def _forward(
        self,
        base: Array,
        values: Array,
        weights: Array,
        candidates: list[Term],
        most: int,
        among: int,
    ) -> tuple[list[Term], Array]:
        """The terms that forward selection adds to the ``base``, and all the coefficients.

        The candidates were screened from ``among`` so many.
        """
        chosen = list[Term]()
        root = np.sqrt(weights)
        if candidates:
            left = np.concatenate([_terms(self.levelled, candidates), [values]])
            left = (left - _least_squares(base, left.T, weights).T @ base) * root
            limit = (2 * np.log(among) + SURPRISE) / self.count
            while len(chosen) < most:
                squares = np.einsum("cp,cp->c", left, left) + 1e-12
                shares = (left[:-1] @ left[-1]) ** 2 / squares[:-1] / squares[-1]
                if not shares[best := int(shares.argmax())] > limit:
                    break
                chosen.append(candidates[best])
                left -= np.outer(left @ left[best] / squares[best], left[best])
        design = np.r_[base, _terms(self.levelled, chosen)] if chosen else base
        return chosen, _least_squares(design, values, weights)


def _least_squares(design: Array, values: Array, weights: Array) -> Array:
    weighted = design * weights
    return np.linalg.solve(weighted @ design.T + 1e-12 * np.eye(len(design)), weighted @ values)
