"""The package's exception and warning, and the checks of options that raise the first."""

from collections.abc import Collection
from numbers import Integral, Real


class ControlVariateError(ValueError):
    """The input cannot be used. The trace is left as it was."""


class OtherModelError(ControlVariateError):
    """The model is not the one that was sampled."""


class NoGradientError(ControlVariateError):
    """Neither the trace nor a model can give a gradient."""


class ControlVariateWarning(UserWarning):
    """There is a doubt about an estimate. The ``note`` column of ``summary`` repeats it."""


def require_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    """Refuse a value that is not among ``choices``."""
    if not (isinstance(value, str | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ControlVariateError(f"Unknown {name} {value!r}. Use one of {listed}.")


def require_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number of at least ``least``, and of at most any ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ControlVariateError(f"{name} is {value!r}. Pass a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise ControlVariateError(f"{name} is {value:,}, and the limit is {most:,}. Ask for less.")


def require_between(name: str, value: object, low: float = 0, high: float = float("inf")) -> None:
    """Refuse anything but a number strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ControlVariateError(
            f"{name} is {value!r}. Pass a number above {low:g} and below {high:g}."
        )


def first_line(error: BaseException) -> str:
    """What another library or the user's code has raised, in brief."""
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
