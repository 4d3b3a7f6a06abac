"""PyMC step methods that record their noise."""

from arviz_cv.steps.langevin import MALA, ULA
from arviz_cv.steps.rwm import RWM
from arviz_cv.steps.sgld import SGLD

__all__ = ["MALA", "RWM", "SGLD", "ULA"]
