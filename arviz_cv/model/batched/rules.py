"""How each kind of operation runs on many points, and which entries its result depends on.

Arrays carry the points on a last axis of their own. An input that is the same at every point is
a plain value, and one that varies is a `Slot`. An operation with no rule here is run point by
point, and its result is taken to depend on everything that it is given.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from arviz_cv.model.batched import elementwise
from arviz_cv.model.internals import is_opaque, numpy_index, perform
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

Shape: TypeAlias = tuple[int, ...]
Link: TypeAlias = Callable[[], list[Any]]
"""Sparse matrices whose product has an entry wherever a result's entry depends on an input's."""

LOOPED = 5000
"""Measured: the overhead of running an operation at one point, in additions."""
OPAQUE = 50_000
"""What a loop or an operation of the user's is taken to cost, as nothing tells."""
LARGEST_TRIANGLE = 16
"""Up to this order, substitution on all points at once beats LAPACK point by point."""


@dataclass(frozen=True, eq=False)
class Slot:
    """A value that varies from point to point."""

    shape: Shape

    @property
    def entries(self) -> int:
        """Their number at one point."""
        return int(np.prod(self.shape))


class Rule(NamedTuple):
    """For one operation."""

    run: Callable[..., Any]
    """It gives an array, or a list of them if the operation has several results."""
    arguments: Sequence[Any]
    """Slots and constants."""
    links: Sequence[Sequence[Link]]
    """For each result, one for each input that varies."""
    cost: float
    """At one point, in additions."""
    looped: bool = False


def rule_for(node: Any, inputs: list[Any], results: list[Array]) -> Rule:
    """``results`` are those at one point, and give the shapes."""
    op = node.op
    name = type(getattr(op, "core_op", op)).__name__
    found = None
    if isinstance(op, Elemwise):
        found = _elementwise(node, inputs, results[0].shape)
    elif isinstance(op, CAReduce):
        found = _reduction(op, inputs[0], results[0].shape)
    elif name in ("Dot", "Cholesky", "SolveTriangular"):
        found = _linear_algebra(name, node, inputs, results[0].shape)
    elif name == "Convolve1d":
        found = _convolution(node, inputs, results[0].shape)
    elif isinstance(op, Blockwise):
        found = _diagonal_matrices(op.core_op, inputs[0]) if name == "AllocDiag" else None
    elif "IncSubtensor" in name and not op.set_instead_of_inc:
        found = _scatter(node, inputs)
    elif name in _COPYING:
        found = _gather(name, node, inputs)
    elif name in _ALONG_AN_AXIS:
        found = _along_an_axis(name, op, inputs)
    return found or _looped(node, inputs, results)


def _labels(shape: Shape) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _membership(groups: Array, count: int) -> Any:
    """(entry, group). An entry with a negative group is in none."""
    rows = np.flatnonzero(groups.ravel() >= 0)
    entries = np.ones(len(rows), dtype=bool), (rows, groups.ravel()[rows])
    return scipy.sparse.csr_array(entries, (groups.size, count))


def _grouped(result: Array, given: Array) -> Link:
    """Each entry of the result depends on the given entries that have its label."""

    def matrices() -> list[Any]:
        count = 1 + int(max(result.max(initial=0), given.max(initial=0)))
        return [_membership(result, count), _membership(given, count).T]

    return matrices


def _by_leading_axes(result: Shape, given: Shape, cores: tuple[int, int]) -> Link:
    """The last ``cores`` axes of each mix, and the others are broadcast."""
    labels = _labels(given[: len(given) - cores[1]])
    return _grouped(
        *(
            np.broadcast_to(labels.reshape(labels.shape + (1,) * core), shape)
            for shape, core in zip((result, given), cores, strict=True)
        )
    )


def _varying(inputs: list[Any]) -> list[Slot]:
    return [each for each in inputs if isinstance(each, Slot)]


def _filled(inputs: list[Any], arrays: Sequence[Any]) -> list[Any]:
    remaining = iter(arrays)
    return [next(remaining) if isinstance(each, Slot) else each for each in inputs]


def _with_point_axis(inputs: list[Any]) -> list[Any]:
    return [each if isinstance(each, Slot) else np.asarray(each)[..., None] for each in inputs]


