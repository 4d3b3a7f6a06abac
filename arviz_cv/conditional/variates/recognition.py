"""Recognising, from its values alone, a target that is linear given the hyperparameters."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array, parts
from arviz_cv.stein.fitting.solve import regress, regress_each

EXACT = 1e-10
"""A fit that leaves less than this share of the variance has found the target's own formula."""
MOST_FEATURES = 1300
"""A regression on more takes longer than the rest of the fit."""
_MATCHED_DRAWS = 256
"""With these, chance correlations among 100,000 coordinates stay below 0.3."""
_SHORTLIST = 3
"""The coordinates that join a sparse form in each round."""
_TRUNK = 6
"""Among very many coordinates, a form may hold this many from the top of the tree."""


class Forms(NamedTuple):
    """Each target as Σ multiplier(t) (form · [1, z]), or as a rising function of that."""

    forms: list[scipy.sparse.csr_array]
    """Zero where none was found, and among very many coordinates perhaps only close."""
    linear: Array
    """Whether that is exact, with the identity as the rising function."""
    monotone: Array
    """Whether the target rises or falls with one coordinate."""

    def with_links(self, targets: Array, linked: "Forms") -> "Forms":
        """With the forms of functions of some targets, where those are linear in some z."""
        count = len(self.linear)
        moving = sum(abs(form[:, 1:]).sum(1) for form in linked.forms)
        mine = np.flatnonzero(linked.linear & (moving > 0))
        shape = (count, len(targets))
        place = scipy.sparse.csr_array((np.ones(len(mine)), (targets[mine], mine)), shape)
        keep = scipy.sparse.diags_array(1 - place.sum(1))
        pairs = zip(self.forms, linked.forms, strict=True)
        return self._replace(forms=[keep @ old + place @ new for old, new in pairs])

    def at_modes(self, interpolated: InterpolatedNormal) -> Array:
        """The forms at the interpolated normal's points with w = 0, as (target, point)."""
        transport = interpolated.transport
        t = interpolated.points
        table = np.vstack([np.eye(1, len(transport.terms)), transport.mode])
        level = np.zeros((len(self.linear), t.shape[1]))
        terms = transport.terms(t)
        for form, factor in zip(self.forms, interpolated.multipliers(t), strict=True):
            level += (form @ table) @ (terms * factor) if form.nnz else 0
        return level


