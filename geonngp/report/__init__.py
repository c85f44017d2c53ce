"""Private: plots and the HTML report."""

from geonngp.report._accuracy_figures import plot_coverage, plot_observed, plot_residuals, plot_variogram
from geonngp.report._chain_figures import plot_priors, plot_traces
from geonngp.report._effect_figures import plot_effects
from geonngp.report._map_figures import figure_options, plot_layers, plot_truth
from geonngp.report._page import write_report

__all__ = [
    "figure_options",
    "plot_coverage",
    "plot_effects",
    "plot_layers",
    "plot_observed",
    "plot_priors",
    "plot_residuals",
    "plot_traces",
    "plot_truth",
    "plot_variogram",
    "write_report",
]
