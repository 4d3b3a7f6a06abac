"""Making the Plan for some gradients, and carrying it out while their function is at hand."""

import zlib
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from arviz_cv.mass.paths import DensityAtDraws
from arviz_cv.mass.search import Search
from arviz_cv.plan.planner import Graph, Run, Wishes, make_plan
from arviz_cv.sample.sample import Array, Sample
from arviz_cv.sources.blas import one_blas_thread
from arviz_cv.sources.progress import progress
from arviz_cv.store.gradient_group import usable_coordinates
from arviz_cv.store.lazy import make_sample
from arviz_cv.store.learned import Scored
from arviz_cv.store.sampler_stats import SamplerStats

if TYPE_CHECKING:
    from arviz_cv.sources.model import Evaluation

USUAL_STEPS = 15
"""The gradients for each draw, where the sampler does not say."""


def with_plan(
    gradients: xr.Dataset,
    posterior: xr.Dataset,
    stats: SamplerStats,
    source: "Evaluation | DensityAtDraws",
    wishes: Wishes,
    progressbar: bool,
    diverged: bool = False,
) -> tuple[Scored, Search | None]:
    """For a model at the draws, or the user's function around them. Also the search beyond them."""
    at = None if isinstance(source, DensityAtDraws) else source
    at_draws = source if isinstance(source, DensityAtDraws) else source.at_draws
    sample = make_sample({name: gradients[name].data for name in ("position", "gradient")})
    size = sample.size
    if not sample.in_memory:
        sample = Sample({"position": at_draws.x[None], "gradient": at_draws.score[None]})
    steps = next((stats.data[n] for n in ("n_steps", "num_steps") if n in stats.data), None)
    work = float(USUAL_STEPS * size if steps is None else steps.sum())
    bounded = np.zeros(at_draws.x.shape[1], dtype=bool)
    obstacle = gradients.attrs["doubt"].partition(", so ")[0]
    if at is not None:
        bounded = np.array([variable.value_name != variable.name for variable in at.owners])
        if at.discrete:
            obstacle = f"the model has the discrete variables {', '.join(at.discrete[:5])}"
    run = Run(
        at_draws,
        posterior.sizes["chain"],
        sample,
        size,
        work,
        usable_coordinates(gradients),
        bounded,
        obstacle,
        diverged,
    )
    # Independent runs get independent points, so that their spread shows the true error.
    own = zlib.crc32(at_draws.x[0].astype(np.float32).tobytes())
    entries = None

    def graph(chains: Array) -> Graph | str:
        nonlocal entries
        if at is None:
            return "a gradient function has no graph to integrate by; pass a model"
        from arviz_cv.plan.graph import graph_of

        if isinstance(found := graph_of(at, posterior, work, chains, wishes.derived), str):
            return found
        entries = found[1].entries
        return found[0]

    with (
        one_blas_thread(),
        progress("Beyond the draws", 1.0, progressbar, delay=1.0) as advance,
        np.errstate(all="ignore"),
    ):
        planned = make_plan(run, graph, wishes._replace(seed=[*wishes.seed, own]), advance)
        return Scored.planned(gradients, posterior, planned, entries), planned.search
