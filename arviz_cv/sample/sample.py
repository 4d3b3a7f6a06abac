"""Draws as the estimators see them: named arrays, read one span of one chain at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = Mapping[str, Array]
"""The fields of consecutive draws of one chain, draws first."""

BLOCK_ELEMENTS = 2**22
"""About how many numbers one block of basis control variates holds."""
MOST_OVERLAP = 2000
"""The longest window or batch that is chosen unasked, since a block has to hold several."""


class Span(NamedTuple):
    """Draws ``start:stop`` of a chain, read together with the ``lead`` draws before them."""

    chain: int
    start: int
    stop: int
    fold: int = 0
    lead: int = 0
    last: bool = True
    """Whether the stretch that this span was cut from ends here."""


def blocks(spans: Sequence[Span], width: int, overlap: int = 0) -> list[Span]:
    """Cut spans so that ``width`` variates fit in memory, overlapping only inside a span."""
    length = max(BLOCK_ELEMENTS // max(width, 1), 1024, 4 * overlap)
    return [
        span._replace(
            start=start,
            stop=min(start + length, span.stop),
            lead=min(overlap, start - span.start),
            last=start + length >= span.stop,
        )
        for span in spans
        for start in range(span.start, span.stop, length)
    ]


def parts(count: int, size: int) -> Iterator[slice]:
    """Groups of items, of ``size`` numbers each, that stay in the CPU's cache."""
    step = max(1, 2**18 // size)
    return (slice(start, start + step) for start in range(0, count, step))


def add(left: Sequence[Array] | None, right: Sequence[Array]) -> Sequence[Array]:
    """Add two records of sums, of which the first may not have begun."""
    return right if left is None else [a + b for a, b in zip(left, right, strict=True)]


def others(sums: Mapping[int, Sequence[Array]], fit: int) -> Sequence[Array]:
    """The total of the records of every fold but one."""
    return reduce(add, (record for fold, record in sums.items() if fold != fit))


@dataclass(frozen=True)
class Sample:
    """Arrays of shape (chain, draw, ...) that belong to the same draws.

    The usual fields are ``position``, ``gradient`` and ``values``, the functions to average.
    A subclass may keep them elsewhere and run `collect` and `total` on a scheduler.
    """

    fields: Mapping[str, Any]
    constants: Mapping[str, Array] = field(default_factory=dict)
    """Arrays of shape (chain, ...) that hold for a whole chain."""
    in_memory: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        chains, draws = next(iter(self.fields.values())).shape[:2]
        return chains, draws

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.shape[0] * self.shape[1]

    @property
    def chains(self) -> list[Span]:
        """One span for each chain."""
        return [Span(chain, 0, self.shape[1]) for chain in range(self.shape[0])]

    @property
    def rows(self) -> Rows:
        """The chains end to end, in double precision."""
        return {
            name: np.asarray(value, dtype=float).reshape(-1, *value.shape[2:])
            for name, value in self.fields.items()
        }

    def having(self, **fields: Any) -> Self:
        """The same draws with fields added or replaced."""
        return replace(self, fields={**self.fields, **fields})

    def only(self, *names: str) -> Self:
        """Some fields of the same draws."""
        return replace(self, fields={k: v for k, v in self.fields.items() if k in names})

    def read(self, span: Span) -> Rows:
        """Every field on a span, in double precision."""
        draws = slice(span.start - span.lead, span.stop)
        rows = {k: np.asarray(v[span.chain, draws], dtype=float) for k, v in self.fields.items()}
        return rows | {name: value[span.chain] for name, value in self.constants.items()}

    def load(self, draws: slice) -> "Sample":
        """Some draws of every chain, in memory."""
        return Sample({k: v[:, draws] for k, v in self.fields.items()}, self.constants)

    def at(self, chains: Array, draws: Array) -> Rows:
        """Single draws, in the order of their chains."""
        return {name: value[chains, draws] for name, value in self.fields.items()}

    def collect(self, job: Callable[[Rows, Span], Any], spans: Sequence[Span]) -> list[Any]:
        """The result of ``job`` on each span."""
        return [job(self.read(span), span) for span in spans]

    def total(
        self, job: Callable[[Rows, Span], Sequence[Array]], spans: Sequence[Span]
    ) -> dict[int, Sequence[Array]]:
        """The results of ``job``, added up within each fold."""
        sums: dict[int, Sequence[Array]] = {}
        for span in spans:
            sums[span.fold] = add(sums.get(span.fold), job(self.read(span), span))
        return sums

    def assemble(self, job: Callable[[Rows, Span], Array], spans: Sequence[Span]) -> Any:
        """The results of ``job``, shaped like ``values`` on each span, as one array."""
        result = np.empty(self.fields["values"].shape)
        for span in spans:
            result[span.chain, span.start : span.stop] = job(self.read(span), span)
        return result
