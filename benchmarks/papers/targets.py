"""The papers' targets. Each maps points (chain, d) to log densities and gradients."""

import numpy as np
from scipy import optimize, special

LINKS = {"logistic": special.expit, "probit": special.ndtr}


def mixture(weights, means, covariances):
    means, precisions = np.array(means, float), np.linalg.inv(covariances)
    constants = np.log(weights) + np.linalg.slogdet(precisions)[1] / 2

    def target(x):
        gaps = x - means[:, None]
        pulls = gaps @ precisions
        logs = constants[:, None] - (gaps * pulls).sum(2) / 2
        logp = np.logaddexp.reduce(logs)
        return logp, -(np.exp(logs - logp)[..., None] * pulls).sum(0)

    return target


def mirrored(mean, covariance):
    return mixture([0.5, 0.5], [mean, -mean], [covariance, covariance])


def banana(variance, tightness, b=0.1, p=100):
    """U = x₁² / 2 variance + tightness (x₂ + b x₁² - pb)² + the rest's squares over 2."""

    def target(x):
        first, score = x[:, 0], -x
        gap = x[:, 1] + b * first * first - p * b
        score[:, 1] = -2 * tightness * gap
        score[:, 0] = first * (2 * b * score[:, 1] - 1 / variance)
        return -(first * first / variance + (x[:, 2:] ** 2).sum(1)) / 2 - tightness * gap**2, score

    return target


def regression(table, link, held_out, rng):
    """The posterior under Zellner's prior, g = 100, and the mean likelihood of held-out rows."""
    table = rng.permutation(table)[: 5000 + held_out]
    z = np.column_stack([np.ones(len(table)), table[:, :-1]])
    _, singular, axes = np.linalg.svd(z[held_out:], full_matrices=False)
    signed = (z @ (axes.T / singular) @ axes) * (2 * table[:, -1:] - 1)
    test, chance = signed[:held_out], LINKS[link]
    return binary(signed[held_out:], link), lambda x: np.array(
        [chance(c @ test.T).mean(1) for c in x]
    )


def binary(train, link):
    """Rows of covariates, negated where the outcome is 0, under a prior of variance 100."""
    chance = LINKS[link]

    def target(x):
        index = x @ train.T
        p = np.maximum(chance(index), 1e-300)
        slope = 1 - p if link == "logistic" else np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) / p
        return np.log(p).sum(1) - (x * x).sum(1) / 200, slope @ train - x / 100

    return target


def _path(rates, state, steps):
    """Runge-Kutta states at times 1 to 10, with ``steps`` in each unit of time."""
    path, h = [], 1 / steps
    for _ in range(10):
        for _ in range(steps):
            a = rates(state)
            b = rates(state + h / 2 * a)
            c = rates(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * (b + c) + rates(state + h * c))
        path.append(state)
    return np.array(path)


def _inverse_problem(observe, truth, noise, prior_mean, prior_sd, rng):
    """Normal priors and errors, on simulated data. Gradients come from a complex step."""
    clean = observe(np.array(truth)[:, None])
    data = clean + noise * rng.standard_normal(clean.shape)

    def target(x):
        moved = (x[:, None] + 1e-30j * np.eye(x.shape[1])).reshape(-1, x.shape[1])
        misfit = (((observe(moved.T) - data) / noise) ** 2).sum(0)
        logp = -(misfit + (((moved - prior_mean) / prior_sd) ** 2).sum(1)).reshape(x.shape) / 2
        return logp[:, 0].real, logp.imag * 1e30

    return target


def van_der_pol(rng):
    def observe(x):
        def rates(s):
            return np.array([s[1], x[0] * (1 - s[0] * s[0]) * s[1] - s[0]])

        return _path(rates, np.array([[0.0], [2.0]]) + 0 * x, 8)[:, 0]

    return _inverse_problem(observe, [1.0], 0.5, 1.0, 0.5, rng)


PREDATION = [0.6, 0.025, 0.8, 0.025]


def lotka_volterra(rng):
    def observe(x):
        growth, meeting = np.array([x[0], -x[2]]), np.array([-x[1], x[3]])
        start = np.log([[30.0], [4.0]]) + 0 * growth
        return _path(lambda s: growth + meeting * np.exp(s[::-1]), start, 3).reshape(20, -1)

    return _inverse_problem(observe, PREDATION, 0.25, [1, 0.05] * 2, [0.5, 0.05] * 2, rng)


def whitened(target, start):
    """The target in coordinates where its curvature at the mode is 1, and the way back."""

    def loss(x):
        return tuple(-part[0] for part in target(x[None]))

    mode = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(1e-3, 3)] * 4).x
    steps = 1e-6 * np.eye(len(mode))
    curvature = (target(mode - steps)[1] - target(mode + steps)[1]) / 2e-6
    root = np.linalg.cholesky(np.linalg.inv(curvature)).T

    def moved(z):
        logp, score = target(mode + z @ root)
        return logp, score @ root.T

    return moved, lambda z: mode + z @ root
