"""The importance sample and the model's integrals, as groups under the variables' own names."""

import json
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_cv.importance.integration import ModelMoments, Outcome
from arviz_cv.importance.laws import GRID, Laws
from arviz_cv.importance.proposal import SCORES, Margins
from arviz_cv.importance.sample import HyperPoints, ImportanceSample
from arviz_cv.sample.sample import Array
from arviz_cv.store.draws import SAMPLE_DIMS
from arviz_cv.store.fingerprints import fingerprints, is_unchanged
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.layout import Layout
from arviz_cv.store.matching import equal_columns, plain_moments
from arviz_cv.store.unit_labels import free_name

SAMPLE = "importance_sample"
DERIVED = "importance_deterministics"
STATS = "importance_stats"
MOMENTS = "integrated_moments"
LAWS = "conditional_laws"
LINKS = "conditional_links"
PRINTS = "fingerprints"
GROUPS = (SAMPLE, DERIVED, STATS, MOMENTS, LAWS, LINKS, PRINTS)

OTHERS = "variable_left_out"
_ROWS = (
    *("mean", "variance", "mcse_mean", "mcse_variance", "far_mean", "far_variance"),
    *("no_mean", "no_variance", "has_variance", "needs_no_fit", "plain_mean", "plain_sd"),
    *("law_centre", "law_scale", "one"),
)
"""The last is 1, and so shows any arithmetic that was mapped over the trace's groups."""
_PARTS = ("predictor", "level", "sd", "normal_score", "departure")


class Entries(NamedTuple):
    """The posterior's variables that the model has too."""

    layout: Layout
    targets: Array
    """The model's target that each entry is, or -1."""
    moments: Array
    """(mean or sd, entry), over every ``stride``-th draw."""
    stride: int
    free: Collection[str]
    others: Sequence[str]
    """The rest of the posterior's variables."""


def importance_groups(
    outcome: Outcome, sufficient: Array, entries: Entries
) -> dict[str, xr.Dataset]:
    """Those of the `GROUPS` that an outcome has anything for."""
    layout = entries.layout
    taken = {*map(str, layout.data.dims), *map(str, layout.data.variables)}

    def of_entries(values: Array) -> Array:
        """From (..., target)."""
        return np.where(entries.targets >= 0, values[..., entries.targets], np.nan)

    def labelled(values: Array, **leading: Any) -> xr.Dataset:
        dims = {free_name(dim, taken): labels for dim, labels in leading.items()}
        return layout.like_entries(values, dims).assign_attrs(leading_dims=json.dumps(list(dims)))

    measured = outcome.measured
    laws = outcome.laws
    standard = [laws.centre, laws.scale] if laws else np.full((2, len(sufficient)), np.nan)
    own = measured.moments, measured.errors, measured.beyond, measured.unbounded
    rows = of_entries(np.concatenate([*own, [measured.settled, sufficient], standard], dtype=float))
    rows = np.r_[rows[:-2], entries.moments, rows[-2:], np.ones((1, rows.shape[1]))]
    facts = {
        "method": measured.name,
        "hyperparameter_places": json.dumps(measured.hypers.tolist()),
        "covers": int(measured.covers),
        "failed_mass": float(measured.lost),
        "draws": json.dumps([*(layout.data.sizes[dim] for dim in SAMPLE_DIMS), entries.stride]),
    }
    prints = fingerprints(layout).assign_coords({OTHERS: np.array(entries.others, dtype=str)})
    groups = {MOMENTS: labelled(rows, moment=_ROWS).assign_attrs(facts), PRINTS: prints}
    if not (outcome.sample and outcome.hyper and laws):
        return groups

    values = of_entries(outcome.sample.values.T)
    constant = entries.moments[1] == 0
    values[:, constant] = entries.moments[0, constant]
    points = labelled(values, point=range(len(values)))
    free = [name for name in points.data_vars if name in entries.free]
    groups[SAMPLE] = points[free]
    groups[DERIVED] = points.drop_vars(free)
    groups[STATS] = _stats(outcome, free_name("point", taken))
    slices = of_entries(laws.slices.swapaxes(1, 2)).astype("f4", copy=False)
    groups[LAWS] = labelled(slices, law_part=_PARTS, law_point=range(slices.shape[1]))
    tables = np.r_[laws.tables, np.full((1, len(GRID)), np.nan)]
    links = labelled(of_entries(tables[laws.rows].T), link_node=GRID)
    groups[LINKS] = links[[name for name, table in links.items() if table.notnull().any()]]
    for name in (LAWS, LINKS):
        for variable in groups[name].data_vars.values():
            variable.encoding = {"zlib": True, "complevel": 1}
    return {name: data for name, data in groups.items() if data.data_vars}


def _stats(outcome: Outcome, point: str) -> xr.Dataset:
    sample = outcome.sample
    hyper = outcome.hyper
    assert sample is not None
    assert hyper is not None
    assert outcome.laws is not None
    each = "hyperparameter"
    shares = np.full(len(hyper.log_density), np.nan)
    shares[: len(outcome.laws.share)] = outcome.laws.share
    variables: dict[str, Any] = {
        "log_weight": (point, sample.log_weights),
        "raw_log_weight": (point, sample.raw_log_weights),
        "replicate_log_weight": (("set_left_out", point), sample.replicates.astype("f4")),
        "sobol_set": (point, sample.sets.astype("i1")),
        "hyper_point_of": (point, sample.parents.astype("i4")),
        "hyper_position": ((each, "hyper_point"), hyper.t),
        "marginal_score": ((each, "hyper_point"), hyper.score),
        "log_marginal_density": ("hyper_point", hyper.log_density),
        "log_proposal": ("hyper_point", hyper.log_proposal),
        "law_share": ("hyper_point", shares),
        "proposal_quantile": ((each, "normal_score"), hyper.margins.knots),
        "defensive_centre": ((each, "defensive_part"), hyper.defensive),
    }
    return xr.Dataset(variables, {point: np.arange(len(sample.sets)), "normal_score": SCORES})


