"""A model whose graph cannot be followed, as with a scan or a custom Op, for the conditionals."""

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy

from arviz_cv.conditional.sparsity import probed_pattern
from arviz_cv.model.batched.rules import OPAQUE
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.sample.target import Target

PROBED_DRAWS = 3
"""A branch may hide a dependence at one draw, so the pattern joins those at several."""
MOST_ENTRIES = 4_000_000
"""Of the Hessian's pattern. A denser one is taken to be full."""


class CompiledJoint:
    """See `conditional.integrals.Joint`. It is one term, which PyMC's compiled function gives."""

    cost = 2.0 * OPAQUE

    def __init__(self, target: Target, x: Array, score: Array) -> None:
        """With draws and their scores, (draw, coordinate)."""
        self.target = target
        self.draws = x, score
        self.term_pattern = scipy.sparse.csr_array(np.ones((1, x.shape[1]), dtype=bool))

    @cached_property
    def hessian_pattern(self) -> Any:
        """From which scores change when coordinates move."""
        x, score = self.draws
        every = np.arange(x.shape[1])
        bases = x[np.linspace(0, len(x) - 1, PROBED_DRAWS).astype(int)]
        scale = 1 / spread(score)
        found = [probed_pattern(self.target, base, scale, every, MOST_ENTRIES) for base in bases]
        if any(each is None for each in found):
            return (self.term_pattern.T @ self.term_pattern).tocsr()
        return reduce(add, found)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        values, gradient = self.target.where_it_works(np.moveaxis(x, 0, -1))
        return values, np.moveaxis(gradient, -1, 0)

    def gradient(self, x: Array) -> Array:
        """The gradient alone."""
        return self(x)[1]

    def along(self, coordinates: Array) -> "CompiledJoint":
        """It has no quicker part."""
        return self

    def values(self, x: Array) -> Array:
        """The one term."""
        return self(x)[0][None]

    def terms(self, x: Array) -> tuple[Array, Array]:
        """That, and the gradient."""
        values, gradient = self(x)
        return values[None], gradient

    def by_terms(self, x: Array, weigh: Callable[[Array], Array]) -> Array:
        """The gradient times the term's weight."""
        terms, gradient = self.terms(x)
        return gradient * weigh(terms)

    def checked(self, x: Array) -> Array:
        """The log density."""
        return self(x)[0]
