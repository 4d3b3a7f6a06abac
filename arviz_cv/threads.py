"""What threads share whether they like it or not, and how they take turns with it."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

LIBRARIES = threading.RLock()
"""Held for every call into PyTensor, PyMC or ArviZ, and never while waiting for a Dask task.

A compiled function keeps its arguments in storage of its own. Rewriting a graph changes PyTensor's
global flags, and ArviZ swaps the global list of warning filters.
"""


class _ThisThread:
    """In a warning filter's place for a message, it matches whatever one thread warns of."""

    pattern = "warnings of a thread inside arviz_cv"

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def quietly(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings, and no other's.

    ``warnings.catch_warnings`` swaps a global list, so two threads in it leave each other's filters
    behind. This adds one filter and takes it out again. A copy of it that survives matches nothing.
    """
    mine = _ThisThread()
    filters = _filters()
    entry = ("ignore", mine, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        mine.thread = None
        spent = [f for f in _filters() if isinstance(f[1], _ThisThread) and f[1].thread is None]
        for held, each in [(filters, entry), *((_filters(), f) for f in spent)]:
            with suppress(ValueError):
                held.remove(each)


def _filters() -> list[Any]:
    """From Python 3.14 on, they may belong to a context."""
    current: Any = getattr(warnings, "_get_filters", lambda: warnings.filters)
    return current()


class _Calls:
    """The public calls that are under way, and the warning filters from before the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.running = 0
        self.threads = set[int]()
        self.before: tuple[Any, list[Any]] = (None, [])

    def __enter__(self) -> None:
        with self.lock:
            if not self.running:
                self.before = (warnings.filters, list(warnings.filters))
                self.threads = set()
            self.running += 1
            self.threads.add(threading.get_ident())

    def __exit__(self, *failure: object) -> None:
        with self.lock:
            self.running -= 1
            if not self.running and len(self.threads) > 1:
                held, entries = self.before
                warnings.filters = held
                warnings.resetwarnings()  # which tells Python that they changed
                held[:] = entries


_CALLS = _Calls()


def keeps_filters(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function. After calls that overlapped, the warning filters are as before them.

    xarray and pandas use ``warnings.catch_warnings`` in many small steps, which no lock covers.
    """

    @wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with _CALLS:
            return function(*args, **options)

    return call


class InTurns:
    """A function that one thread runs at a time, as a compiled one of the user's may need."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return InTurns, (self.function,)

    def __call__(self, *args: Any) -> Any:
        """Its result."""
        with self.lock:
            return self.function(*args)
