"""The user's choices of method, basis and lag window."""

import json
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from arviz_cv.errors import ControlVariateError, require_choice, require_count
from arviz_cv.plan.methods import METHODS, Method
from arviz_cv.stein.bases.combined import SteinAndMartingale
from arviz_cv.stein.bases.custom import Basis, UserFamily
from arviz_cv.stein.bases.diffusion import Generator
from arviz_cv.stein.bases.family import Family
from arviz_cv.stein.bases.kernel import Kernel
from arviz_cv.stein.bases.lags import Lags
from arviz_cv.stein.bases.martingale import Poisson
from arviz_cv.stein.bases.polynomial import Polynomial
from arviz_cv.stein.bases.rbf import RBF
from arviz_cv.stein.bases.threshold import Thresholds
from arviz_cv.stein.pilot import Pilot
from arviz_cv.stein.variance.windows import automatic_bandwidths


@dataclass(frozen=True)
class Martingale:
    """Settings for ``method="martingale"``, passed as ``basis``.

    Parameters
    ----------
    order : int, optional
        The degree of the polynomials in the state. By default the Poisson scheme chooses it on
        held-out draws, and the published schemes take 2. At most 40, as is ``degree``.
    scheme : {"poisson", "lags", "coefficients"}, optional
        ``"poisson"`` fits the chain's Poisson equation directly. ``"lags"`` is the martingale
        decomposition control variate (MAD-CV) as published: it regresses each Q_r and integrates
        in closed form. ``"coefficients"`` regresses the Hermite coefficients themselves. The
        default is ``"lags"`` if ``truncation`` is given, and otherwise ``"poisson"``.
    degree : int, optional
        K, the highest total degree in the noise. The default is ``order``, which keeps all.
    truncation : int, optional
        n₀, the number of lags. By default it is chosen on held-out draws. It is held to
        the length of a chain.

    Examples
    --------
    >>> Martingale(order=2, degree=2, truncation=20).scheme
    'lags'
    """

    order: int | None = None
    scheme: str | None = None
    degree: int | None = None
    truncation: int | None = None

    def __post_init__(self) -> None:
        for name in ("order", "degree", "truncation"):
            if getattr(self, name) is not None:
                require_count(f"The martingale's {name}", getattr(self, name))
        if self.scheme is None:
            object.__setattr__(self, "scheme", "lags" if self.truncation else "poisson")
        require_choice("scheme", self.scheme, ["poisson", "lags", "coefficients"])
        if self.scheme == "poisson" and self.truncation:
            raise ControlVariateError(
                'The Poisson scheme has no truncation. Leave it out, or use scheme="lags".'
            )


Seed: TypeAlias = int | np.random.Generator | None
AnyBasis: TypeAlias = Polynomial | RBF | Kernel | Martingale | Basis
_STEIN = (Polynomial, RBF, Kernel, Basis)
_BASES: dict[str, tuple[type[AnyBasis], ...]] = {
    "esvm": _STEIN,
    "evm": _STEIN,
    "martingale": (Polynomial, Martingale),
    "combined": (Polynomial,),
    "diffusion": (Polynomial,),
}
_BUILT_IN = {kind.__name__: kind for kind in (Polynomial, RBF, Kernel, Martingale)}


