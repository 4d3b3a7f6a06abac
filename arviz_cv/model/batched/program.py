"""A graph as a list of NumPy steps, which also tell what each entry of a result depends on."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from arviz_cv.model.batched.elementwise import numpy_function
from arviz_cv.model.batched.rules import Rule, Slot, rule_for
from arviz_cv.model.internals import perform
from arviz_cv.sample.sample import Array

MOST_DEPENDENCES = 3e7
"""A pattern with more entries than this takes too much memory, and has no structure to use."""
_IDENTITIES = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_IDENTITIES |= {"XTensorFromTensor", "TensorFromXTensor"}


class _Instruction(NamedTuple):
    rule: Rule
    inputs: list[Slot]
    results: list[Slot]


class Program:
    """Some expressions as functions of ``inputs``, which come with their values at one point.

    Shapes and data are fixed as they are now. Nothing is asserted: `parameter_checks` has turned
    the checks of a density into terms.
    """

    def __init__(
        self,
        inputs: Mapping[Any, Array],
        outputs: Sequence[Any],
        constants: Mapping[Any, Array] | None = None,
    ) -> None:
        self.inputs = [Slot(np.shape(value)) for value in inputs.values()]
        self.steps: list[_Instruction] = []
        self._example = dict(zip(self.inputs, inputs.values(), strict=True))
        known: dict[Any, Any] = {**(constants or {}), **dict(zip(inputs, self.inputs, strict=True))}
        with np.errstate(all="ignore"):
            self.outputs = [self._trace([output], known)[0] for output in outputs]
        del self._example
        self._arrange()

    def giving(self, outputs: Sequence[Any]) -> "Program":
        """With some of its outputs, or constants in their place, and only the steps to those."""
        other = copy(self)
        other.outputs = list(outputs)
        other._arrange()
        return other

    def _arrange(self) -> None:
        """Drop the steps that lead nowhere, and give each value a place in one list."""
        needed = {each for each in self.outputs if isinstance(each, Slot)}
        steps = self.steps
        self.steps = []
        self._spent = list[set[Slot]]()
        for step in reversed(steps):
            if needed.intersection(step.results):
                self.steps.insert(0, step)
                self._spent.insert(0, set(step.inputs) - needed)
                needed.update(step.inputs)
        slots = [*self.inputs, *(slot for step in self.steps for slot in step.results)]
        places = {slot: i for i, slot in enumerate(slots)}
        self._constants: list[Any] = [None] * len(slots)
        self.widest = max(1, *(slot.entries for slot in slots))
        """The most entries that one value has."""

        def place(each: Any) -> int:
            if isinstance(each, Slot):
                return places[each]
            self._constants.append(each)
            return len(self._constants) - 1

        self._plan = []
        for (rule, _, results), spent in zip(self.steps, self._spent, strict=True):
            first = places[results[0]]
            out = first if len(results) == 1 else slice(first, first + len(results))
            self._plan.append((rule.run, [*map(place, rule.arguments)], out, [*map(place, spent)]))
        self._results = [
            place(a if isinstance(a, Slot) else np.expand_dims(a, -1)) for a in self.outputs
        ]

    def _trace(self, outputs: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
        def value(variable: Any) -> Any:
            if variable in known:
                return known[variable]
            if isinstance(variable, Constant):
                return variable.data
            if isinstance(variable, SharedVariable):
                return variable.get_value()
            raise ValueError(f"{variable} has no value")

        for node in toposort(outputs, blockers=list(known)):
            if node.outputs[0] not in known:
                results = self._apply(node, [value(variable) for variable in node.inputs])
                known.update(zip(node.outputs, results, strict=True))
        return [value(output) for output in outputs]

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op = node.op
        name = type(node.op).__name__
        if isinstance(op, RandomVariable):
            raise ValueError("the expression is random")
        if isinstance(op, CheckAndRaise) or name in _IDENTITIES:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            return self._trace(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if name == "IfElse":  # both branches are evaluated, as on many points they have to be
            given = [each.type() for each in node.inputs]
            pairs = zip(given[1 : -len(node.outputs)], given[-len(node.outputs) :], strict=True)
            chosen = [pt.switch(given[0], *pair) for pair in pairs]
            return self._trace(chosen, dict(zip(given, inputs, strict=True)))
        example = [self._example[each] if isinstance(each, Slot) else each for each in inputs]
        results = _at_one_point(node, example)
        varying = [each for each in inputs if isinstance(each, Slot)]
        if not varying or name in ("Shape", "Shape_i"):
            return results
        results = [np.asarray(result) for result in results]
        slots = [Slot(result.shape) for result in results]
        self._example.update(zip(slots, results, strict=True))
        self.steps.append(_Instruction(rule_for(node, inputs, results), varying, slots))
        return slots

    @property
    def cost(self) -> float:
        """The time at one point, in additions."""
        return 1 + sum(step.rule.cost for step in self.steps)

    @property
    def looped(self) -> bool:
        """Whether some operation is run point by point."""
        return any(step.rule.looped for step in self.steps)

    def __call__(
        self, arrays: Sequence[Array], later: Callable[[list[Array]], list[Array]] | None = None
    ) -> list[Array]:
        """The outputs (..., point).

        With ``later``, only the first inputs are given. It makes the others from as many of the
        first outputs, so that the work which led to those is not done twice.
        """
        count = arrays[0].shape[-1]
        values = self._constants.copy()
        values[: len(arrays)] = arrays
        missing = range(len(arrays), len(self.inputs))

        def outputs(places: list[int]) -> list[Array]:
            found = (values[place] for place in places)
            return [a if a.shape[-1] == count else np.repeat(a, count, axis=-1) for a in found]

        with np.errstate(all="ignore"):
            for run, arguments, result, spent in self._plan:
                if missing and later and any(place in missing for place in arguments):
                    values[missing.start : missing.stop] = later(
                        outputs(self._results[: len(missing)])
                    )
                    missing = range(0)
                values[result] = run(*[values[place] for place in arguments])
                for place in spent:
                    values[place] = None
        return outputs(self._results)

    def reach(self) -> list[Any]:
        """For each output, (entry, entry of the inputs): wherever the graph lets it depend."""
        edges = np.cumsum([0, *(slot.entries for slot in self.inputs)])
        every = scipy.sparse.eye_array(edges[-1], dtype=bool, format="csr")
        found = {slot: every[edges[i] : edges[i + 1]] for i, slot in enumerate(self.inputs)}
        for (rule, inputs, results), spent in zip(self.steps, self._spent, strict=True):
            for result, links in zip(results, rule.links, strict=True):
                parts = [
                    reduce(_after, reversed(link()), found[slot])
                    for link, slot in zip(links, inputs, strict=True)
                ]
                found[result] = reduce(lambda a, b: a + b, parts)
            for slot in spent:
                del found[slot]
        return [
            found[output]
            if isinstance(output, Slot)
            else scipy.sparse.csr_array((np.size(output), edges[-1]), dtype=bool)
            for output in self.outputs
        ]


def _after(pattern: Any, link: Any) -> Any:
    link = link.tocsr()
    most = np.minimum(link @ np.diff(pattern.indptr).astype(float), pattern.shape[1])
    if most.sum() > MOST_DEPENDENCES:
        raise ValueError("nearly everything depends on everything")
    return link @ pattern


def _at_one_point(node: Any, inputs: list[Any]) -> list[Any]:
    function = isinstance(node.op, Elemwise) and numpy_function(node.op.scalar_op)
    if not function:
        return perform(node, inputs)
    dtype = node.outputs[0].dtype
    shape = np.broadcast_shapes(*map(np.shape, inputs))
    inputs = [np.asarray(a, dtype=dtype if dtype.startswith("float") else None) for a in inputs]
    return [np.broadcast_to(function(*inputs), shape).astype(dtype)]
