"""The entry of the posterior that an unconstrained coordinate stands for."""

import re

import numpy as np
import xarray as xr

from arviz_cv.sample.sample import Array
from arviz_cv.store.layout import Layout
from arviz_cv.store.lazy import compute

MATCHED_DRAWS = 48
"""No other entry puts this many draws in the same order by chance."""
_TRANSFORM = re.compile(r"(?<=\w)_(log_exp_m1|cholesky_corr|[a-z][a-z0-9-]*)__(?!\w)")


def as_the_user_named(text: str) -> str:
    """Without the endings that PyMC gives to transformed variables, as in ``cuts_ordered__``."""
    return _TRANSFORM.sub("", text)


def monotone_entry(posterior: xr.Dataset, coordinate: Array) -> tuple[str, Array] | None:
    """The label and draws of the first entry that rises or falls with values (chain, draw)."""
    few = slice(None, None, max(1, coordinate.size // MATCHED_DRAWS))
    places = np.unique(coordinate[:, few], return_index=True)[1]
    for name in sorted(posterior.data_vars, key=lambda name: str(name).endswith("__")):
        layout = Layout(posterior[[name]])
        some = np.asarray(compute(layout.flat()[:, few])[0], dtype=float)
        steps = np.diff(some.reshape(some.shape[0] * some.shape[1], -1)[places], axis=0)
        for entry in np.flatnonzero((steps > 0).all(0) | (steps < 0).all(0)):
            return layout.labels[entry], compute(layout.flat()[..., entry])[0]
    return None
