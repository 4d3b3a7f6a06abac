"""Control variates for PyMC and ArviZ: far more precise estimates from the draws you have."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from arviz_cv import bounds
from arviz_cv.api.add_control_variates import add_control_variates
from arviz_cv.api.add_gradients import add_gradients
from arviz_cv.api.bayes_factor import bayes_factor
from arviz_cv.api.density import density
from arviz_cv.api.expectation import expectation
from arviz_cv.api.explain import explain
from arviz_cv.api.log_evidence import log_evidence
from arviz_cv.api.loo import loo
from arviz_cv.api.predict import predict
from arviz_cv.api.quantile import quantile
from arviz_cv.api.resample import resample
from arviz_cv.api.simulate_sde import simulate_sde
from arviz_cv.api.spectral_variance import spectral_variance
from arviz_cv.api.summary import summary
from arviz_cv.api.thin import thin
from arviz_cv.errors import ControlVariateError, ControlVariateWarning
from arviz_cv.plan.options import Martingale
from arviz_cv.stein.bases.custom import Basis
from arviz_cv.stein.bases.kernel import Kernel
from arviz_cv.stein.bases.polynomial import Polynomial
from arviz_cv.stein.bases.rbf import RBF

if TYPE_CHECKING:
    from arviz_cv.plots import (
        plot_autocorr,
        plot_bandwidth,
        plot_dist,
        plot_estimates,
        plot_missed_mass,
        plot_predictions,
        plot_replications,
        plot_running_mean,
        plot_stein_check,
        plot_truncation,
        plot_vrf,
    )
    from arviz_cv.steps import MALA, RWM, SGLD, ULA

__version__ = "0.4.0"
__all__ = [
    "MALA",
    "RBF",
    "RWM",
    "SGLD",
    "ULA",
    "Basis",
    "ControlVariateError",
    "ControlVariateWarning",
    "Kernel",
    "Martingale",
    "Polynomial",
    "add_control_variates",
    "add_gradients",
    "bayes_factor",
    "bounds",
    "density",
    "expectation",
    "explain",
    "log_evidence",
    "loo",
    "plot_autocorr",
    "plot_bandwidth",
    "plot_dist",
    "plot_estimates",
    "plot_missed_mass",
    "plot_predictions",
    "plot_replications",
    "plot_running_mean",
    "plot_stein_check",
    "plot_truncation",
    "plot_vrf",
    "predict",
    "quantile",
    "resample",
    "simulate_sde",
    "spectral_variance",
    "summary",
    "thin",
]


def __getattr__(name: str) -> Any:
    """Step methods load PyMC, and plots Matplotlib, when they are first used."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    package = "plots" if name.startswith("plot_") else "steps"
    return getattr(_import_module(f"{__name__}.{package}"), name)


def __dir__() -> list[str]:
    return list(__all__)
