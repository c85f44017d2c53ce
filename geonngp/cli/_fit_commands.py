"""The commands that fit models."""

from typing import Any

import click

import geonngp as gn
from geonngp._errors import InputError
from geonngp._files import check_output
from geonngp.cli._options import (
    JSON,
    LEVEL,
    LIKE,
    MASK,
    OVERWRITE,
    PROGRESS,
    RASTERS,
    READING,
    SCHEDULER,
    SCORED_ON,
    THREADS,
    existing,
    given,
    group,
    print_scores,
    raster_or_number,
)

MODEL = group(
    click.argument("points", callback=existing),
    click.option(
        "--formula", required=True, multiple=True, help="As 'sqrt(biomass) ~ ndvi'. Repeat for several outcomes."
    ),
    click.option(
        "--auto/--no-auto", default=None, help="The best map, or the model as written.  [the best, if none is stated]"
    ),
    RASTERS,
    click.option(
        "--varying",
        multiple=True,
        metavar="TERM",
        help="A term that varies in space, besides the intercept. Repeatable.",
    ),
    click.option(
        "--constant-intercept", is_flag=True, help="Do not let the intercept vary. Alone, this is a non-spatial fit."
    ),
    READING,
    click.option("--project-to", help="The metric CRS in which distances are taken, or 'sphere'.  [chosen]"),
    click.option("--kernel", help="exponential, matern, gaussian, spherical or damped_cosine.  [exponential]"),
    click.option("--nu", type=float, help="Fix the smoothness of the Matérn kernel."),
    click.option("--anisotropic", is_flag=True, help="Estimate a direction and a ratio of ranges."),
    click.option("--neighbors", type=int, help="Neighbours of each site.  [15]"),
    click.option("--ordering", help="maximin, x, y, x+y or random.  [maximin]"),
    click.option("--neighbor-rule", help="nearest or stein.  [nearest]"),
    click.option(
        "--reference", metavar="N|POINTS", help="A reference set apart from the data: a grid of N points, or a file."
    ),
    click.option(
        "--family",
        help="gaussian, student_t, gamma, beta, tweedie, hurdle, binomial, poisson, negative_binomial, categorical or "
        "ordinal.  [chosen]",
    ),
    click.option("--trials", help="Column or expression of binomial trials."),
    click.option("--offset", help="Column or expression added to the linear predictor, as 'log(area)'."),
    click.option("--error-sd", help="Column of known measurement errors."),
    click.option("--censored", help="Column that is true where the response is only an upper bound."),
    click.option("--time", help="Column of periods: fits a dynamic model."),
    click.option("--along", help="Column of numbers or dates, such as depth, along which the surface changes."),
    click.option("--dynamics", help="autoregressive or random_walk.  [autoregressive]"),
    click.option(
        "--standardize/--no-standardize", default=None, help="Build varying terms on scaled covariates.  [on]"
    ),
    click.option("--shrink", is_flag=True, default=None, help="Give the slopes one prior whose scale is estimated."),
    click.option("--scales", type=int, help="2 makes the level a short-range plus a long-range surface.  [1]"),
    click.option("--spread", help="'local', or '~ a + b': what the size of the surface and the noise changes with."),
    click.option("--trend", help="'first' fits the trend before the surface.  [joint]"),
    click.option("--sampler", help="block, sequential, collapsed, response or conjugate.  [block]"),
    click.option("--draws", type=int, help="Draws per chain, converged or not.  [500, from as long a run as it takes]"),
    click.option("--chains", type=int, help="[2]"),
    THREADS,
    SCHEDULER,
    click.option("--seed", type=int, help="[random, and recorded]"),
    PROGRESS,
    OVERWRITE,
)


def _arguments(
    formula: tuple[str, ...], varying: tuple[str, ...], constant_intercept: bool, nu: float | None, **options: Any
) -> dict[str, Any]:
    options = given(options | {"anisotropic": options["anisotropic"] or None})
    if nu is not None:
        if options.get("kernel", "matern") != "matern":
            raise InputError("--nu belongs to --kernel matern. Drop one of the two.")
        options["kernel"] = gn.Matern(nu)
    if options.get("reference", "").isdecimal():
        options["reference"] = gn.ReferenceGrid(int(options["reference"]))
    if varying or constant_intercept:
        options["varying"] = (["Intercept"] if not constant_intercept else []) + list(varying)
    return options | {"formula": list(formula)}


@click.command()
@MODEL
@click.option("--out", required=True, metavar="MODEL.nc", help="Where to save the fit.")
def fit(points: str, out: str, overwrite: bool, **options: Any) -> None:
    """Fit a model to POINTS, save it, and print its summary."""
    check_output(out, overwrite)
    fitted = gn.fit(data=points, **_arguments(**options))
    fitted.save(out, overwrite=overwrite)
    click.echo(fitted)


@click.command()
@MODEL
@click.option("--folds", type=int, help="[5]")
@click.option("--method", type=click.Choice(["random", "blocks", "map"]), help="[random]")
@MASK
@LIKE
@click.option("--block-size", type=float, help="Side of a block, in metres.  [about 8 blocks per fold]")
@LEVEL
@SCORED_ON
@click.option("--out", metavar="FILE", help="Where to write the held-out predictions.")
@JSON
def cv(points: str, out: str | None, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Cross-validate a model on POINTS, and print its scores."""
    from geonngp.io._outputs import check_points_output, write_points

    if out is not None:
        check_points_output(out, overwrite)
    options["like"] = options["like"] and raster_or_number(options["like"])
    result = gn.cross_validate(data=points, **_arguments(**options))
    if out is not None:
        write_points(result.predictions, out, overwrite)
    print_scores(result.scores, as_json)
