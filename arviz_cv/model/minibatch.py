"""The log density and gradient of a minibatch model, on batches that we choose."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.graph import clone_replace

from arviz_cv.errors import ControlVariateError
from arviz_cv.model.internals import minibatches
from arviz_cv.model.variables import Interpreted
from arviz_cv.sample.sample import Array


class Minibatched:
    """The compiled model, which follows ``pm.set_data``."""

    def __init__(
        self, model: pm.Model, point: Mapping[str, Array], options: Mapping[str, Any]
    ) -> None:
        logp = model.logp()
        found = minibatches(model, [logp])  # copies of one call share its generator
        calls = len({call.generator for call in found})
        if calls != 1 or model.discrete_value_vars:
            raise ControlVariateError(
                f"SGLD needs continuous variables and one call of pm.Minibatch; the model has "
                f"{calls}. Pass all arrays to one call, or use ULA or MALA on all the data."
            )
        pairs = [pair for call in found for pair in call.pairs]
        self._counts = Interpreted([], [array.shape[0] for array in pairs[0]])
        index = pt.vector("index", dtype="int64", shape=pairs[0][1].type.shape[:1])
        logp = clone_replace(logp, {batch: data[index] for data, batch in pairs})
        logp = rewrite_pregrad(logp)
        slopes = pytensor.grad(logp, model.value_vars, disconnected_inputs="ignore")
        joined = pt.concatenate([logp[None], *(slope.ravel() for slope in slopes)])
        outputs, x = join_nonshared_inputs(dict(point), [joined], model.value_vars)
        self.function = compile_function(
            [x, index], outputs[0], on_unused_input="ignore", **options
        )
        self.dtype = x.dtype

    def counts(self) -> list[int]:
        """The rows of the data as they are now, and of a batch."""
        return list(map(int, self._counts()))


class Batches(NamedTuple):
    """Each value is the log density followed by the gradient, scaled to the whole data."""

    model: Minibatched
    rows: int
    size: int

    @property
    def blocks(self) -> int:
        """The batches that it takes to see each row."""
        return -(-self.rows // self.size)

    def __call__(self, x: Array, index: Array) -> Array:
        """On the rows ``index``."""
        return np.array(self.model.function(x.astype(self.model.dtype, copy=False), index), float)

    def random(self, rng: np.random.Generator) -> Array:
        """The rows of a new batch."""
        return rng.integers(self.rows, size=self.size)

    def block(self, x: Array, number: int) -> Array:
        """On one of `blocks` fixed batches, whose values average to those of all the data.

        A short block is filled up with row 0, whose share is then taken out again.
        """
        own = np.arange(number, self.rows, self.blocks)
        filling = np.zeros(self.size - len(own), dtype=int)
        value = self(x, np.concatenate([own, filling]))
        if len(filling):
            value -= len(filling) / self.size * self(x, np.zeros(self.size, dtype=int))
        return value * self.blocks * self.size / self.rows

    def exact(self, x: Array) -> Array:
        """On all the data."""
        return np.mean([self.block(x, number) for number in range(self.blocks)], axis=0)