def recognise(
    interpolated: InterpolatedNormal, x: Array, t: Array, f: Array, any_link: bool
) -> Forms:
    """For draws (draw, coordinate), their hyperparameters, and standardised targets (target, draw).

    With ``any_link``, only the order of a target's values matters.
    """
    transport = interpolated.transport
    k = len(transport.hypers)
    size = len(transport.others)
    few = slice(None, None, max(1, len(x) // _MATCHED_DRAWS))
    factors = interpolated.multipliers(t)
    order = np.r_[transport.hypers, transport.others]
    z = x[few][:, order].T
    g = f[:, few]
    m = factors[:, few]
    best = _closest(z, g, 1)[:, 0]
    steps = np.diff(np.take_along_axis(g, np.argsort(z[best], axis=1), axis=1), axis=1)
    rising = (steps >= 0).all(1)
    falling = (steps <= 0).all(1)
    known = (rising != falling) & ((steps != 0).sum(1) > 1)
    hyper = np.where(known & (best < k), best, -1)
    one = np.flatnonzero(known & (best >= k))
    left = np.zeros(len(f))

    # (target, multiplier, place in [1, z], coefficient)
    found: list[tuple[Any, ...]] = []
    ones = np.ones((len(one), 1, z.shape[1]))
    theta, left[one] = regress_each(np.concatenate([ones, z[best[one], None]], axis=1), g[one])
    found += [(one[:, None], 0, np.c_[0 * one, best[one] - k + 1], theta)]
    for i in range(k):
        mine = np.flatnonzero(hyper == i)
        own = np.array([0, 1 + k + i] if any_link else [0, 1 + k + i, 1 + i])
        theta, left[mine] = regress_each(np.tile(m[own], (len(mine), 1, 1)), g[mine])
        found += [(mine[:, None], own, 0, theta * (any_link | (left[mine, None] < EXACT)))]
    rest = np.flatnonzero(~known & ~(rising & falling))
    if len(rest) and 2 * (size + 1) * (k + 1) <= min(2 * MOST_FEATURES, len(x)):
        theta, left[rest] = _dense(x[:, transport.others].T, factors, f[rest])
        kept = theta * (left[rest, None, None] < EXACT)
        found += [(rest[:, None, None], *np.indices(theta.shape[1:]), kept)]
    elif len(rest):
        for part in parts(len(rest), 8 * z.shape[1]):
            places, theta, left[rest[part]] = _sparse(z[k:], m, g[rest[part]])
            found += [(rest[part, None, None], np.arange(len(m))[:, None], places[:, None], theta)]

    target, factor, place, value = (
        np.concatenate([a.ravel() for a in column])
        for column in zip(*(np.broadcast_arrays(*entry) for entry in found), strict=True)
    )
    forms = [
        scipy.sparse.csr_array((value[i], (target[i], place[i])), (len(f), size + 1))
        for i in ((factor == j) & (value != 0) for j in range(len(m)))
    ]
    return Forms(forms, left < EXACT, known)


def _closest(z: Array, f: Array, count: int) -> Array:
    """The coordinates that correlate most with each target, (target, count)."""
    z = ((z - z.mean(1, keepdims=True)) / spread(z, 1)[:, None]).astype(np.float32)
    best = []
    for part in parts(len(f), len(z) // 8 + 1):
        match = np.abs(f[part].astype(np.float32) @ z.T)
        for _ in range(count):
            top = match.argmax(1)
            best.append(top)
            match[np.arange(len(top)), top] = -1
    return np.stack([np.concatenate(best[i::count]) for i in range(count)], axis=1)


def _dense(z: Array, factors: Array, f: Array) -> tuple[Array, Array]:
    """On all coordinates, with as many multipliers as fit: (target, multiplier, place)."""
    most = min(MOST_FEATURES, z.shape[1] // 2)
    factors = factors if len(factors) * (len(z) + 1) <= most else factors[: len(factors) // 2 + 1]
    some = slice(None, None, max(1, z.shape[1] // (2 * len(factors) * len(z) + 200)))
    centre = z.mean(1, keepdims=True)
    f = f[:, some]
    features = factors[:, None, some] * np.vstack([np.ones((1, f.shape[1])), z[:, some] - centre])
    features = features.reshape(-1, f.shape[1])
    theta = regress(features, f)
    left = ((f - theta @ features) ** 2).mean(1)
    theta = theta.reshape(len(f), len(factors), -1)
    shares = (factors @ factors.T / z.shape[1] @ theta * theta).sum(1)
    theta[..., 1:] *= (shares[:, 1:] * z.var(1) > EXACT / 100)[:, None]
    theta[..., 0] -= theta[..., 1:] @ centre[:, 0]
    return theta, left


def _sparse(z: Array, factors: Array, f: Array) -> tuple[Array, Array, Array]:
    """On the top of the tree, and on the coordinates that best match what is left, twice over."""
    padded = np.vstack([np.ones((1, z.shape[1])), z])
    left = f
    places = np.tile(np.arange(min(_TRUNK, len(z)) + 1), (len(f), 1))
    for _ in range(2):
        places = np.c_[places, _closest(z, left, min(_SHORTLIST, len(z))) + 1]
        features = (factors[:, None] * padded[places][:, None]).reshape(len(f), -1, z.shape[1])
        theta, variance = regress_each(features, f)
        left = f - np.einsum("tf,tfn->tn", theta, features)
        if variance.max() < EXACT:
            break
    return places, theta.reshape(len(f), len(factors), -1), variance
