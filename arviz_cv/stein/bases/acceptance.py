"""Martingale control variates that cancel the noise of rejections, for chains with long steps.

There the chance of acceptance varies with the noise as no polynomial does. A polynomial stand-in
for the log density gives a function a(x, z) that follows it closely, and

    a(x, z) (ψ(Y) - ψ(x)),  less its mean over z,

has conditional mean zero. That mean is taken over a lattice which the draw's own noise shifts. Each
of its points is then standard normal, so the control variate is exact however poor the stand-in is.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from arviz_cv.sample.sample import Array, Rows
from arviz_cv.sample.transitions import proposal
from arviz_cv.stein.bases.family import Problem
from arviz_cv.stein.bases.martingale import Increments
from arviz_cv.stein.density.surface import Surface, distinct
from arviz_cv.stein.fitting.esvm import Fixed, NestedBasis
from arviz_cv.stein.fitting.fit import Candidate, Estimator
from arviz_cv.stein.hermite import count_terms

LATTICE = 31
"""Points for each draw. They leave about a hundredth of the variance of the acceptance."""


def _generator(dimension: int) -> Array:
    """Of the lattice whose closest points are furthest apart, among Korobov's."""
    vectors = np.array([[pow(a, j, LATTICE) for j in range(dimension)] for a in range(1, LATTICE)])
    points = np.arange(1, LATTICE)[:, None, None] * vectors % LATTICE
    return vectors[(np.minimum(points, LATTICE - points) ** 2).sum(2).min(0).argmax()]


RARELY_REJECTS = 0.98
"""Above this rate of acceptance, polynomials in the noise do as well."""
MOST_TERMS = 130
"""Each is evaluated at a lattice of points for every draw."""


@dataclass(frozen=True)
class AcceptanceColumns:
    """For each ψ: the two Poisson control variates, and this one."""

    increments: Increments
    surface: Surface
    langevin: bool

    def __call__(self, rows: Rows) -> Array:
        """The control variates on some draws."""
        x = rows["position"]
        noise = rows["noise"]
        frame = self.surface.frame
        here = self.increments.at(x)
        value, score = self.surface(frame.position(x))
        root = rows["root"] if rows["root"].ndim == 2 else np.diag(rows["root"])
        back = (frame.forward @ root).T

        def move(z: Array) -> Array:
            there = proposal({**rows, "noise": z})
            new, slope = self.surface(frame.position(there))
            if self.langevin:
                reverse = z.T + back @ (score + slope) * rows["amplitude"] / 2
                new += ((z * z).sum(1) - (reverse * reverse).sum(0)) / 2
            return np.exp(np.minimum(new - value, 0)) * (self.increments.at(there) - here)

        own = move(noise)
        uniform = scipy.special.ndtr(noise)
        step = _generator(noise.shape[1])
        shifted = ((uniform + k * step / LATTICE) % 1 for k in range(1, LATTICE))
        total = own + sum(move(scipy.special.ndtri(u.clip(1e-15, 1 - 1e-15))) for u in shifted)
        columns = [*self.increments(rows), own - total / LATTICE]
        return np.stack(columns, axis=1).reshape(3 * len(own), -1)


class Acceptance:
    """The family, for a chain that rejects often and whose log density a polynomial can follow."""

    needs = frozenset({"noise"})

    def propose(self, problem: Problem) -> list[Estimator]:
        """For any target."""
        pilot = problem.pilot
        rows = problem.pilot.rows
        if "log_density" not in rows or "acceptance" not in rows:
            return []
        kept = distinct(rows["position"])
        surface = Surface.fit(rows["position"][kept], rows["log_density"][kept], MOST_TERMS)
        sizes = [count_terms(pilot.dimension + 1, k) - 1 for k in range(1, pilot.trusted_order + 1)]
        sizes = [size for size in sizes if size <= min(MOST_TERMS, problem.budget / 6)]
        if surface is None or rows["acceptance"].mean() > RARELY_REJECTS or not sizes:
            return []
        candidates = [Candidate(f"acceptance order {k + 1}", 3 * n) for k, n in enumerate(sizes)]
        langevin = bool((rows["centre"] != rows["position"]).any())
        columns = AcceptanceColumns(Increments.fit(pilot, len(sizes)), surface, langevin)
        return [Fixed(NestedBasis(columns, candidates), skip_at=1000)]
