"""Progress bars, drawn with the library that PyMC's use."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SCREEN = threading.Lock()
"""A bar takes over the standard streams, so only one is shown at a time."""


@contextmanager
def progress(
    description: str, total: float, enabled: bool, delay: float = 0.0
) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each amount done. The bar appears after ``delay`` seconds."""
    if not (enabled and _SCREEN.acquire(blocking=False)):
        yield lambda amount: None
        return
    from rich.progress import Progress, TimeElapsedColumn

    bar = Progress(*Progress.get_default_columns(), TimeElapsedColumn())
    task = bar.add_task(description, total=total)
    begun = time.monotonic()

    def advance(amount: float) -> None:
        if time.monotonic() - begun >= delay:
            bar.start()
        bar.advance(task, amount)

    try:
        advance(0)
        yield advance
        bar.update(task, completed=total)
    finally:
        if bar.live.is_started:
            bar.stop()
        _SCREEN.release()