@dataclass(frozen=True)
class Options:
    """Checked choices. ``basis`` is None for "auto"."""

    method: str = "esvm"
    basis: AnyBasis | None = None
    window: str = "auto"
    bandwidth: int | str = "auto"
    seed: int = 0
    importance_points: int | None = None
    """None for "auto"."""

    @property
    def plan(self) -> Method:
        """A basis that the user chose replaces the method's tiers."""
        method = METHODS[self.method]
        if self.basis is None:
            return method
        return method._replace(tiers=[_families(self.method, self.basis)], automatic=False)

    def bandwidths(self, pilot: Pilot) -> tuple[int, ...]:
        """Those to fit with."""
        bandwidth = self.plan.bandwidth or self.bandwidth
        if isinstance(bandwidth, str):
            return automatic_bandwidths(pilot.correlation_time, pilot.chain_length)
        return (bandwidth,)

    def to_json(self) -> str:
        """The settings as text. A basis of the user's own is only named."""
        kind = "auto" if self.basis is None else type(self.basis).__name__
        settings = vars(self.basis) if type(self.basis) in _BUILT_IN.values() else None
        record = vars(self) | {"basis": kind, "basis_settings": settings}
        return json.dumps(record, default=lambda number: number.item())

    @classmethod
    def from_json(cls, text: str) -> "Options":
        """Stored settings, with "auto" in place of a basis of the user's own."""
        record = json.loads(text)
        kind = record.pop("basis")
        settings = record.pop("basis_settings")
        return cls(basis=None if settings is None else _BUILT_IN[kind](**settings), **record)


def _families(method: str, basis: AnyBasis) -> list[Family]:
    if isinstance(basis, Martingale):
        if basis.scheme == "poisson":
            return [Poisson(basis.order, basis.degree, checked=False)]
        order = basis.order or 2
        return [
            Lags(order, basis.degree or order, basis.truncation, basis.scheme == "coefficients")
        ]
    if method in ("esvm", "evm"):
        return [UserFamily(basis), Thresholds()]
    assert isinstance(basis, Polynomial)
    if method == "martingale":
        return [Poisson(basis.order, checked=False)]
    return [
        SteinAndMartingale(basis.order) if method == "combined" else Generator(basis.order),
        Thresholds(),
    ]


LIMITS = {"order": 40, "degree": 40, "centres": 10**6, "truncation": 10**6}
"""Of a basis. Hermite polynomials of a higher degree have lost their digits. Centres and lags are
also held to what the draws allow."""


def within_limits(basis: AnyBasis) -> AnyBasis:
    """The same. It is refused if any of its sizes is beyond the `LIMITS`."""
    for name, most in LIMITS.items() if isinstance(basis, tuple(_BUILT_IN.values())) else ():
        require_count(f"The basis's {name}", getattr(basis, name, None) or 0, 0, most)
    return basis


def parse_basis(method: str, basis: Any) -> AnyBasis | None:
    """The basis object that an argument stands for, if it suits the method."""
    require_choice("method", method, _BASES)
    if isinstance(basis, str) and basis == "auto":
        return None
    if isinstance(basis, Integral):
        return within_limits(Polynomial(basis if isinstance(basis, bool) else int(basis)))
    if isinstance(basis, type) or not isinstance(basis, _BASES[method]):
        kinds = ", ".join(kind.__name__ + "(...)" for kind in _BASES[method])
        raise ControlVariateError(
            f"Unknown basis {basis!r} for method={method!r}. "
            f'Use "auto", a polynomial order, or one of {kinds}.'.replace(
                "Basis(...)", "or an object with a columns(position, gradient) method"
            )
        )
    return within_limits(basis)


def seed_from(random_seed: Seed) -> int:
    """A whole number from a seed or a generator. None gives the same result on every call."""
    try:
        return 0 if random_seed is None else int(np.random.default_rng(random_seed).integers(2**31))
    except (TypeError, ValueError) as error:
        raise ControlVariateError(
            f"random_seed is {random_seed!r}. Pass a whole number from 0, or a NumPy Generator."
        ) from error


IMPORTANCE_POINTS = (512, 2**18)
"""Fewer leave a Sobol set under 32 points. More take gigabytes on ordinary models."""


def parse_points(points: Any) -> int | None:
    """The number that ``importance_points`` stands for, or None for "auto"."""
    if isinstance(points, str) and points == "auto":
        return None
    least, most = IMPORTANCE_POINTS
    whole = isinstance(points, Integral) and not isinstance(points, bool)
    if not (whole and (points == 0 or least <= points <= most)):
        raise ControlVariateError(
            f'importance_points is {points!r}. Pass "auto", 0 for none, or a whole number from '
            f"{least} to {most:,}."
        )
    return int(points)
