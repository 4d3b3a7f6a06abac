"""Diagnostic plots. All but `plot_dist` work on a trace from disk, with no model."""

from arviz_cv.plots.chains import plot_autocorr, plot_running_mean
from arviz_cv.plots.densities import plot_dist
from arviz_cv.plots.estimates import plot_estimates, plot_vrf
from arviz_cv.plots.missed import plot_missed_mass
from arviz_cv.plots.predictions import plot_predictions
from arviz_cv.plots.replications import plot_replications
from arviz_cv.plots.settings import plot_bandwidth, plot_truncation
from arviz_cv.plots.stein import plot_stein_check

__all__ = [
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
]
