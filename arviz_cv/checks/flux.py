"""The bias that a field's flux through a wall or a jump can cause."""

import numpy as np

NEGLIGIBLE = 1e-7
"""A smaller bound on the bias is added to the reported error. A larger one stops the field."""


def bias_bound(jump: float, nearness: float) -> float:
    """For a cubic field, in standard deviations of the target."""
    distance = np.sqrt(-2 * np.log(np.clip(nearness, 1e-300, 1)))
    return float(jump * nearness * (1 + distance) ** 3)
