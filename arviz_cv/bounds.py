"""Finite-sample bounds on S, the sum of g(X) - π(g) over n steps of a Markov chain.

These are Theorems 1 to 5 of Samsonov's thesis, from Durmus, Moulines, Naumov and Samsonov
(2024), "Probability and moment inequalities for additive functionals of geometrically ergodic
Markov chains". They hold for every n, but need constants that only an analysis of the chain can
give, and they are far wider than the errors in `arviz_cv.summary`.
"""

from dataclasses import dataclass
from math import exp, factorial, inf, log

import numpy as np
import scipy

from arviz_cv.errors import ControlVariateError, require_between, require_count

__all__ = ["Ergodicity", "bernstein", "half_width", "rosenthal"]

MOST_Q = 49
"""Beyond it, the square of (2q)! overflows."""


@dataclass(frozen=True)
class Ergodicity:
    """How fast a chain forgets its start, for a drift function V ≥ e.

    Parameters
    ----------
    rate, constant : float
        ρ and c in ‖ξPⁿ - π‖_V ≤ c (ξ(V) + π(V)) ρⁿ.
    mean_v : float
        π(V).
    wasserstein : bool
        Whether ``rate`` and ``constant`` are instead those of the bound in the weighted
        Wasserstein semi-metric. Norms of g are then weighted Lipschitz norms.
    h1, h2 : float, optional
        For a Wasserstein tail bound away from stationarity: the two factors of Theorem 12 in
        the paper.
    """

    rate: float
    constant: float
    mean_v: float
    wasserstein: bool = False
    h1: float | None = None
    h2: float | None = None

    def __post_init__(self) -> None:
        require_between("rate", self.rate, 0, 1)
        require_between("constant", self.constant)
        require_between("mean_v", self.mean_v, np.e - 1e-9)

    @property
    def _scale(self) -> float:
        return self.constant * (4 * self.mean_v**0.5 if self.wasserstein else 2 * self.mean_v)


def _check(n: int, variance: float, norm: float, start_v: float | None) -> None:
    require_count("n", n)
    require_between("variance", variance)
    require_between("norm", norm)
    if start_v is not None:
        require_between("start_v", start_v, np.e - 1e-9)


def rosenthal(
    n: int, q: int, chain: Ergodicity, *, variance: float, norm: float, start_v: float | None = None
) -> float:
    """An upper bound on E[S^(2q)].

    Parameters
    ----------
    n : int
        The number of steps.
    q : int
        Half the order of the moment, at most 49.
    chain : Ergodicity
        The chain's constants.
    variance : float
        Var(S) at stationarity: about n times the spectral variance.
    norm : float
        The largest value of abs(g - π(g)) / V^(1/2q).
    start_v : float, optional
        ξ(V), for a chain that starts from ξ. By default it starts from π.

    Examples
    --------
    >>> chain = azcv.bounds.Ergodicity(rate=0.5, constant=1.0, mean_v=3.0)
    >>> azcv.bounds.rosenthal(100, 1, chain, variance=300.0, norm=1.0)
    300.0
    """
    _check(n, variance, norm, start_v)
    require_count("q", q, most=MOST_Q)
    decay = -log(chain.rate)
    bound = factorial(2 * q) / (factorial(q) * 2**q) * variance**q
    bound += (chain._scale * norm) ** (2 * q) * sum(
        _partitions(u, q) * float(n) ** u / (chain.rate ** (u / 2) * decay ** (2 * q - u))
        for u in range(1, q)
    )
    if start_v is None:
        return bound
    if chain.wasserstein:
        raise ControlVariateError(
            "The Wasserstein moment bound is for a start from π. Drop start_v."
        )
    start = chain.constant * (start_v + chain.mean_v) * (norm * q / decay) ** (2 * q) / chain.rate
    return 2 ** (2 * q - 1) * bound + 2 ** (6 * q - 1) * start


def _partitions(u: int, q: int) -> float:
    """B₀(u, q), whose sum over k₁ + ... + kᵤ = 2q is a coefficient of a u-th power."""
    terms = [0.0, 0.0, *(float(factorial(k)) ** 2 for k in range(2, 2 * q + 1))]
    power = np.ones(1)
    for _ in range(u):
        power = np.convolve(power, terms)[: 2 * q + 1]
    return factorial(2 * q) / factorial(u) * float(power[2 * q])