def _elementwise(node: Any, inputs: list[Any], shape: Shape) -> Rule | None:
    scalar_op = node.op.scalar_op
    dtype = np.dtype(node.outputs[0].dtype)
    name = type(scalar_op).__name__
    function = elementwise.numpy_function(scalar_op)
    if function is None:
        return None
    dtype = np.dtype(float) if dtype.kind == "f" else dtype
    given = []
    for each in _with_point_axis(inputs):
        if not isinstance(each, Slot):
            each = each.astype(float) if dtype.kind == "f" else each
            if each.size and (each == each.flat[0]).all():
                each = each.reshape(-1)[:1]
        given.append(each)
    if name == "Mul":
        given = [each for each in given if isinstance(each, Slot) or each.size != 1 or each[0] != 1]
    shapes = [(*each.shape, 2) if isinstance(each, Slot) else each.shape for each in given]
    if name in ("Add", "Mul"):  # the smallest first, so that few operations are on the largest
        given = [given[i] for i in np.argsort([np.prod(own) for own in shapes], kind="stable")]
    types = {v.dtype for v, each in zip(node.inputs, inputs, strict=True) if isinstance(each, Slot)}
    typed = name != "Cast" and all(kind.startswith("float") for kind in types)
    whole = np.broadcast_shapes(*shapes) == (*shape, 2) and name not in ("Switch", "Second")
    varying = next(i for i, each in enumerate(given) if isinstance(each, Slot))

    def completed(*arrays: Array) -> Array:
        result = np.asarray(function(*arrays), dtype=dtype)
        wanted = (*shape, arrays[varying].shape[-1])
        return result if result.shape == wanted else np.broadcast_to(result, wanted)

    links = [_by_leading_axes(shape, slot.shape, (0, 0)) for slot in _varying(inputs)]
    cost = int(np.prod(shape)) * elementwise.cost(scalar_op, given)
    return Rule(function if typed and whole else completed, given, [links], cost)


_REDUCTIONS: dict[str, Any] = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "Maximum": np.maximum,
    "ScalarMaximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMinimum": np.minimum,
}


def _reduction(op: Any, slot: Slot, shape: Shape) -> Rule | None:
    function = _REDUCTIONS.get(type(op.scalar_op).__name__)
    if function is None:
        return None
    axes = tuple(range(len(slot.shape)) if op.axis is None else op.axis)
    groups = np.broadcast_to(np.expand_dims(_labels(shape), axes), slot.shape)
    link = _grouped(_labels(shape), groups)
    return Rule(partial(function.reduce, axis=axes), [slot], [[link]], slot.entries)


_COPYING = {
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), slice(1)),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), slice(2)),
    **dict.fromkeys(("DimShuffle", "Reshape", "Alloc", "Split", "ExtractDiag", "Repeat"), slice(1)),
    **dict.fromkeys(("Join", "MakeVector"), slice(None)),
}
"""Operations whose results are copies of entries, and the inputs that they copy from."""


def _gather(name: str, node: Any, inputs: list[Any]) -> Rule | None:
    """Where each entry comes from is seen by running the operation on numbered entries."""
    places = list(range(len(inputs)))[_COPYING[name]]
    if name == "Join" and not hasattr(node.op, "axis"):  # the axis is then the first input
        places = places[1:]
    if any(isinstance(each, Slot) for i, each in enumerate(inputs) if i not in places):
        return None
    numbered = list(inputs)
    starts = [0]
    for i in places:
        numbered[i] = starts[-1] + _labels(np.shape(inputs[i])).astype(float)
        starts.append(starts[-1] + numbered[i].size)
    as_floats = node.op if name != "MakeVector" else type(node.op)("float64")
    origins = [np.asarray(found).astype(int) for found in perform(node, numbered, as_floats)]
    sources = _with_point_axis([inputs[i] for i in places])

    shape = origins[0].shape
    size = starts[-1]
    varying = next(i for i, each in enumerate(sources) if isinstance(each, Slot))
    unmoved = len(origins) == 1 and np.array_equal(origins[0].ravel(), np.arange(size))

    def run(*arrays: Array) -> Any:
        count = arrays[varying].shape[-1]
        if name == "Alloc":
            return np.broadcast_to(arrays[0], (*shape, count))
        if len(arrays) == 1:
            flat = arrays[0].reshape(size, count)
        else:
            flat = np.empty((size, count), np.result_type(*arrays))
            for array, start, stop in zip(arrays, starts, starts[1:], strict=False):
                flat[start:stop] = array.reshape(stop - start, array.shape[-1])
        if unmoved:
            return flat.reshape(*shape, count)
        return flat[origins[0]] if len(origins) == 1 else [flat[origin] for origin in origins]

    own = [numbered[i].astype(int) for i in places if isinstance(inputs[i], Slot)]
    links = [[_grouped(origin, labels) for labels in own] for origin in origins]
    free = unmoved or name == "Alloc"
    return Rule(run, sources, links, 0 if free else sum(origin.size for origin in origins))


