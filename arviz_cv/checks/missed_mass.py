"""Posterior mass that the density shows and the draws lack."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arviz_cv.checks.findings import MISSED, OF_THE_SAMPLER, Effect, Finding, Kind
from arviz_cv.mass.funnels import find_scales, narrows
from arviz_cv.mass.marginal import Marginal
from arviz_cv.mass.missed import Missed, Tail, Unseen
from arviz_cv.mass.paths import Route
from arviz_cv.mass.search import NEGLIGIBLE
from arviz_cv.sample.error_constants import NECK_GAP, TAIL_GAP
from arviz_cv.sample.sample import Array

LEAST_MODE = 1e-5
"""A smaller mode widens the errors in silence."""
ROUTINE = 0.03
"""NUTS misses up to 2% at the tip of an LKJ factor even when all is non-centred."""
MOST_TOLD = 3

Naming = Callable[[int], tuple[str, Array]]
"""From a coordinate to the name and the draws of a variable that rises or falls with it."""


def check_missed_mass(
    position: Array,
    gradient: Array,
    marginals: list[Marginal] | None,
    naming: Naming,
    normal: bool,
) -> tuple[list[Finding], Unseen]:
    """For pilot draws. Without the search's ``marginals``, their scores can still show a neck.

    An interpolated normal recovers a whole neck only if the effects are exactly ``normal``.
    """
    x, score = (a.reshape(-1, a.shape[2]) for a in (position, gradient))
    findings = []
    if marginals is None:
        scales = find_scales(x, score, np.ones(x.shape[1], dtype=bool), np.empty(0, dtype=int))
        marginals = [Marginal.from_scores(x, score, scale) for scale in scales]
        findings.append(Finding(Kind.NOT_SEARCHED, Effect.NOTE))
    known = {each.coordinate: each for each in marginals if each.route == Route.POINTS}
    others = np.setdiff1d(np.arange(x.shape[1]), list(known))
    missed = list[Missed]()
    tails = list[Tail]()
    for marginal in marginals:
        law = known.get(marginal.coordinate) if marginal.weights is None else None
        for tail in Tail.both(marginal, position):
            neck = marginal.route != Route.LINE and narrows(tail.offsets, score, others)
            if marginal.route == Route.HYPERPARAMETER:
                tails.append(tail)
            for kind, part in _judged(tail, law, neck, normal, x.shape[1]):
                missed.append(part._replace(told=kind is not None))
                if kind is not None:
                    findings.append(Finding(kind, Effect.WIDER_ERROR, _figures(part, x, naming)))
    findings.sort(key=lambda finding: -finding.figures.get("share", 0))
    return findings, Unseen(sorted(missed, key=lambda part: -part.share), tails)


def _judged(
    tail: Tail, law: Marginal | None, neck: bool, normal: bool, dimension: int
) -> Iterator[tuple[Kind | None, Missed]]:
    """Another mode, and the rest of what one tail lacks. What is too small to tell has no kind.

    A line can meet a curved ridge twice. That is no other mode if the ``law`` that the importance
    sample gives has as much mass there in its own tail.
    """
    marginal = tail.marginal
    unexpected, modes = tail.unexpected
    if modes.sum() > NEGLIGIBLE:
        visited = modes.sum() < marginal.unexpected[1, tail.distances > 0].sum() / 4
        least = marginal.halves[:, modes > 0].sum(1).min()  # one curve's bump is no mode
        if law is not None:
            visited |= law.in_the_bulk_or_a_tail(marginal.edges)[modes > 0].sum() > least / 2
        quiet = visited or least < max(LEAST_MODE, modes.sum() / 10)
        yield None if quiet else Kind.MISSED_MODE, Missed(tail, modes, False, True)
    gap = tail.draws > TAIL_GAP[0] and tail.effective > TAIL_GAP[1] + np.log(dimension)
    counted = gap or (neck and tail.draws > NECK_GAP[marginal.route == Route.SCORES])
    cells = (np.maximum(tail.lacking * counted, unexpected) - modes).clip(0)
    if cells.sum() > NEGLIGIBLE:
        kind = None
        if neck and tail.draws > NECK_GAP[1]:
            kind = Kind.MISSED_NECK
        elif gap and cells.sum() > modes.sum() / 2:
            kind = Kind.MISSED_TAIL
        yield (
            kind,
            Missed(
                tail, cells, marginal.route == Route.HYPERPARAMETER and (normal or kind is None)
            ),
        )


def _figures(missed: Missed, x: Array, naming: Naming) -> dict[str, object]:
    """Which variable, on which side of which value, as the user knows them."""
    tail = missed.tail
    name, values = naming(missed.tail.marginal.coordinate)
    order = np.argsort(tail.offsets)
    upward = values[order[len(x) // 2 :]].mean() > values[order[: len(x) // 2]].mean()
    side = "above" if upward else "below"
    if tail.marginal.weights is not None:
        where = f"along a main axis on which {name} {'rises' if upward else 'falls'}"
    else:
        border = np.abs(x[:, tail.marginal.coordinate] - tail.border).argmin()
        where = f"at {name} {side} {values[border]:.3g}"
    return {
        "variable": name,
        "side": side,
        "where": where,
        "share": missed.share,
        "percent": 100 * missed.share,
        "remedy": "non-centre" if tail.side < 0 else "reparameterise",
        "covered": missed.covered,
        "recoverable": missed.recoverable,
    }


def with_outcome(finding: Finding, measured: bool) -> Finding:
    """A fault of the draws, for one result that was ``measured`` on the model's points or not."""
    if finding.kind == Kind.RECOVERED_DIVERGENCES:
        finding = Finding(Kind.DIVERGENCES, finding.effect, finding.figures)
    missed = finding.kind in MISSED
    recovered = measured and (not missed or finding.figures["covered"])
    quiet = finding.quiet or (missed and finding.figures["share"] < ROUTINE)
    return replace(finding, figures={**finding.figures, "recovered": recovered}, quiet=quiet)


