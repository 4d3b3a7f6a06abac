"""Holding BLAS to one thread, which is a setting of the whole process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

_LOCK = threading.Lock()
_holders: list[Any] = []
"""For each call that is inside, the same limiter. The last one out restores the user's setting."""


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices, more threads only get in each other's way."""
    with _LOCK:
        _holders.append(_holders[0] if _holders else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _LOCK:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