def bernstein(
    n: int,
    t: float,
    chain: Ergodicity,
    *,
    variance: float,
    norm: float,
    growth: float = 0.0,
    start_v: float | None = None,
) -> float:
    """An upper bound on the chance that abs(S) is at least ``t``.

    Parameters
    ----------
    n, chain, variance, start_v
        As for `rosenthal`.
    t : float
        The size of the sum.
    norm : float
        The largest value of abs(g - π(g)) / (log V)^γ.
    growth : float
        γ. It is 0 for a bounded g.

    Examples
    --------
    >>> chain = azcv.bounds.Ergodicity(rate=0.5, constant=1.0, mean_v=3.0)
    >>> azcv.bounds.bernstein(10**15, 1e9, chain, variance=3e15, norm=1.0) < 0.05
    True
    """
    _check(n, variance, norm, start_v)
    for name, value in (("t", t), ("growth", growth)):
        if value != 0:
            require_between(name, value)
    if start_v is not None:
        share = t / (2 if chain.wasserstein else 4)
        settled = bernstein(n, share, chain, variance=variance, norm=norm, growth=growth)
        return min(1.0, settled + _from_start(t / norm, chain, growth, start_v))
    decay = -log(chain.rate)
    size = chain._scale * norm
    if chain.wasserstein:
        size *= (2 * growth) ** (2 * growth)
    spread = n * size**2 / (chain.rate**0.5 * decay)
    factor = 2 if chain.wasserstein else 2 ** (1 + 3 * growth) * growth ** (3 * growth)
    j = max(spread / variance, 1) * factor * size / decay
    power = 1 / (growth + 3)
    return min(1.0, 2 * exp(-(t**2) / 2 / (variance + j**power * t ** (2 - power))))


def _from_start(t: float, chain: Ergodicity, growth: float, start_v: float) -> float:
    """What a start away from π adds, for t in units of the norm."""
    power = 1 / (1 + growth)
    decay = -log(chain.rate)
    steep = (1 + growth) / growth if growth else inf
    size = max(t**power, 1e-300)
    if not chain.wasserstein:
        first = exp(-decay * size / (4 ** (1 + power) * power)) / chain.rate**0.5
        second = exp(-steep * size / 2 ** (1 + 2 * power)) / (1 - chain.rate)
        return (first + second) * chain.constant * (start_v + chain.mean_v)
    if chain.h1 is None or chain.h2 is None:
        raise ControlVariateError(
            "This bound needs the factors h1 and h2. Give them to Ergodicity."
        )
    weight = chain.constant * (chain.mean_v**0.5 + start_v**0.5)  # π(√V) ≤ √π(V)
    v = 1 / max(1, 2 * growth)
    first = exp(-decay * size / (2 ** (3 + power) * power)) * weight**0.5 * chain.h1
    return first + exp(-steep * v * size / 2 ** (5 + power)) * weight**v * chain.h2


def half_width(
    n: int,
    prob: float,
    chain: Ergodicity,
    *,
    variance: float,
    norm: float,
    growth: float = 0.0,
    start_v: float | None = None,
    q: int | None = None,
) -> float:
    """A distance within which the mean of n draws lies of π(g), with chance at least ``prob``.

    It inverts `bernstein`, or with ``q`` applies Markov's inequality to `rosenthal`. The other
    arguments are theirs.

    Examples
    --------
    >>> chain = azcv.bounds.Ergodicity(rate=0.5, constant=1.0, mean_v=3.0)
    >>> round(azcv.bounds.half_width(10_000, 0.95, chain, variance=3e4, norm=1.0, q=1), 4)
    0.0775
    """
    require_between("prob", prob, 0, 1)
    if q is not None:
        moment = rosenthal(n, q, chain, variance=variance, norm=norm, start_v=start_v)
        return float((moment / (1 - prob)) ** (1 / (2 * q)) / n)

    def excess(log_t: float) -> float:
        settings = {"variance": variance, "norm": norm, "growth": growth}
        return bernstein(n, exp(log_t), chain, start_v=start_v, **settings) - (1 - prob)

    return exp(scipy.optimize.brentq(excess, -300, 300)) / n
