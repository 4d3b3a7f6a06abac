"""The linearisations of a set of targets.

Most targets are a sum of coordinates times scales, or its exp or logistic. Those are recognised,
and their linearisation follows from the transport, beyond the draws too. The rest are regressed.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.conditional.variates.levels import of_hypers_alone
from arviz_cv.conditional.variates.linearisation import Linearisation
from arviz_cv.conditional.variates.recognition import Forms, recognise
from arviz_cv.sample.frames import spread
from arviz_cv.sample.sample import Array
from arviz_cv.stein.fitting.folds import Folds
from arviz_cv.stein.fitting.solve import regress_each

_NEAR = 40
"""So many draws around a threshold that a rejecting chain has several distinct ones."""


@dataclass(frozen=True)
class Linearisations:
    """For the targets in one field, standardised. The unknown ones differ from fold to fold."""

    folds: Folds
    field: str
    centre: Array
    scale: Array
    forms: Forms
    usual: Linearisation
    level: Array
    """(target, point), at the interpolated normal's points."""
    onward: Array
    """The same, with another guess where it is not known beyond the draws."""
    unknown: Array
    """The targets that have to be regressed."""
    recognised: Array
    """Whose formula was found, so that it is known beyond the draws."""

    @classmethod
    def of(cls, interpolated: InterpolatedNormal, folds: Folds, field: str) -> "Linearisations":
        """Recognising a formula takes no noise from the draws, so it may see them all."""
        x, f, normal = (_flat(folds, name) for name in ("position", field, "normal"))
        varies = folds.targets.varies
        hypers = normal[:, : len(interpolated.points)].T
        centre = folds.targets.centre
        scale = np.where(varies, folds.targets.scale, 1)
        if field == "source":
            centre = f.mean(0)
            scale = spread(f)
        raw = f.T
        f = np.where(varies, (f - centre) / scale, 0).T
        forms = recognise(interpolated, x, hypers, f, any_link=field == "source")
        unsolved = varies & ~forms.linear
        for link, top in ((np.log, np.inf), (scipy.special.logit, 1)):
            tried = np.flatnonzero(unsolved)
            tried = tried[((raw[tried] > 0) & (raw[tried] < top)).all(1)]
            if len(tried):
                g = link(raw[tried])
                g = (g - g.mean(1, keepdims=True)) / spread(g, 1)[:, None]
                found = recognise(interpolated, x, hypers, g, any_link=False)
                forms = forms.with_links(tried, found)
                unsolved[tried[found.linear]] = False
        level = forms.at_modes(interpolated)
        if field == "source":  # any rising function of a coordinate has that coordinate's events
            unsolved &= ~forms.monotone
        onward = level.copy()
        unknown = np.flatnonzero(varies & ~level.any(1))
        if len(unknown):
            levels = of_hypers_alone(interpolated, hypers, f[unknown], raw[unknown])
            level[unknown], onward[unknown] = levels.values, levels.onward
            unsolved[unknown[levels.exact]] = False
            unknown = unknown[~levels.alone]
        if 4 * x.shape[1] > len(x):  # too few draws for a regression; other bases will serve
            unknown = unknown[:0]
        usual = Linearisation.of(interpolated, forms.forms, level)
        return cls(folds, field, centre, scale, forms, usual, level, onward, unknown, ~unsolved)

    @property
    def exact(self) -> bool:
        """Whether every target is linear, or depends on the hyperparameters alone."""
        return bool(
            (self.forms.linear | self.usual.of_hypers_alone | ~self.folds.targets.varies).all()
        )

    def share_of_images(self, normal: bool) -> float:
        """Images stand in for unknown levels. They extrapolate, so the fewer the better.

        Unless the others are ``normal`` given the hyperparameters, a level is not quite the
        conditional mean.
        """
        if normal and (self.forms.linear | ~self.folds.targets.varies).all():
            return 0.0
        return 1 / 6 if self.exact or (self.field == "source" and not len(self.unknown)) else 1 / 2

    def without(self, fit: int, most: int = 100) -> Linearisation:
        """The linearisation for one fit, with at most ``most`` terms where it is regressed."""
        some = self.unknown
        if not len(some):
            return self.usual
        rows = self.folds.training(fit).rows
        f = (rows[self.field][:, some] - self.centre[some]) / self.scale[some]
        return self.usual.regressed(some, f.T, rows["normal"], most)

    def edges(self, linearisation: Linearisation) -> tuple[Array, Array]:
        """The value of level + y that stands for the field's zero, and their misfit around it."""
        f = _flat(self.folds, self.field)
        normal = _flat(self.folds, "normal")
        edges, misfit = np.zeros((2, f.shape[1]))
        for part, level, _, (y,) in linearisation.on({"normal": normal}, ["normal"], 2):
            gaps = f.T[part]
            stand_in = level + y
            near = np.argpartition(np.abs(gaps), _NEAR, axis=1)[:, :_NEAR]
            gap, close = (np.take_along_axis(a, near, axis=1) for a in (gaps, stand_in))
            gap = np.nan_to_num(gap / (np.abs(gap).max(1, keepdims=True) + 1e-300))
            theta, left = regress_each(np.stack([gap**0, gap, gap * gap], axis=1), close)
            edges[part] = theta[:, 0]
            misfit[part] = np.sqrt(left)
            for i in np.flatnonzero((np.diff(np.sort(gap), axis=1) > 0).sum(1) < 3):
                share = np.mean(gaps[i] <= 0)  # only the event itself is known
                edges[part][i] = np.quantile(stand_in[i], share)
                misfit[part][i] = np.inf
        return edges, misfit


def _flat(folds: Folds, name: str) -> Array:
    """A field of the pilot, (draw, ...)."""
    field = folds.pilot.fields[name]
    return np.asarray(field, dtype=float).reshape(-1, field.shape[2])
