"""A fit in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from geonngp.inference._posterior import Posterior
from geonngp.io._crs import crs_name


def description(posterior: Posterior) -> list[str]:
    options, design, draws = posterior.options, posterior.data.design, posterior.draws
    process = f"; {posterior.model.kernel.name} kernel, {options.neighbors} neighbours" if design.varying else ""
    crs = "the sphere" if posterior.data.projection.sphere else crs_name(posterior.data.projection.crs)
    return [
        f"Model: {options.family}, {posterior.structure.describe(options.time)}{process}",
        f"Data: {len(posterior.rows.site):,} observations at {len(np.unique(posterior.rows.site)):,} sites",
        f"CRS: {crs}; ranges in {'metres' if posterior.data.projection.crs else 'its own unit'}",
        f"Draws: {draws.chains} × {len(draws.parameters['beta']) // draws.chains:,}, {options.sampler} sampler, "
        f"seed {options.seed}",
    ]


def summary_text(summary: pd.DataFrame, posterior: Posterior, as_html: bool) -> str:
    layouts = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    formats: dict[Any, Any] = {name: layouts.get(name, "{:.5g}").format for name in summary}
    missing = "-" if posterior.options.trend == "first" else "fixed"
    return (summary.to_html if as_html else summary.to_string)(formatters=formats, na_rep=missing)
