"""Samples whose arrays are Dask's. Jobs become tasks for whichever scheduler is in use."""

import pickle
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Sample, Span, add

TASK_ELEMENTS = 2**22
"""About how many stored numbers one task reads."""
CHECKED_DRAWS = 2000
"""The checks of a model see about this many draws, and of a lazy trace no more are loaded."""
FIRST_DRAWS = 100
"""Enough to see how many digits were stored."""
MOST_IN_A_GRAPH = 2**20
"""More bytes than this go straight to a cluster's workers, and not through its scheduler."""
_UNPACKING = threading.Lock()


def is_lazy(array: Any) -> bool:
    """Whether an array is Dask's."""
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def seen_draws(*arrays: Any) -> Any:
    """An index to the draws that are loaded for checks: all, unless some array is lazy."""
    chains, draws = arrays[0].shape[:2]
    return np.s_[:, :: max(1, chains * draws // CHECKED_DRAWS) if any(map(is_lazy, arrays)) else 1]


def make_sample(fields: Mapping[str, Any], constants: Mapping[str, Array] | None = None) -> Sample:
    """A sample that is lazy if any of its fields is."""
    kind = LazySample if any(map(is_lazy, fields.values())) else Sample
    return kind(fields, constants or {})


def compute(*arrays: Any) -> tuple[Any, ...]:
    """Arrays in memory, from one pass over whatever they share."""
    if not any(map(is_lazy, arrays)):
        return arrays
    import dask

    return tuple(dask.compute(*arrays))


def blockwise(function: Callable[..., Array], arrays: Sequence[Any], width: int) -> Any:
    """A function from arrays (chain, draw, ...) to (chain, draw, width), chunk by chunk."""
    import dask.array as da

    chunks = next(a for a in arrays if is_lazy(a)).chunks[:2]
    indexed: list[Any] = [_packed(function), None]
    for i, array in enumerate(arrays):
        whole = da.asarray(array).rechunk((*chunks, *(-1,) * (array.ndim - 2)))
        indexed += [whole, ("chain", "draw", *(f"{i}.{axis}" for axis in range(array.ndim - 2)))]
    meta = np.empty((0, 0, 0))
    index = ("chain", "draw", "out")
    return da.blockwise(
        _call, index, *indexed, new_axes={"out": width}, concatenate=True, meta=meta
    )


class _Parcel:
    """A function that travels as bytes, and is unpacked by the first task that calls it.

    A cluster waits for ever if a result fails to load on its way between workers, as a compiled
    function can. Bytes cannot fail, and an error in a task reaches the user.
    """

    def __init__(self, function: Callable[..., Any] | None, packed: bytes = b"") -> None:
        self.function = function
        self.packed = packed

    def pack(self) -> bytes:
        import cloudpickle

        self.packed = self.packed or cloudpickle.dumps(self.function)
        return self.packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (None, self.pack())

    def __call__(self, *args: Any) -> Any:
        with _UNPACKING:
            self.function = self.function or pickle.loads(self.packed)
        return self.function(*args)


def _cluster() -> Any:
    """The client, if ``dask.distributed`` is the scheduler in use."""
    import dask

    if dask.config.get("scheduler", None) not in ("distributed", "dask.distributed"):
        return None
    from distributed import get_client

    return get_client()


def _packed(function: Callable[..., Any]) -> Any:
    import dask

    parcel = _Parcel(function)
    client = _cluster()
    if client is not None and len(parcel.pack()) > MOST_IN_A_GRAPH:
        return dask.delayed(_itself)(client.scatter([parcel], hash=False)[0])
    return dask.delayed(parcel, traverse=False)


def _itself(thing: Any) -> Any:
    return thing


def _call(function: Callable[..., Array], *arrays: Array) -> Array:
    return function(*arrays)


@dataclass(frozen=True)
class LazySample(Sample):
    """Each task loads one stretch of a chain, and works through its spans as `Sample` does."""

    in_memory: ClassVar[bool] = False

    def load(self, draws: slice) -> Sample:
        """Some draws of every chain, in memory."""
        loaded = compute(*(_copied(v[:, draws]) for v in self.fields.values()))
        return Sample(dict(zip(self.fields, loaded, strict=True)), self.constants)

    def at(self, chains: Array, draws: Array) -> Rows:
        """Single draws, in the order of their chains."""
        each = [(chain, draws[chains == chain]) for chain in range(self.shape[0])]
        return {
            name: np.concatenate(compute(*(value[chain][some] for chain, some in each)))
            for name, value in self.fields.items()
        }

    def collect(self, job: Callable[[Rows, Span], Any], spans: Sequence[Span]) -> list[Any]:
        """The result of ``job`` on each span."""
        results = compute(*(task for _, task in self._tasks(list, job, spans)))
        return [result for group in results for result in group]

    def total(
        self, job: Callable[[Rows, Span], Sequence[Array]], spans: Sequence[Span]
    ) -> dict[int, Sequence[Array]]:
        """The results of ``job``, added up within each fold by a tree of tasks."""
        import dask

        folds: dict[int, list[Any]] = {}
        for group, task in self._tasks(_total, job, spans):
            folds.setdefault(group[0].fold, []).append(task)
        for tasks in folds.values():
            while len(tasks) > 1:
                tasks[:] = [dask.delayed(_total)(tasks[i : i + 4]) for i in range(0, len(tasks), 4)]
        return dict(zip(folds, compute(*(tasks[0] for tasks in folds.values())), strict=True))

    def assemble(self, job: Callable[[Rows, Span], Array], spans: Sequence[Span]) -> Any:
        """The results of ``job`` as one lazy array."""
        import dask.array as da

        chains: dict[int, list[Any]] = {}
        for group, task in self._tasks(_joined, job, spans):
            shape = (group[-1].stop - group[0].start, self.fields["values"].shape[2])
            chains.setdefault(group[0].chain, []).append(da.from_delayed(task, shape, float))
        return da.stack([da.concatenate(chains[chain]) for chain in sorted(chains)])

    def _tasks(
        self, combine: Callable[..., Any], job: Callable[..., Any], spans: Sequence[Span]
    ) -> Iterator[tuple[list[Span], Any]]:
        import dask

        shared = _packed(_Work(combine, job))
        width = sum(int(np.prod(v.shape[2:])) for v in self.fields.values())
        held = [name for name, v in self.fields.items() if not is_lazy(v)]
        client = sum(self.fields[name].nbytes for name in held) > MOST_IN_A_GRAPH and _cluster()
        for group in _groups(spans, TASK_ELEMENTS // width):
            chain = group[0].chain
            first = group[0].start - group[0].lead
            fields = {k: v[chain, first : group[-1].stop] for k, v in self.fields.items()}
            if client:
                sent = client.scatter([fields[name] for name in held], hash=False)
                fields |= dict(zip(held, sent, strict=True))
            constants = {name: value[chain] for name, value in self.constants.items()}
            plain = [tuple(span) for span in group]
            yield group, dask.delayed(_call)(shared, fields, constants, plain)


def _copied(array: Any) -> Any:
    """A thinned chunk is a view, which would keep the whole chunk alive."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.map_blocks(np.array, meta=meta) if is_lazy(array) else array


def _groups(spans: Sequence[Span], length: int) -> Iterator[list[Span]]:
    group = [spans[0]]
    for span in spans[1:]:
        last = group[-1]
        follows = (span.chain, span.fold, span.start) == (last.chain, last.fold, last.stop)
        if not follows or span.stop - group[0].start > length:
            yield group
            group = []
        group.append(span)
    yield group


@dataclass(frozen=True)
class _Work:
    combine: Callable[..., Any]
    job: Callable[[Rows, Span], Any]

    def __call__(self, fields: Rows, constants: Rows, plain: list[tuple[Any, ...]]) -> Any:
        spans = [Span(*span) for span in plain]
        first = spans[0].start - spans[0].lead
        local = Sample(*({k: v[None] for k, v in d.items()} for d in (fields, constants)))
        moved = (s._replace(chain=0, start=s.start - first, stop=s.stop - first) for s in spans)
        return self.combine(self.job(local.read(m), s) for m, s in zip(moved, spans, strict=True))


def _total(records: Any) -> Sequence[Array]:
    return reduce(add, records)


def _joined(parts: Any) -> Array:
    return np.concatenate(list(parts))
