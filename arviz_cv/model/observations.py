"""What an observed variable's term says of the observations alone.

Where a row (o, m) of a multivariate law has the missing entries m, PyMC's term is p(o, m). Leaving
o out takes the factor p(o | m) from the posterior. If nothing else depends on m, it can be
integrated out, and the factor is p(o), which varies less. Both need a margin, which a normal and a
Student t have in closed form.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from arviz_cv.errors import ControlVariateError
from arviz_cv.model.expressions import evaluated
from arviz_cv.model.internals import Gaps, copies_of_a_row, elliptical, gaps_of
from arviz_cv.model.points import Positions
from arviz_cv.sample.sample import Array


class Observed(NamedTuple):
    """The units that one variable has: its entries, or the rows of a multivariate law."""

    name: str
    """As the user gave it."""
    present: Array | None
    """If it has gaps: all its units, with True for those of which anything was observed."""
    copies: float
    """How often the fit counts each unit."""


def observed(model: pm.Model, rv: Any, point: Positions) -> Observed:
    """``point`` is any one draw."""

    def value(expression: Any) -> Array:
        return evaluated(model, [expression], point)[0][0]

    gaps = gaps_of(model, rv)
    copies = copies_of_a_row(model, rv)
    if gaps is None:
        return Observed(rv.name, None, 1.0 if copies is None else float(value(copies)))
    if gaps.tied is not None and elliptical(gaps.tied) is None:
        raise ControlVariateError(
            f"Some rows of {gaps.whole.name} are only partly observed, and its distribution has no "
            "margin in closed form. Drop those rows, or choose another variable with var_name=."
        )
    within = tuple(range(-rv.owner.op.ndim_supp, 0))
    return Observed(gaps.whole.name, (value(gaps.seen) > 0).any(within), 1.0)


def split_terms(model: pm.Model) -> tuple[list[Any], list[Any]]:
    """The logs of the observations, for each observed variable; and all the rest of the density."""
    others = [*model.free_RVs, *model.potentials]
    logs = model.logp([*others, *model.observed_RVs], sum=False)
    rest = logs[: len(others)]
    scored = logs[len(others) :]
    for i, rv in enumerate(model.observed_RVs):
        gaps = gaps_of(model, rv)
        if gaps is None or gaps.tied is None or elliptical(gaps.tied) is None:
            continue
        users = [v for v in (*model.basic_RVs, *model.potentials) if v.owner is not rv.owner]
        used = gaps.missing in ancestors(users)
        (margin,) = model.replace_rvs_by_values([_margin(gaps, of_missing=used).ravel()])
        own, other = (scored[i] - margin, margin) if used else (margin, scored[i] - margin)
        scored[i] = own
        rest.append(other)
    return scored, rest


def _margin(gaps: Gaps, of_missing: bool) -> Any:
    """The log density of some entries of each row. The others get a unit scale and no offset."""
    parameters = elliptical(gaps.tied)
    assert parameters is not None
    freedom, centre, scale = parameters
    kept = pt.eq(gaps.seen, int(not of_missing))
    both = kept[..., :, None] & kept[..., None, :]
    root = pt.linalg.cholesky(pt.where(both, scale, pt.eye(kept.shape[-1])))
    offsets = pt.where(kept, (gaps.whole if of_missing else gaps.data) - centre, 0)
    square = (pt.linalg.solve_triangular(root, offsets, lower=True, b_ndim=1) ** 2).sum(-1)
    count = kept.sum(-1)
    volume = pt.log((root * pt.eye(kept.shape[-1])).sum(-1)).sum(-1)
    if freedom is None:
        return -(square + count * np.log(2 * np.pi)) / 2 - volume
    half = (freedom + count) / 2
    constant = pt.gammaln(half) - pt.gammaln(freedom / 2) - count / 2 * pt.log(freedom * np.pi)
    return constant - half * pt.log1p(square / freedom) - volume
