"""PyTensor's scalar operations as NumPy functions of whole arrays."""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np

from arviz_cv.sample.sample import Array

TRANSCENDENTAL = 8
SPECIAL = 20
"""Measured: the time of exp or log, and of a gamma or error function, in additions."""

_ARITHMETIC = {
    *("Add", "Sub", "Mul", "TrueDiv", "Neg", "Abs", "Sign", "Sqr", "Sqrt", "Reciprocal", "Switch"),
    *("LT", "LE", "GT", "GE", "EQ", "NEQ", "AND", "OR", "Invert", "IsNan", "IsInf", "Clip"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Cast", "Identity", "Second"),
}
_ELEMENTARY = {"Exp", "Log", "Log1p", "Expm1", "Sigmoid", "Softplus", "Tanh", "Sin", "Cos"}


def _softplus(x: Array) -> Array:
    return np.log1p(np.exp(-np.abs(x))) + np.maximum(x, 0)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _switch(condition: Array, yes: Array, no: Array) -> Array:
    held = np.count_nonzero(condition)
    if held == np.size(condition):
        return yes
    return np.where(condition, yes, no) if held else no


def _power(base: Array, exponent: Array) -> Array:
    if np.size(exponent) > 1:
        return np.power(base, exponent)
    power = np.asarray(exponent).item()
    if power in (-4, -3, -2, 3, 4):
        product = reduce(np.multiply, [base] * int(abs(power)))
        return product if power > 0 else 1 / product
    return np.asarray(base) ** power


_OWN: dict[str, Any] = {
    "Add": lambda *arrays: reduce(np.add, arrays),
    "Mul": lambda *arrays: reduce(np.multiply, arrays),
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Switch": _switch,
    "Pow": _power,
    "Clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "Reciprocal": lambda x: 1 / x,
    "Second": lambda _, x: x,
    "Identity": lambda x: x,
    "Cast": lambda x: x,
}


def numpy_function(scalar_op: Any) -> Callable[..., Array] | None:
    """None if there is none. Its result may still have to be broadcast, and given its type."""
    name = type(scalar_op).__name__
    if name in _OWN:
        return _OWN[name]
    specification = getattr(scalar_op, "nfunc_spec", None)
    if specification is None or specification[2] != 1:
        return None
    module, _, function = specification[0].rpartition(".")
    return getattr(import_module(module or "numpy"), function, None)


def cost(scalar_op: Any, inputs: list[Any]) -> float:
    """The time for one number, in additions."""
    name = type(scalar_op).__name__
    if name in _ARITHMETIC or (name == "Pow" and getattr(inputs[1], "size", 0) == 1):
        return max(1, len(inputs) - 1)
    return TRANSCENDENTAL if name in _ELEMENTARY else SPECIAL
