"""Whether each term of a model's density integrates to 1 over the region that is integrated.

PyMC's own distributions do under their default transforms, but for the few that are named here; a
test goes through all of them. Any other transform is probed, to see that it is one to one and
reaches wherever the density is positive. A density that the user wrote is integrated numerically.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import scipy
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from arviz_cv.model.internals import (
    default_transform,
    has_own_logp,
    has_wrong_lkj_constant,
    in_plain_tensors,
)
from arviz_cv.model.variables import Interpreted
from arviz_cv.sample.sample import Array
from arviz_cv.threads import LIBRARIES, quietly

Doubt = Enum("Doubt", "IMPROPER LKJ NARROWED UNNORMALISED UNKNOWN")
"""A term is NARROWED if a transform cuts an unknown share off a density that integrates to 1."""
Point = Mapping[str, Array]

TOLERANCE = 1e-6
"""Of a log integral. It is below the least error that is reported, and above the quadrature's."""
_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_WITH_ATOMS = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}
"""As priors, these put mass on single points, which an integral over the line does not see."""


class Term(NamedTuple):
    """What is known of one variable's term."""

    log_integral: float = 0.0
    """A constant that is known, and is taken out of the evidence."""
    doubt: Doubt | None = None
    own: Array | None = None
    """If the user wrote the density, the log integral of each entry's."""


def is_random(model: pm.Model, rv: Any) -> bool:
    """Whether a variable's log density is itself a random number, as a Simulator's is."""
    return any("SimulatorRV" in _kinds(op) for op in _own_ops(model, rv))


def examine(model: pm.Model, rv: Any, points: Sequence[Point]) -> Term:
    """For a free or observed variable, at some draws of all the value variables."""
    ops = _own_ops(model, rv)
    free = rv in model.free_RVs
    kinds = {kind for op in ops for kind in _kinds(op)}
    if kinds & _IMPROPER:
        return Term(doubt=Doubt.IMPROPER)
    if has_wrong_lkj_constant(rv):
        return Term(doubt=Doubt.LKJ)
    if "MinibatchRandomVariable" in kinds or (free and kinds & _WITH_ATOMS):
        return Term(doubt=Doubt.UNNORMALISED)
    try:
        with LIBRARIES, quietly(), np.errstate(all="ignore"):
            if any(has_own_logp(op) for op in ops):
                return _by_quadrature(model, rv, points)
            known = _car(model, rv, points[0]) if "CARRV" in kinds else Term()
            if "_LKJCholeskyCovRV" in kinds and not _has_positive_sds(model, rv, points[0]):
                return Term(doubt=Doubt.UNNORMALISED)
            region = _region(model, rv, points[0]) if free else Term()
    except Exception:  # the check could not run, and says so
        return Term(doubt=Doubt.UNKNOWN)
    return Term(known.log_integral + region.log_integral, known.doubt or region.doubt)


def _kinds(op: Any) -> set[str]:
    return {kind.__name__ for kind in type(op).__mro__}


def _own_ops(model: pm.Model, rv: Any) -> list[Any]:
    """The operations that make up a variable's law, with those of any components."""
    others = [other for other in model.basic_RVs if other is not rv]
    ops = [v.owner.op for v in ancestors([rv], others) if v.owner and v not in others]
    for op in ops:  # it grows on the way
        if hasattr(op, "core_op"):
            ops.append(op.core_op)
        if isinstance(op, RNGConsumerOp) and hasattr(op, "inner_outputs"):
            ops += [v.owner.op for v in ancestors(op.inner_outputs) if v.owner]
    return ops


def _function(
    model: pm.Model, point: Point, inputs: Sequence[Any], output: Any
) -> Callable[..., Array]:
    """An expression in some new inputs, with the model's variables as they are at a point."""
    every = [*inputs, *model.value_vars]
    function = Interpreted(*in_plain_tensors(every, model.replace_rvs_by_values([output])))
    held = [point[value.name] for value in model.value_vars]

    def call(*arrays: Array) -> Array:
        given = [np.asarray(a, v.dtype) for a, v in zip(arrays, inputs, strict=True)]
        return np.asarray(function(*given, *held)[0], dtype=float)

    return call


def _car(model: pm.Model, rv: Any, point: Point) -> Term:
    """PyMC leaves out (Σ log degree - n log 2π) / 2."""
    if "CARRV" not in _kinds(rv.owner.op) or rv.ndim > 1:
        return Term(doubt=Doubt.UNNORMALISED)
    adjacency = rv.owner.op.dist_params(rv.owner)[1]
    degrees = _function(model, point, [], adjacency.sum(-1))()
    return Term(float(np.log(2 * np.pi / degrees).sum() / 2))


def _has_positive_sds(model: pm.Model, rv: Any, point: Point) -> bool:
    sds = rv.owner.inputs[-1]
    value = sds.type()
    logp = _function(model, point, [value], pm.logp(sds, value))
    return bool(
        (
            logp(np.full(_function(model, point, [], sds.shape)().astype(int), -1e-9)) == -np.inf
        ).all()
    )


