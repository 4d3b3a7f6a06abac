"""What a fitting rule works on: draws cut into folds, scaled targets, and lag windows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from arviz_cv.sample.sample import Array, Rows, Sample, Span, blocks
from arviz_cv.sample.strides import pilot_stride, thin
from arviz_cv.stein.variance.windows import LagWindow, apply_filter, root_filter


def interleaved_folds(chains: int, draws: int) -> list[Span]:
    """Four folds that take turns along every chain, so that each sees wherever a chain stays."""
    edges = np.linspace(0, draws, 1 + 4 * int(np.clip(draws // 200, 1, 8))).astype(int).tolist()
    return [
        Span(chain, start, stop, piece % 4)
        for chain in range(chains)
        for piece, (start, stop) in enumerate(pairwise(edges))
    ]


def cut_folds(chains: int, draws: int) -> list[Span]:
    """Four to seven folds: whole chains where there are enough, or else blocks of them."""
    pieces = -(-4 // chains)
    folds = chains * pieces if chains < 8 else 4
    edges = np.linspace(0, draws, pieces + 1).astype(int).tolist()
    return [
        Span(chain, edges[piece], edges[piece + 1], (chain * pieces + piece) % folds)
        for chain in range(chains)
        for piece in range(pieces)
    ]


@dataclass(frozen=True)
class Targets:
    """The standardised values z, and z² - 1 when ``powers`` is 2: (power, target, draw)."""

    centre: Array
    scale: Array
    """Zero for values that are constant or not finite, whose targets are then zero."""
    powers: int

    @property
    def varies(self) -> Array:
        """Which targets have anything to correct."""
        return self.scale > 0

    def __call__(self, rows: Rows) -> Array:
        """The targets on some draws."""
        f = np.empty((self.powers, *rows["values"].shape[::-1]))
        np.subtract(rows["values"].T, self.centre[:, None], out=f[0])
        f[0, ~self.varies] = 0
        f[0] /= np.where(self.varies, self.scale, 1)[:, None]
        if self.powers == 2:
            np.multiply(f[0], f[0], out=f[1])
            f[1] -= self.varies[:, None]
        return f


def some_targets(sample: Sample, chosen: Array | slice) -> Sample:
    """The sample with some entries of the fields that have one for each target."""
    held = {"values", "source"} & sample.fields.keys()
    return sample.having(**{name: sample.fields[name][..., chosen] for name in held})


def standardise(sample: Sample, powers: int) -> tuple[Targets, Array]:
    """The targets for a sample's ``values``, and which of those are finite throughout."""
    spans = blocks(sample.chains, sample.fields["values"].shape[2])
    described = sample.only("values").collect(_describe, spans)
    counts, means, variances, lows, highs = map(np.array, zip(*described, strict=True))
    with np.errstate(invalid="ignore", over="ignore"):
        centre = np.average(means, axis=0, weights=counts)
        scale = np.sqrt(np.average(variances + (means - centre) ** 2, axis=0, weights=counts))
    finite = np.isfinite(scale)
    varies = finite & (lows.min(0) < highs.max(0))
    centre = np.where(varies, centre, np.where(finite, lows[0], 0))
    return Targets(centre, np.where(varies, scale, 0), powers), finite


def _describe(rows: Rows, span: Span) -> tuple[int, Array, Array, Array, Array]:
    values = rows["values"]
    with np.errstate(invalid="ignore", over="ignore"):
        return len(values), values.mean(0), values.var(0), values.min(0), values.max(0)