def _diagonal_matrices(op: Any, slot: Slot) -> Rule | None:
    """One for each vector along the last axis."""
    if op.offset:
        return None
    on = np.eye(slot.shape[-1], dtype=bool)
    labels = _labels(slot.shape)

    def run(vectors: Array) -> Array:
        return np.where(on[..., None], vectors[..., None, :], 0.0)

    link = _grouped(np.where(on, labels[..., None], -1), labels)
    return Rule(run, [slot], [[link]], slot.entries * len(on))


def _scatter(node: Any, inputs: list[Any]) -> Rule | None:
    """x[index] += y, as a sparse matrix."""
    x, y, *index = inputs
    if _varying(index) or getattr(node.op, "ignore_duplicates", False):
        return None
    shape = np.shape(x)
    targets = _labels(shape)[numpy_index(node.op, index)]
    sources = np.broadcast_to(_labels(np.shape(y)), targets.shape)
    entries = np.ones(targets.size), (targets.ravel(), sources.ravel())
    matrix = scipy.sparse.csr_array(entries, (int(np.prod(shape)), int(np.prod(np.shape(y)))))
    from_zero = not (isinstance(x, Slot) or np.any(x))

    def run(base: Array, added: Array) -> Array:
        total = (matrix @ added.reshape(-1, added.shape[-1])).reshape(*shape, -1)
        return total if from_zero else base + total

    links = [_grouped(_labels(shape), _labels(shape)), lambda: [matrix.astype(bool)]]
    used = [link for link, each in zip(links, (x, y), strict=True) if isinstance(each, Slot)]
    return Rule(run, _with_point_axis([x, y]), [used], targets.size + matrix.shape[0])


def _softmax_gradient(change: Array, shares: Array, axis: Any) -> Array:
    return shares * (change - (change * shares).sum(axis, keepdims=True))


_ALONG_AN_AXIS: dict[str, Callable[..., Array]] = {
    "CumOp": np.cumsum,
    "Softmax": scipy.special.softmax,
    "LogSoftmax": scipy.special.log_softmax,
    "SoftmaxGrad": _softmax_gradient,
}


def _along_an_axis(name: str, op: Any, inputs: list[Any]) -> Rule | None:
    shape = np.shape(inputs[0])
    if op.axis is None and len(shape) != 1:
        return None
    axis = tuple(np.ravel(op.axis or 0) % len(shape))
    function = np.cumprod if getattr(op, "mode", "add") == "mul" else _ALONG_AN_AXIS[name]
    groups = np.broadcast_to(_labels(shape).min(axis, keepdims=True), shape)
    run = partial(function, axis=axis[0] if len(axis) == 1 else axis)
    links = [_grouped(groups, groups) for _ in _varying(inputs)]
    return Rule(
        run,
        _with_point_axis(inputs),
        [links],
        groups.size * (1 if name == "CumOp" else elementwise.SPECIAL),
    )


def _linear_algebra(name: str, node: Any, inputs: list[Any], shape: Shape) -> Rule | None:
    if name == "Dot":
        return _product(node, inputs, shape)
    op = getattr(node.op, "core_op", node.op)
    order = np.shape(inputs[0])[-1]
    if order > LARGEST_TRIANGLE or getattr(op, "unit_diagonal", False):
        return None
    given = _with_point_axis(inputs)
    if name == "Cholesky":
        function = partial(_cholesky, op.lower)
    else:
        function = partial(_substituted, op.lower, op.b_ndim)
    links = _core_links(node, inputs, [shape])
    return Rule(function, given, links, int(np.prod(shape)) * order)


def _cholesky(lower: bool, matrix: Array) -> Array:
    left = (matrix if lower else matrix.swapaxes(-2, -3)).astype(float)
    factor = np.zeros_like(left)
    for i in range(left.shape[-2]):
        column = left[..., i:, i, :] / np.sqrt(left[..., i : i + 1, i, :])
        factor[..., i:, i, :] = column
        left[..., i:, i:, :] -= column[..., :, None, :] * column[..., None, :, :]
    return factor if lower else factor.swapaxes(-2, -3)


def _substituted(lower: bool, ndim: int, triangle: Array, right: Array) -> Array:
    right = right if ndim == 2 else right[..., None, :]
    order = triangle.shape[-2]
    solved = dict[int, Array]()
    for i in range(order) if lower else reversed(range(order)):
        rest = right[..., i, :, :]
        for j, known in solved.items():
            rest = rest - triangle[..., i, j, None, :] * known
        solved[i] = rest / triangle[..., i, i, None, :]
    result = np.stack([solved[i] for i in range(order)], axis=-3)
    return result if ndim == 2 else result[..., 0, :]


