"""The integral of a density, in the coordinates, or mode by mode, where a normal fits it best."""

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.evidence.bridge import BridgeDraws, Evidence, LogDensity, warped_bridge
from arviz_cv.sample.sample import Array
from arviz_cv.stein.density.modes import Modes


def given_hypers(
    draws: BridgeDraws,
    density: LogDensity,
    interpolated: InterpolatedNormal,
    rng: np.random.Generator,
) -> Evidence:
    """In the coordinates of an interpolated normal."""
    assert draws.score is not None
    size = draws.x.shape[1]

    def transported(normal: Array) -> tuple[Array, Array | None]:
        x, volume = interpolated.place(normal)
        values, score = density(x)
        values = np.where(np.isfinite(values + volume), values + volume, -np.inf)
        return values, None if score is None else np.nan_to_num(interpolated(x, score)[:, size:])

    normal, score = np.split(interpolated(draws.x, draws.score), 2, axis=1)
    moved = BridgeDraws(normal, draws.values + interpolated.place(normal)[1], score)
    return warped_bridge(moved, transported, rng)


def over_modes(
    draws: BridgeDraws, density: LogDensity, modes: Modes, rng: np.random.Generator
) -> Evidence:
    """The sum of the integrals of the density's smooth parts, in which no proportion matters."""
    shares = modes.memberships(draws.x)[0]
    labels = (rng.random(shares.shape[1]) > shares.cumsum(0)[:-1]).sum(0)

    def part(k: int, x: Array, values: Array, score: Array | None) -> tuple[Array, Array | None]:
        share, slope = (a[k] for a in modes.memberships(x))
        return values + np.log(share), None if score is None else score + slope

    found = []
    for k in range(len(shares)):
        own = draws.some(labels == k)
        own = BridgeDraws(own.x, *part(k, *own))
        found.append(warped_bridge(own, lambda x, k=k: part(k, x, *density(x)), rng))  # type: ignore[misc]
    values, errors = np.transpose(found)
    error = np.linalg.norm(scipy.special.softmax(values) * errors)
    return Evidence(float(scipy.special.logsumexp(values)), float(error))