@dataclass(frozen=True)
class Folds:
    """Draws to fit on. Fit number k may see every fold but k; fit -1 sees them all."""

    sample: Sample
    targets: Targets
    window: LagWindow
    fit_all: bool = False
    """Whether fit -1 is wanted, to be applied to another trace."""
    interleaved: bool = False

    @cached_property
    def spans(self) -> list[Span]:
        """The stretches of the chains, with their folds."""
        return (interleaved_folds if self.interleaved else cut_folds)(*self.sample.shape)

    @property
    def fits(self) -> list[int]:
        """The numbers of the fits to make."""
        folds = sorted({span.fold for span in self.spans})
        return [*folds, -1] if self.fit_all else folds

    @cached_property
    def pilot(self) -> Sample:
        """The thinned draws, in memory."""
        return thin(self.sample)

    def for_targets(self, chosen: Array | slice) -> "Folds":
        """The same draws with some of the targets."""
        centre, scale, powers = vars(self.targets).values()
        targets = Targets(centre[chosen], scale[chosen], powers)
        return replace(self, sample=some_targets(self.sample, chosen), targets=targets)

    def seeing(self, fit: int) -> list[Span]:
        """The stretches that a fit may see."""
        return [span for span in self.spans if span.fold != fit]

    def training(self, fit: int) -> "Training":
        """The pilot draws that a fit may see."""
        return self._pilot_of(fit, self.seeing(fit))

    def held_out(self, fit: int) -> "Training":
        """The pilot draws that it may not."""
        return self._pilot_of(fit, [span for span in self.spans if span.fold == fit])

    def _pilot_of(self, fit: int, spans: list[Span]) -> "Training":
        stride = pilot_stride(self.sample)
        spans = [s._replace(start=-(-s.start // stride), stop=-(-s.stop // stride)) for s in spans]
        stretches = [self.pilot.read(span) for span in spans]
        rows = stretches[0] if len(spans) == 1 else _Joined(stretches, list(self.pilot.fields))
        edges = np.cumsum([span.stop - span.start for span in spans])[:-1]
        taps = root_filter(self.window.name, max(self.window.bandwidths) // stride)
        return Training(fit, rows, edges, self.targets, taps)


class _Joined(Mapping[str, Array]):
    """Stretches end to end. A field is copied when it is first asked for."""

    def __init__(self, stretches: list[Rows], names: list[str]) -> None:
        self.names = names
        self.field = cache(lambda name: _joined([rows[name] for rows in stretches]))

    def __getitem__(self, name: str) -> Array:
        return self.field(name)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def _joined(stretches: list[Array]) -> Array:
    """End to end, stored by coordinate: bases pick out a few coordinates of all draws."""
    joined = np.empty((sum(map(len, stretches)), *stretches[0].shape[1:]), order="F")
    start = 0
    for stretch in stretches:
        for part in np.array_split(stretch, -(-len(stretch) // 128)):  # transposes within the cache
            joined[start : start + len(part)] = part
            start += len(part)
    return joined


@dataclass(frozen=True)
class Training:
    """Stretches of draws in memory, from which a basis may learn its shape."""

    fit: int
    rows: Rows
    edges: Array
    """Where one stretch ends and the next begins."""
    targets: Targets
    taps: Array

    def smooth(self, series: Array) -> Array:
        """Centre and filter series, so that dot products are spectral covariances."""
        if "weight" in self.rows:
            weight = self.rows["weight"]
            series = (series - (series @ weight)[..., None] / weight.sum()) * weight
        else:
            series = series - series.mean(-1, keepdims=True)
        if len(self.taps) == 1:
            return series
        stretches = np.split(series, self.edges, axis=-1)
        return np.concatenate([apply_filter(s, self.taps) for s in stretches], axis=-1)

    def transposed(self, smoothed: Array) -> Array:
        """The transpose of `smooth`, for derivatives."""
        pad = len(self.taps) - 1
        stretches = np.split(smoothed, self.edges + pad * np.arange(1, len(self.edges) + 1), -1)
        back = [apply_filter(s, self.taps[::-1], pad, last=False) for s in stretches]
        series = np.concatenate(back, axis=-1)
        weight = self.rows.get("weight", np.ones(series.shape[-1]))
        return (series - (series @ weight)[..., None] / weight.sum()) * weight