def _product(node: Any, inputs: list[Any], shape: Shape) -> Rule | None:
    """Matrices, or stacks of them. The zeros of a constant matrix break the dependence."""
    shapes = [np.shape(each) for each in inputs]
    if min(map(len, shapes)) < 2:
        return None
    rows, inner = shapes[0][-2:]
    columns = shapes[1][-1]
    cost = int(np.prod(shape)) * inner
    left, right = inputs
    if len(shape) == 2 and not isinstance(left, Slot):
        pattern = partial(_kronecker, left, scipy.sparse.eye_array(columns))
        return Rule(_constant_times(left), [right], [[pattern]], cost / 8 + rows * columns)
    if len(shape) == 2 and not isinstance(right, Slot):
        times = _constant_times(right.T)

        def run(x: Array) -> Array:
            return times(x.swapaxes(0, 1)).swapaxes(0, 1)

        pattern = partial(_kronecker, scipy.sparse.eye_array(rows), right.T)
        return Rule(run, [left], [[pattern]], cost / 8 + rows * columns)
    given = _with_point_axis(inputs)
    links = []
    for each, axis in ((left, -1), (right, -2)):
        if isinstance(each, Slot):
            groups = _labels(each.shape).min(axis, keepdims=True)
            links.append(_grouped(*(np.broadcast_to(groups, s) for s in (shape, each.shape))))
    return Rule(partial(np.einsum, "...ijp,...jkp->...ikp"), given, [links], cost)


def _convolution(node: Any, inputs: list[Any], shape: Shape) -> Rule | None:
    """Each entry is a window of the longer series times the other, reversed, as in an adstock."""
    if _varying(inputs[2:]):
        return None
    given = sorted(_with_point_axis(inputs[:2]), key=_length, reverse=True)
    length, window = map(_length, given)
    padding = (shape[-1] + window - 1 - length) // 2

    def windows(series: Array) -> Array:
        padded = np.pad(series, [(0, 0)] * (series.ndim - 2) + [(padding, padding), (0, 0)])
        return np.lib.stride_tricks.sliding_window_view(padded, window, axis=-2)[..., ::-1]

    def run(series: Array, kernel: Array) -> Array:
        return np.einsum("...opk,...kp->...op", windows(series), kernel)

    links = _core_links(node, inputs, [shape])
    cost = int(np.prod(shape)) * window
    if isinstance(given[0], Slot):
        return Rule(run, given, links, cost)
    matrix = np.ascontiguousarray(windows(given[0])[..., 0, :], dtype=float)
    return Rule(partial(np.matmul, matrix), given[1:], links, cost / 8 + np.prod(shape))


def _length(series: Any) -> int:
    return int(series.shape[-1 if isinstance(series, Slot) else -2])


def _constant_times(matrix: Array) -> Callable[[Array], Array]:
    sparse = np.count_nonzero(matrix) < matrix.size / 20
    used = (scipy.sparse.csr_array if sparse else np.ascontiguousarray)(matrix, dtype=float)
    return lambda x: (used @ x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])


def _kronecker(*factors: Any) -> list[Any]:
    patterns = [scipy.sparse.csr_array(factor).astype(bool) for factor in factors]
    return [scipy.sparse.kron(*patterns, format="csr")]


def _core_links(node: Any, inputs: list[Any], shapes: list[Shape]) -> list[list[Link]]:
    """Only the axes over which an operation is itself batched keep entries apart."""
    leading = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
    leading = len(shapes[0]) if isinstance(node.op, Elemwise) else leading
    return [
        [
            _by_leading_axes(shape, slot.shape, (len(shape) - leading, len(slot.shape) - leading))
            for slot in _varying(inputs)
        ]
        for shape in shapes
    ]


def _looped(node: Any, inputs: list[Any], results: list[Array]) -> Rule:
    types = [v.dtype for v, each in zip(node.inputs, inputs, strict=True) if isinstance(each, Slot)]

    def run(*arrays: Array) -> Any:
        count = arrays[0].shape[-1]
        found = [np.zeros((*result.shape, count), result.dtype) for result in results]
        with LIBRARIES, quietly():
            for point in range(count):
                own = [np.array(a[..., point], kind) for a, kind in zip(arrays, types, strict=True)]
                try:
                    for whole, part in zip(found, perform(node, _filled(inputs, own)), strict=True):
                        whole[..., point] = part
                except Exception:  # an operation may raise anything outside its domain
                    for whole in found:
                        whole[..., point] = np.nan if whole.dtype.kind == "f" else 0
        return found if len(found) > 1 else found[0]

    size = sum(result.size for result in results) + sum(s.entries for s in _varying(inputs))
    links = _core_links(node, inputs, [result.shape for result in results])
    cost = (OPAQUE if is_opaque(node.op) else LOOPED) + elementwise.SPECIAL * size
    return Rule(run, _varying(inputs), links, cost, looped=True)
