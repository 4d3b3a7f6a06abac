"""A model's density and targets on many points at once, as far as its graph can be followed."""

from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from arviz_cv.conditional.integrals import Joint, linked
from arviz_cv.model.absent import keeping
from arviz_cv.model.batched.graphs import can_be_targets
from arviz_cv.model.batched.joint import BatchedJoint, BatchedQuantities
from arviz_cv.model.batched.prepared import batched_joint, batched_targets
from arviz_cv.model.compiled_joint import CompiledJoint
from arviz_cv.model.internals import CANNOT_FOLLOW
from arviz_cv.model.variables import split_point
from arviz_cv.sample.precision import is_residue
from arviz_cv.sample.sample import Array, parts
from arviz_cv.sources.model import Evaluation
from arviz_cv.store.importance_groups import Entries
from arviz_cv.store.layout import Layout
from arviz_cv.store.matching import compared_draws, equal_columns, located, signature
from arviz_cv.threads import quietly

MOST_DERIVED = 20_000
"""The entries of deterministics that are targets, the smallest variables first."""
BATCHES = 32


class ModelTargets(NamedTuple):
    """The model's variables, and what the draws tell of each entry."""

    model: pm.Model
    """The continuous part of the one that was sampled."""
    quantities: BatchedQuantities
    derived: list[Any]
    """The deterministics among them."""
    entries: Entries
    """The posterior's own."""
    variances: Array
    times: Array
    """Their correlation times."""

    def columns(self, layout: Layout) -> Array:
        """The target that each entry of some of the posterior's variables is, or -1."""
        own = located(layout, self.entries.layout.data)
        return np.where(own >= 0, self.entries.targets[own], -1)


def _first_point(at: Evaluation) -> list[Array]:
    return list(split_point(at.points.x[0], at.points.shapes).values())


def joint_of(at: Evaluation, pointwise: bool = False) -> BatchedJoint | None:
    """It is trusted only if it gives the compiled density and gradient at some draws."""
    try:
        with quietly():
            joint = batched_joint(at.compiled.model, at.compiled(), _first_point(at), pointwise)
            some = at.points.x[:: -(-len(at.points.x) // 16)]
            ours = joint(some.T)
            theirs = at.target.where_it_works(some)
    except CANNOT_FOLLOW:
        return None
    same_slopes = (abs(ours[1].T - theirs[1]) <= 1e-6 * np.abs(theirs[1]).max(0)).all()
    return joint if same_slopes and np.allclose(ours[0], theirs[0], 1e-10, 1e-6) else None


def any_joint(at: Evaluation) -> Joint:
    """The batched one, or else PyMC's compiled function."""
    return joint_of(at) or CompiledJoint(at.target, at.points.x, at.score)


def targets_of(
    at: Evaluation, posterior: xr.Dataset, names: Collection[Hashable] | None = None
) -> ModelTargets | None:
    """The continuous free variables, and the deterministics that the posterior holds.

    With ``names``, only those among them.
    """
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    sampled = at.compiled.model
    if at.discrete:
        sampled = keeping(sampled, [rv for rv in sampled.free_RVs if rv.name not in at.discrete])
    x = at.points.x.T
    derived = []
    room = MOST_DERIVED
    stored = [
        v for v in at.model.deterministics if v.name in (posterior if names is None else names)
    ]
    for variable in sorted(can_be_targets(sampled, stored), key=lambda v: posterior[v.name].size):
        room -= posterior[variable.name].size // (chains * length)
        if room >= 0:
            derived.append(variable)
    made = partial(batched_targets, sampled, at.compiled(), _first_point(at), shifts=at.shifts)
    quantities = _if_possible(made, derived)
    if quantities is None:  # a deterministic that cannot be followed is left to the draws, alone
        derived = [each for each in derived if _if_possible(made, [each])]
        quantities = _if_possible(made, derived)
    if quantities is None:
        return None
    chain, draw = compared_draws(chains, x.shape[1] // chains)
    seen = linked(quantities, quantities(x[:, chain * (x.shape[1] // chains) + draw]))
    means, variances, times = moments_at(quantities, x, seen.mean(1))
    variances[is_residue(seen.T)] = 0
    quantities.centre = np.nan_to_num(means)

    # The trace's values are compared with the model's, as its labels may be in another order.
    free = [rv.name for rv in sampled.free_RVs]
    layout = Layout(posterior[[n for n in (*free, *(v.name for v in derived)) if n in posterior]])
    theirs = signature(layout.flat()[at.seen])
    sds = variances**0.5
    targets = equal_columns(np.r_[seen.T, [means, sds]], theirs, sds, layout.epsilon)
    others = [str(name) for name in posterior.data_vars if name not in layout.data]
    entries = Entries(layout, targets, theirs[-2:], at.seen[1].step, free, others)
    return ModelTargets(sampled, quantities, derived, entries, variances, times)


def _if_possible(
    made: Callable[[list[Any]], BatchedQuantities], derived: list[Any]
) -> BatchedQuantities | None:
    try:
        with quietly():
            return made(derived)
    except CANNOT_FOLLOW:
        return None


def moments_at(quantities: BatchedQuantities, x: Array, near: Array) -> tuple[Array, Array, Array]:
    """The targets' means, variances and, by batch means, correlation times over the draws.

    A variance is 0 if there is nothing to measure.
    """
    batches = np.array_split(x, BATCHES, axis=1)
    sums = np.zeros((BATCHES, len(near)))
    squares = np.zeros(len(near))
    for total, batch in zip(sums, batches, strict=True):
        for some in parts(batch.shape[1], max(len(near), len(x)) // 4 + 1):
            gaps = linked(quantities, quantities(batch[:, some])) - near[:, None]
            total += gaps.sum(1)
            squares += np.einsum("tp,tp->t", gaps, gaps)
    shift = sums.sum(0) / x.shape[1]
    variances = squares / x.shape[1] - shift**2
    times = (
        (sums - np.outer([b.shape[1] for b in batches], shift)).var(0)
        * BATCHES
        / x.shape[1]
        / variances
    )
    varies = np.isfinite(variances) & (variances > 1e-26 * near**2)
    return near + shift, np.where(varies, variances, 0), np.where(varies, np.fmax(times, 1), 1)
