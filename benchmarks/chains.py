"""Samplers in NumPy that run many chains at once, for benchmarks that need many runs.

A target is a function from points (chain, d) to their log densities and gradients.
"""

import itertools
import time

import numpy as np
import xarray as xr

import arviz_cv as azcv

TUNE, DRAWS = 500, 1000
"""Of each of nutpie's four chains."""


def timed(function, *args, **options):
    """Its result, and the CPU seconds that it took."""
    begun = time.process_time()
    return function(*args, **options), time.process_time() - begun


def run(target, start, sampler, step, draws, burn, rng, leaps=8):
    """Positions and gradients, (chain, draw, d). ``sampler`` is ULA, MALA, RWM or HMC."""
    x = np.array(start, dtype=float)
    logp, score = target(x)
    positions, gradients = np.empty((2, len(x), draws, x.shape[1]))
    for i in range(-burn, draws):
        noise = rng.standard_normal(x.shape)
        with np.errstate(all="ignore"):
            if sampler == "RWM":
                y = x + np.sqrt(step) * noise
                (new_logp, new_score), extra = target(y), 0.0
            else:  # one leapfrog step of length √(2h) is the Langevin proposal
                length, count = np.sqrt(2 * step), 1
                if sampler == "HMC":
                    length, count = step * rng.uniform(0.2, 1.2, (len(x), 1)), leaps
                y, momentum, new_score = x, noise, score
                for _ in range(count):
                    momentum = momentum + length / 2 * new_score
                    y = y + length * momentum
                    new_logp, new_score = target(y)
                    momentum = momentum + length / 2 * new_score
                extra = (noise**2 - momentum**2).sum(1) / 2
            accept = np.log(rng.random(len(x))) < new_logp - logp + extra
        accept |= sampler == "ULA"
        x, score = np.where(accept[:, None], y, x), np.where(accept[:, None], new_score, score)
        logp = np.where(accept, new_logp, logp)
        if i >= 0:
            positions[:, i], gradients[:, i] = x, score
    return positions, gradients


def as_trace(position, gradient, values, **more):
    """A trace whose posterior holds ``values`` as ``f``, with its gradients group."""
    posterior = xr.Dataset({"f": (("chain", "draw", "entry")[: values.ndim], values)})
    trace = xr.DataTree.from_dict({"posterior": posterior})
    return azcv.add_gradients(
        trace, position=position, gradient=gradient, progressbar=False, **more
    )


def with_ula_record(trace, step):
    """Adds the statistics that `arviz_cv.ULA` would have recorded, recovered from the moves."""
    x, s = (trace["gradients"][name].values for name in ("position", "gradient"))
    kick = np.concatenate([np.zeros_like(x[:, :1]), np.diff(x, axis=1) - step * s[:, :-1]], axis=1)
    vectors = {"position": x, "drift": s, "kick": kick, "noise": kick / np.sqrt(2 * step)}
    stats = {name: (("chain", "draw", "coordinate"), value) for name, value in vectors.items()}
    for name, value in (("step_size", step), ("scheme", 1), ("alone", True)):
        stats[name] = (("chain", "draw"), np.full(x.shape[:2], value))
    trace["sample_stats"] = xr.Dataset(stats)
    return trace


def misses(estimates, corrected):
    """Each run's estimate, (run, ...), less the mean of the other runs' corrected ones."""
    return estimates - (corrected.sum(0) - corrected) / (len(corrected) - 1)


def true_gain(plain, corrected, exact=None):
    """The ratio of the mean squared errors over runs, which lie along the first axis."""
    before, after = (
        misses(each, corrected) if exact is None else each - exact for each in (plain, corrected)
    )
    return (before**2).mean(0) / (after**2).mean(0)


def in_errors(corrected, errors):
    """How far each run is from the mean of the others, whose error counts too."""
    others = ((errors**2).sum(0) - errors**2) / (len(errors) - 1) ** 2
    return np.abs(misses(corrected, corrected)) / np.sqrt(errors**2 + others)


def figure(number):
    """Three digits. A gain above a million measures rounding, or that a basis holds the target."""
    text = f"{number:.3g}"
    if float(text) >= 1e6:
        return "over 1e6"
    return f"{float(text):,.0f}" if float(text) >= 1e3 else text.replace("e-0", "e-")


def table(header, rows):
    """Print a Markdown table."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
