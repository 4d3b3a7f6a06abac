"""Formats 1 to 3, which kept what was learned in encoded attrs of the ``gradients`` group.

This only reads. Those attrs have no names and no whole points, so they cannot be converted.
"""

import xarray as xr

from arviz_cv.conditional.interpolated.transport import InterpolatedNormal
from arviz_cv.mass.marginal import Marginal
from arviz_cv.store.gradient_group import PARAMETER
from arviz_cv.store.integrated import Integrated
from arviz_cv.store.legacy.measured import EarlierIntegrals
from arviz_cv.store.legacy.survey import read_conditional, read_marginals
from arviz_cv.store.packing import arrays_of


def read(
    gradients: xr.Dataset, posterior: xr.Dataset
) -> tuple[InterpolatedNormal | None, list[Marginal] | None, Integrated | None]:
    """Each is None unless its attr is there, and is for these coordinates."""
    texts = (gradients.attrs.get(name) for name in ("conditional", "marginals", "measured"))
    normal, marginals, measured = (
        arrays_of(t) if isinstance(t, str) and t else None for t in texts
    )
    dimension = gradients.sizes[PARAMETER]
    return (
        None if normal is None else read_conditional(normal, dimension),
        None if marginals is None else read_marginals(marginals, dimension),
        None if measured is None else EarlierIntegrals(measured, posterior),
    )