def _region(model: pm.Model, rv: Any, point: Point) -> Term:
    """Whether the transform maps the whole space one to one onto where the density is positive."""
    transform = model.rvs_to_transforms[rv]
    value = model.rvs_to_values[rv]
    if transform is None:
        return Term()
    u = value.type()
    x = rv.type()
    parameters = rv.owner.inputs
    image = transform.backward(u, *parameters)
    default = default_transform(rv)
    if default is not None and equal_computations([image], [default.backward(u, *parameters)]):
        return Term()
    backward = _function(model, point, [u], image)
    forward = _function(model, point, [x], transform.forward(x, *parameters))
    logp = _function(model, point, [x], pm.logp(rv, x))
    here = point[value.name]
    trials = here + np.random.default_rng(0).normal(0, 2, (8, *here.shape))
    if not all(np.allclose(forward(backward(trial)), trial, 1e-5, 1e-5) for trial in trials):
        return Term(doubt=Doubt.UNKNOWN)
    if not type(transform).__module__.startswith("pymc."):
        stated = _function(model, point, [u], transform.log_jac_det(u, *parameters))(here)
        slopes = (backward(here + 1e-5) - backward(here - 1e-5)) / 2e-5
        if stated.shape != here.shape or not np.allclose(stated, np.log(np.abs(slopes)), 0, 1e-5):
            return Term(doubt=Doubt.UNKNOWN)

    ends = np.sort([backward(np.full(here.shape, far)) for far in (-700.0, 700.0)], axis=0)
    for probe in _probes(backward(here), ends):
        logs = logp(probe)
        reached = np.isclose(backward(forward(probe)), probe, 1e-10, 1e-12)
        entrywise = logs.shape == reached.shape == here.shape
        if (np.isfinite(logs) & ~(reached if entrywise else reached.all())).any():
            return _narrowed(model, rv, point, ends)
    return Term()


def _probes(x: Array, ends: Array) -> Iterator[Array]:
    """Places where a density may be positive: past the ends, far off, and in another order."""
    for end, side in zip(ends, (-1, 1), strict=True):
        beyond = end + side * 1e-9 * (1 + np.abs(end))
        yield np.where(np.abs(end) < 500, beyond, x)
    yield from (x + step for step in (-100, -1, 1, 100))
    yield -x
    if x.ndim:
        yield x[..., ::-1]


def _narrowed(model: pm.Model, rv: Any, point: Point, ends: Array) -> Term:
    """The prior's mass between the ends, if that is a constant."""
    alone = not set(ancestors(rv.owner.inputs)) & set(model.free_RVs)
    jacobian = model.rvs_to_transforms[rv].log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
    if not alone or jacobian.ndim != rv.ndim:  # one that ties entries together sums over them
        return Term(doubt=Doubt.NARROWED)
    x = rv.type()
    try:
        low, high = map(_function(model, point, [x], pm.math.exp(pm.logcdf(rv, x))), ends)
    except NotImplementedError:
        return Term(doubt=Doubt.NARROWED)
    mass = high - low
    return Term(float(np.log(mass).sum())) if (mass > 1e-6).all() else Term(doubt=Doubt.NARROWED)


def _by_quadrature(model: pm.Model, rv: Any, points: Sequence[Point]) -> Term:
    """All entries at once. A prior's constant has to be the same at each draw."""
    value = model.rvs_to_values[rv]
    transform = model.rvs_to_transforms.get(rv)
    free = rv in model.free_RVs
    u = value.type()
    logp = pm.logp(rv, u if transform is None else transform.backward(u, *rv.owner.inputs))
    if transform is not None:
        logp = logp + transform.log_jac_det(u, *rv.owner.inputs)
    found = []
    for point in points:
        density = _function(model, point, [u], logp)
        here = point[value.name] if free else _function(model, point, [], value)()
        if density(here).shape != here.shape:
            return Term(doubt=Doubt.UNKNOWN)
        found.append(np.log(_integrals(density, here, value.dtype.startswith("float"))))
    if (np.abs(found) < TOLERANCE).all():
        return Term(own=0 * found[0])
    if free and np.ptp(found, axis=0).max() < TOLERANCE:
        return Term(float(found[0].sum()), own=found[0])
    return Term(doubt=Doubt.UNNORMALISED if np.isfinite(found).all() else Doubt.UNKNOWN)


def _integrals(density: Callable[[Array], Array], here: Array, continuous: bool) -> Array:
    """NaN unless they converge. With x = here + 1e-6 sinh(s), one rule serves every scale."""

    def mass(x: Array) -> Array:
        return np.exp(np.nan_to_num(density(x), nan=-np.inf, neginf=-np.inf))

    if not continuous:
        total = mass(here)
        for step in range(1, 2000):
            more = mass(here + step) + mass(here - step)
            total = total + more
            if step > 10 and (more < 1e-12 * total).all():
                return total
        return np.nan * total

    def integrand(s: float) -> Array:
        return mass(here + 1e-6 * np.sinh(s)) * 1e-6 * np.cosh(s)

    total, error = scipy.integrate.quad_vec(
        integrand, -40, 40, 0, TOLERANCE / 20, "max", limit=150, points=np.arange(-20, 21, 4)
    )
    beyond = np.max(integrand(-40) + integrand(40))
    return total if error + beyond < TOLERANCE * np.min(total) else np.nan * total
