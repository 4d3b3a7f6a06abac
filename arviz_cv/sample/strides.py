"""Every k-th draw of a long run, for whatever needs all its draws at once."""

from arviz_cv.sample.sample import Sample

PILOT_DRAWS = 20_000
"""Whatever needs all its draws at once works on a trace thinned to about this many."""


def pilot_stride(sample: Sample) -> int:
    """The thinning that leaves about `PILOT_DRAWS`, and at least 100 in a chain."""
    chains, draws = sample.shape
    return max(1, min(chains * draws // PILOT_DRAWS, draws // 100))


def thin(sample: Sample) -> Sample:
    """The pilot draws of a sample."""
    return sample.load(slice(None, None, pilot_stride(sample)))
