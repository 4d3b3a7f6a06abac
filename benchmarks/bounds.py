"""How much wider the guaranteed 95% intervals are than the true one, for an AR(1) chain.

usage: python -m benchmarks.bounds
"""

import numpy as np

from arviz_cv import bounds
from benchmarks.chains import table


def excess(n):
    chain, variance = bounds.Ergodicity(0.5, 1.0, np.e + 1), 3.0 * n - 4
    widths = (
        bounds.half_width(n, 0.95, chain, variance=variance, norm=10.0, q=q) for q in (None, 1, 2)
    )
    return [f"{n:.0e}", *(f"{width * n / (1.96 * variance**0.5):.3g}" for width in widths)]


if __name__ == "__main__":
    header = ["draws", "Bernstein", "Rosenthal, q = 1", "Rosenthal, q = 2"]
    table(header, (excess(10**power) for power in (3, 6, 9, 15)))