class StoredIntegrals(Integrated):
    """Read from the groups. Its columns are the entries of their variables, end to end."""

    def __init__(self, groups: Mapping[str, xr.Dataset], posterior: xr.Dataset) -> None:
        super().__init__(posterior)
        self._groups = groups
        moments = groups[MOMENTS]
        (leading,) = json.loads(moments.attrs["leading_dims"])
        self._shapes = {
            str(name): {dim: size for dim, size in variable.sizes.items() if dim != leading}
            for name, variable in moments.data_vars.items()
        }
        edges = np.cumsum([0, *(prod(shape.values()) for shape in self._shapes.values())])
        self._places = {name: slice(*edges[i : i + 2]) for i, name in enumerate(self._shapes)}
        self._rows = rows = self._flat(moments.sel({leading: list(_ROWS)}))
        *self._sizes, self._stride = json.loads(moments.attrs["draws"])
        self.sufficient = rows[9] > 0
        self.measured = ModelMoments(
            name=str(moments.attrs["method"]),
            hypers=np.array(json.loads(moments.attrs["hyperparameter_places"]), dtype=int),
            moments=rows[:2],
            errors=rows[2:4],
            beyond=rows[4:6],
            unbounded=rows[6:8] > 0,
            settled=rows[8] > 0,
            lost=float(moments.attrs["failed_mass"]),
            covers=bool(moments.attrs["covers"]),
        )

    @property
    def offered(self) -> Sequence[str]:
        """The variables that the posterior had, whether or not they could be integrated."""
        return [*self._shapes, *self._prints.get(OTHERS, xr.DataArray([])).values]

    def _flat(self, *groups: xr.Dataset) -> Array:
        """(..., column), with NaN for any variable that they lack, or have in another shape."""
        leading = json.loads(groups[0].attrs["leading_dims"])
        sizes = [groups[0].sizes[dim] for dim in leading]
        kind = next(iter(groups[0].data_vars.values())).dtype
        flat = np.full((*sizes, max(place.stop for place in self._places.values())), np.nan, kind)
        for name, variable in (pair for data in groups for pair in data.data_vars.items()):
            shape = self._shapes.get(str(name))
            if (
                shape is not None
                and dict(variable.sizes) == dict(zip(leading, sizes, strict=True)) | shape
            ):
                flat[..., self._places[str(name)]] = variable.transpose(
                    *leading, *shape
                ).values.reshape(*sizes, -1)
        return flat

    def _columns_of(self, name: str) -> Array:
        """By its name if it is unchanged or a slice; or else on all draws by its plain moments."""
        variable = self.posterior[name]
        whole = [variable.sizes[dim] for dim in SAMPLE_DIMS] == self._sizes
        shape = variable.transpose(*SAMPLE_DIMS, ...).shape[2:]
        found = np.full(prod(shape), -1)
        alike = name in self._shapes and tuple(self._shapes[name].values()) == shape
        if alike and self.measured.covers and is_unchanged(self._prints, variable):
            found = np.arange(self._places[name].start, self._places[name].stop)
        elif whole:
            layout = Layout(self.posterior[[name]])
            now = plain_moments(layout.flat()[:, :: self._stride])
            found = equal_columns(self._rows[10:12], now, self._rows[11], layout.epsilon)
        return np.where((self._rows[-1, found] == 1) & ~np.isnan(self._rows[0, found]), found, -1)

    @cached_property
    def _prints(self) -> xr.Dataset:
        return self._groups.get(PRINTS, xr.Dataset())

    @cached_property
    def _stats(self) -> xr.Dataset | None:
        return self._groups.get(STATS)

    @cached_property
    def hyper(self) -> HyperPoints | None:
        """Their hyperparameters."""
        if (stats := self._stats) is None:
            return None
        names = "hyper_position", "log_marginal_density", "log_proposal", "marginal_score"
        t, density, proposal, score = (stats[name].values for name in names)
        margins = Margins(stats["proposal_quantile"].values)
        return HyperPoints(t, density, proposal, score, margins, stats["defensive_centre"].values)

    @cached_property
    def sample(self) -> ImportanceSample | None:
        """The whole points."""
        held = [self._groups[name] for name in (SAMPLE, DERIVED) if name in self._groups]
        if (stats := self._stats) is None or not held:
            return None
        names = (
            "raw_log_weight",
            "log_weight",
            "replicate_log_weight",
            "sobol_set",
            "hyper_point_of",
        )
        raw, calibrated, replicates, *places = (stats[name].values for name in names)
        values = self._flat(*held).T
        if values.shape[1] != len(raw):
            return None
        return ImportanceSample(values, raw, calibrated, replicates.astype(float), *places)

    @cached_property
    def laws(self) -> Laws | None:
        """The distribution functions."""
        if self.hyper is None or self._stats is None or LAWS not in self._groups:
            return None
        slices = self._flat(self._groups[LAWS]).swapaxes(1, 2)
        centre, scale = self._rows[12:14]
        scale = np.where(np.isnan(slices[0, :, 0]), np.nan, scale)
        tables = np.full((len(centre), len(GRID)), np.nan)
        if LINKS in self._groups:
            tables = self._flat(self._groups[LINKS]).T
        linked = ~np.isnan(tables).all(1)
        rows = np.where(linked, linked.cumsum() - 1, -1)
        count = slices.shape[2]
        own = self.hyper.hypers(count), self._stats["law_share"].values[:count]
        return Laws(*own, np.nan_to_num(slices, copy=False), centre, scale, rows, tables[linked])
