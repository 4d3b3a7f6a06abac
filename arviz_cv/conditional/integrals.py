"""What the conditionals ask of a model, and what they give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from arviz_cv.sample.sample import Array


class Joint(Protocol):
    """The log density at points (coordinate, ...). It is NaN or -inf where it fails."""

    cost: float
    """Of a gradient at one point, in additions."""
    term_pattern: Any
    """Sparse (term, coordinate): where the graph lets a term depend."""

    @property
    def hessian_pattern(self) -> Any:
        """Sparse (coordinate, coordinate): where a second derivative can be other than 0."""

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""

    def gradient(self, x: Array) -> Array:
        """The gradient alone."""

    def along(self, coordinates: Array) -> "Joint":
        """The same, but quicker, as its gradient may be zero along any other coordinates."""

    def values(self, x: Array) -> Array:
        """The terms (term, ...), which add up to the log density."""

    def terms(self, x: Array) -> tuple[Array, Array]:
        """Those, and the gradient."""

    def by_terms(self, x: Array, weigh: Callable[[Array], Array]) -> Array:
        """The gradient of Σ weight × term. ``weigh`` gets the terms, and returns the weights."""

    def checked(self, x: Array) -> Array:
        """The log density by the function that the sampler uses, with all the model's checks."""


class Link(NamedTuple):
    """Some targets that are a fixed function h of their η, as exp(η) is."""

    targets: slice
    function: Callable[[Array], Array]


class Quantities(Protocol):
    """The targets f = h(η), where η is any function of the coordinates and h is mostly none."""

    cost: float
    pattern: Any
    """Sparse (target, coordinate): where the graph lets a target depend."""
    links: list[Link]
    free: int
    """So many of the first targets are the model's free variables."""
    jumps: Array
    """(η or f, target): which may not be continuous, as a rank is not."""
    centre: Array
    """A value near the mean of each target, about which its moments are taken."""

    def __call__(self, x: Array) -> Array:
        """η at points (coordinate, point)."""


def linked(quantities: Quantities, eta: Array) -> Array:
    """f = h(η)."""
    values = eta.copy() if quantities.links else eta
    for link in quantities.links:
        values[link.targets] = link.function(eta[link.targets])
    return values


class Slices(NamedTuple):
    """η at one z for each t, beside its stand-in level + sd × y, where y is about standard normal.

    Each is (target, point). The chance of any η ≤ c given t follows from them (`chances`).
    """

    eta: Array
    level: Array
    sd: Array
    y: Array
    departure: Array
    """y plus the score along y. It is 0 if y is standard normal."""


MOST_CALIBRATED = 100
"""Latent variables. The control variates of more need more points than are ever kept."""


class Whole(NamedTuple):
    """One or two draws of z at each t, which make whole points. Arrays end in (copy, point)."""

    values: Array
    """Of the targets."""
    shares: Array
    """The weight of each over the mean weight at that t."""
    variates: Array
    """With z = m + R w and u the score in w: u and w ⊙ u + 1, whose means given t are zero."""

    @classmethod
    def of(cls, values: Array, shares: Array, w: Array, u: Array) -> "Whole":
        """From w and u as (coordinate, copy, point)."""
        return cls(values, shares, np.r_[u, w * u + 1] if len(u) <= MOST_CALIBRATED else u[:0])


class Drawn(NamedTuple):
    """Several whole points at each t. Arrays end in (copy, point)."""

    x: Array
    logs: Array
    """Of an unbiased estimate of π(t), by which each is weighed. NaN where the model failed."""
    score: Array
    w: Array
    u: Array
    """As in `Whole`."""


class Integrals(NamedTuple):
    """Unbiased estimates at each t: of π(t), and of π(t) times each expectation given t."""

    log_mass: Array
    """log π(t). It is NaN where the model failed."""
    score: Array
    """(hyperparameter, point): the marginal score, ∇ log π(t)."""
    first: Array
    """(target, point): E[f - centre | t]."""
    second: Array
    """E[(f - centre)² | t]."""
    slices: Slices
    """At the first of the whole points."""
    whole: Whole

    @property
    def sound(self) -> Array:
        """Where the model did not fail."""
        return np.isfinite(self.log_mass) & np.isfinite(self.score).all(0)

    def some(self, chosen: Array) -> "Integrals":
        """At some of the points."""
        return _mapped(lambda array: array[..., chosen], self)

    @classmethod
    def joined(cls, parts: Sequence["Integrals"]) -> "Integrals":
        """End to end."""
        return _mapped(lambda *each: np.concatenate(each, axis=-1), *parts)


