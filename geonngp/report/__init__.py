"""Private: plots and the HTML report."""

from geonngp.report._layers import plot_layers, plot_truth
from geonngp.report._page import write_report
from geonngp.report._parameters import plot_priors, plot_traces
from geonngp.report._predictions import plot_coverage, plot_observed, plot_residuals, plot_variogram

__all__ = [
    "plot_coverage",
    "plot_layers",
    "plot_observed",
    "plot_priors",
    "plot_residuals",
    "plot_traces",
    "plot_truth",
    "plot_variogram",
    "write_report",
]