def by_outcome(
    findings: list[Finding], holds: Array, covered: Array, varies: Array, names: Array
) -> list[Finding]:
    """Say of each fault of the draws which entries are free of it.

    Those are the entries that were measured on points that ``covered`` the posterior, and for a
    neck or divergences those whose fit ``holds`` beyond the draws.
    """
    split: list[Finding] = []
    told: set[tuple[str, str]] = set()
    for finding in findings:
        figures = finding.figures
        if finding.kind == Kind.RECOVERED_DIVERGENCES:
            split.append(replace(finding, entries=holds & ~covered, quiet=True))
            if (varies & (covered | ~holds)).any():
                fault = Finding(Kind.DIVERGENCES, Effect.PLAIN, figures, covered | ~holds)
                split += _split(fault, covered, varies & ~holds & ~covered, names)
        elif finding.kind in OF_THE_SAMPLER:
            split += _split(finding, covered, varies & ~covered, names)
        elif finding.kind not in MISSED:
            split.append(finding)
        elif len(told) < MOST_TOLD and (figures["variable"], figures["side"]) not in told:
            told.add((figures["variable"], figures["side"]))
            recovered = np.where(covered, figures["covered"], holds & figures["recoverable"])
            quiet = bool(recovered.any() and figures["share"] < ROUTINE)
            fault = replace(
                finding, figures={**figures, "recovered": False}, entries=varies, quiet=quiet
            )
            split += _split(fault, recovered, varies & ~recovered, names)
    return split


def _split(fault: Finding, free: Array, left: Array, names: Array) -> list[Finding]:
    """A note for the entries that are ``free`` and one for those ``left``, and one warning."""
    if not free.any():
        return [fault]
    recovered = {**fault.figures, "recovered": True}
    spoken = recovered | {"but": list(dict.fromkeys(names[left].tolist()))}
    return [
        replace(fault, figures=recovered, entries=free, quiet=True),
        replace(fault, entries=left, quiet=True),
        replace(fault, figures=spoken, entries=np.zeros_like(free)),
    ]


def stored_share(findings: list[Finding]) -> dict[str, Any]:
    """The attrs that record the share, and where it lies. Several lines may meet one mass."""
    places: dict[tuple[str, str], float] = {}
    for figures in (finding.figures for finding in findings if finding.kind in MISSED):
        places.setdefault((figures["variable"], figures["side"]), figures["share"])
    searched = not any(finding.kind == Kind.NOT_SEARCHED for finding in findings)
    listed = [{"variable": v, "side": s, "share": share} for (v, s), share in places.items()]
    largest = max(places.values(), default=0.0 if searched else np.nan)
    return {"missed_mass": largest, "missed_mass_at": json.dumps(listed)}