def _mapped(function: Callable[..., Array], *records: Any) -> Any:
    """On each array of some records of one kind."""
    if not isinstance(records[0], tuple):
        return function(*records)
    return type(records[0])(*(_mapped(function, *each) for each in zip(*records, strict=True)))


class Conditional(Protocol):
    """A way to integrate z out given t, and to draw it with weights."""

    name: ClassVar[str]
    """It is stored. It is empty where nothing is integrated out."""
    copies: ClassVar[int]
    """The whole points that one set of uniform numbers makes."""

    @property
    def uniforms(self) -> int:
        """The size of such a set."""

    @property
    def hypers(self) -> Array:
        """The coordinates t."""

    @property
    def drawing_cost(self) -> float:
        """Of what `drawn` does once for each t, in additions."""

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """A whole point for each of the uniforms (number, pair, point), then for 1 less those."""

    @property
    def complete(self) -> bool:
        """Whether it reaches the tails of z whatever their shape."""

    @property
    def cost(self) -> float:
        """At one t, in additions."""

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone. With draws ``through``, their own z takes the place of a random one."""

    def __call__(
        self,
        t: Array,
        rng: np.random.Generator,
        through: Array | None = None,
        uniforms: Array | None = None,
    ) -> Integrals:
        """All the integrals. The whole points are a function of t and the ``uniforms``."""


def verified(joint: Joint, x: Array, log_density: Array) -> Array:
    """Where the sampler's own function agrees, after a change in the last digits of x.

    It does not beyond a check of the model's, or where rounding has taken over, as it does in a
    difference of huge log gamma functions.
    """
    nudge = 1 + 1e-13 * np.cos(np.arange(len(x)))[:, None]
    return np.abs(joint.checked(x * nudge) - log_density) < 1e-2


@dataclass(frozen=True)
class AllCoordinates:
    """The conditional for a model so small that nothing need be integrated out."""

    joint: Joint
    quantities: Quantities
    hypers: Array
    name: ClassVar[str] = ""
    complete: ClassVar[bool] = True
    copies: ClassVar[int] = 1
    uniforms: ClassVar[int] = 0

    @property
    def cost(self) -> float:
        """At one t, in additions."""
        return 2 * self.joint.cost + self.quantities.cost

    @property
    def drawing_cost(self) -> float:
        """Likewise, of what `drawn` does once for each t."""
        return self.joint.cost

    @property
    def width(self) -> int:
        """About the most numbers that an array holds for one t."""
        return max(len(self.hypers), len(self.quantities.centre))

    def log_mass(self, t: Array, rng: np.random.Generator, through: Array | None = None) -> Array:
        """log π(t) alone."""
        return self(t, rng).log_mass

    def drawn(self, t: Array, uniforms: Array, rng: np.random.Generator) -> Drawn:
        """The points themselves, once each."""
        values, score = self.joint(t)
        logs = np.where(verified(self.joint, t, values), values, np.nan)
        return Drawn(t[:, None], logs[None], score[:, None], t[:0, None], t[:0, None])

    def __call__(
        self,
        t: Array,
        rng: np.random.Generator,
        through: Array | None = None,
        uniforms: Array | None = None,
    ) -> Integrals:
        """The values at t."""
        _, (log_mass,), score, *_ = self.drawn(t, t[:0], rng)
        eta = self.quantities(t)
        own = linked(self.quantities, eta)
        first = own - self.quantities.centre[:, None]
        none = 0 * eta
        whole = Whole(own[:, None], np.ones((1, len(log_mass))), none[:0, None])
        return Integrals(
            log_mass, score[:, 0], first, first**2, Slices(eta, eta, none, none, none), whole
        )


def of_hypers_alone(quantities: Quantities, hypers: Array) -> Array:
    """Which targets depend on no other coordinate."""
    others = np.setdiff1d(np.arange(quantities.pattern.shape[1]), hypers)
    return np.diff(quantities.pattern[:, others].indptr) == 0
