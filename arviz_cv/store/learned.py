"""All that was learned from the density away from the draws, and the groups that hold it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.conditional.approximations import Approximations
from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.importance.integration import Outcome
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.search import Search
from arviz_cv.sample.sample import Array
from arviz_cv.store import importance_groups, legacy
from arviz_cv.store.container import Trace, beside, groups_beside
from arviz_cv.store.gradient_group import PARAMETER, for_storage, provenance, require_readable
from arviz_cv.store.importance_groups import MOMENTS, Entries, StoredIntegrals
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.law_groups import marginals_group, normal_group, read_marginals, read_normal
from arviz_cv.store.lazy import compute
from arviz_cv.store.plan import Plan, plan_text, read_plan

NORMAL = "interpolated_normal"
MARGINALS = "marginal_laws"
GROUPS = (*importance_groups.GROUPS, NORMAL, MARGINALS)
"""They belong to the ``gradients`` group that has the same attr ``run``."""


@dataclass(frozen=True)
class Learned:
    """Any part may be missing."""

    plan: Plan | None = None
    interpolated: InterpolatedNormal | None = None
    marginals: list[Marginal] | None = None
    integrated: Integrated | None = None
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @property
    def has_points(self) -> bool:
        """Whether there is an importance sample."""
        return self.integrated is not None and self.integrated.hyper is not None


class Planned(NamedTuple):
    """The Plan, and what it has kept."""

    plan: Plan
    approximations: Approximations
    search: Search | None
    outcome: Outcome | None
    sufficient: Array | None
    """The targets of the ``outcome`` that need no fit on the draws."""


class Scored(NamedTuple):
    """The ``gradients`` group, and what belongs to it."""

    gradients: xr.Dataset
    learned: Learned

    @classmethod
    def stored(cls, idata: Trace, gradients: xr.Dataset, posterior: xr.Dataset) -> "Scored":
        """For the trace's own group."""
        if int(gradients.attrs.get("format_version", 1)) < 4:
            return cls(gradients, Learned(None, *legacy.read(gradients, posterior)))
        return cls(gradients, _read(groups_beside(idata, gradients, GROUPS), gradients, posterior))

    @classmethod
    def barred(cls, gradients: xr.Dataset, reason: str) -> "Scored":
        """For gradients beyond which nothing can be learned."""
        plan = Plan.barred(reason)
        return cls(gradients.assign_attrs(plan=plan_text(plan)), Learned(plan))

    @classmethod
    def planned(
        cls, gradients: xr.Dataset, posterior: xr.Dataset, found: Planned, entries: Entries | None
    ) -> "Scored":
        """It is read back from its groups, so that a saved trace gives the same results."""
        groups = {}
        if found.outcome is not None and found.sufficient is not None and entries is not None:
            groups = importance_groups.importance_groups(found.outcome, found.sufficient, entries)
        if found.approximations.interpolated is not None:
            groups[NORMAL] = normal_group(found.approximations.interpolated)
        if found.search is not None:
            groups[MARGINALS] = marginals_group(found.search.marginals, gradients.sizes[PARAMETER])
        if found.approximations.curvature is not None:
            gradients = gradients.assign(
                curvature=(gradients["gradient"].dims, found.approximations.curvature)
            )
        (first,) = compute(gradients["position"].data[:, :2])
        run = {"run": f"{zlib.crc32(np.ascontiguousarray(first).tobytes()):08x}"}
        groups = {name: data.assign_attrs(provenance() | run) for name, data in groups.items()}
        gradients = gradients.assign_attrs(run, plan=plan_text(found.plan))
        return cls(gradients, _read(groups, gradients, posterior))

    def groups(self, idata: Trace) -> dict[str, xr.Dataset | None]:
        """For `with_groups`."""
        host = for_storage(self.gradients, idata)
        return beside(idata, "gradients", host, self.learned.groups, GROUPS)


def _read(
    groups: Mapping[str, xr.Dataset], gradients: xr.Dataset, posterior: xr.Dataset
) -> Learned:
    small = {name: groups[name] for name in (NORMAL, MARGINALS, MOMENTS) if name in groups}
    for name, data in small.items():
        require_readable(data, name)
    plan = read_plan(gradients.attrs.get("plan"))
    if any(data.attrs.get("run", "") != gradients.attrs.get("run") for data in small.values()):
        return Learned(plan)
    dimension = gradients.sizes[PARAMETER]
    interpolated = None
    marginals = None
    sizes = small[NORMAL].sizes if NORMAL in small else {}
    if sizes.get("hyperparameter", 0) + sizes.get("latent", 0) == dimension:
        interpolated = read_normal(small[NORMAL])
    if MARGINALS in small and small[MARGINALS].sizes["parameter_place"] == dimension:
        marginals = read_marginals(small[MARGINALS])
    integrated = StoredIntegrals(groups, posterior) if MOMENTS in small else None
    return Learned(plan, interpolated, marginals, integrated, groups)
