"""The algorithms' parameters. Saved Processing models hold their names, and each choice's place in its list."""

import os
from typing import Any

from qgis import core

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "student_t", "gamma", "beta", "tweedie", "hurdle"]
UNSTATED = "one that suits the values"
FAMILIES += [UNSTATED, "categorical", "ordinal"]
TRANSFORMS = {"none": "{}", "square root": "sqrt({})", "log": "log({})", "log(1 + y)": "log1p({})"}
TRANSFORMS |= {"Box-Cox (learnt)": "boxcox({})", "Yeo-Johnson (learnt)": "yeojohnson({})", "logit": "logit({})"}
TRANSFORMS |= {"a percentage, from 0 to 100": "bounded({}, 0, 100)"}
KINDS = {"numbers, or classes as text": "", "classes as codes": "categorical", "ordered classes": "ordinal"}
LAST_FIT = "geonngp/last_fit"
AREA_UNITS = {"ha": "ha", "m2": "m2", "km2": "km2", "the coordinates' own unit": "planar", "acre": "acre"}
AREA_UNITS |= {"no area: give means, and no totals": ""}
# Each is a flag of the command line: those of boxes to tick, and those that take a field or text.
SWITCHES = {
    "AUTO": ("--auto", "Choose whatever is left at its default"),
    "SHRINK": ("--shrink", "Shrink the slopes (for many covariates)"),
    "TWO_SCALES": ("--scales=2", "A short and a long range"),
    "LOCAL_SPREAD": ("--spread=local", "An uncertainty that changes from place to place"),
    "TREND_FIRST": ("--trend=first", "Fit the trend first (for maps far from the plots)"),
    "ANISOTROPIC": ("--anisotropic", "A range that depends on the direction"),
    "SPHERE": ("--project-to=sphere", "Measure distances on the sphere"),
}
FIELDS = {
    "TRIALS": ("--trials={}", "Trials (binomial)"),
    "EXPOSURE": ("--offset=log(`{}`)", "Area or effort (counts)"),
    "CENSORED": ("--censored={}", "Field that marks values below a detection limit"),
    "ALONG": ("--along={}", "Depth or date along which the surface changes"),
}
_Number, _Source = core.QgsProcessingParameterNumber, core.QgsProcessing.SourceType


def advanced(*widgets: Any) -> list[Any]:
    for widget in widgets:
        widget.setFlags(widget.flags() | core.QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return list(widgets)


def _field(name: str, label: str, **options: Any) -> Any:
    return core.QgsProcessingParameterField(name, label, parentLayerParameterName="POINTS", **options)


def _text(name: str, label: str) -> Any:
    return core.QgsProcessingParameterString(name, label, optional=True)


def _rasters(label: str) -> Any:
    return core.QgsProcessingParameterMultipleLayers("RASTERS", label, _Source.TypeRaster, optional=True)


def _at() -> Any:
    return _text("AT", "Depths or dates, or intervals as 0-5, for a fit along one (with commas)")


def _change() -> Any:
    return _text("CHANGE", "Change between two dates, as 2010, 2020")


def _polygons(name: str, label: str, optional: bool = True) -> Any:
    return core.QgsProcessingParameterFeatureSource(name, label, [_Source.TypeVectorPolygon], optional=optional)


def _points(name: str, label: str) -> Any:
    return core.QgsProcessingParameterFeatureSource(name, label, [_Source.TypeVectorPoint], optional=True)


def _per_area() -> list[Any]:
    return [
        core.QgsProcessingParameterEnum("AREA_UNIT", "The outcome is per", list(AREA_UNITS), defaultValue=5),
        core.QgsProcessingParameterRasterLayer("WEIGHTS", "Weights: a raster of counts, such as people", optional=True),
    ]


def points(label: str) -> Any:
    return core.QgsProcessingParameterFeatureSource("POINTS", label, [_Source.TypeVectorPoint])


def plots() -> list[Any]:
    return [points("Plots"), _field("RESPONSE", "Response")]


def kinds_of_response() -> list[Any]:
    return [
        core.QgsProcessingParameterEnum("KIND", "The response holds", list(KINDS), defaultValue=0),
        _field("PARTS", "Further parts of a whole, as silt and clay beside sand", allowMultiple=True, optional=True),
    ]


def covariate_rasters() -> list[Any]:
    label = "Rasters of classes, such as land cover"
    return [
        _rasters("Covariate rasters (named by their layers)"),
        core.QgsProcessingParameterMultipleLayers("CLASS_RASTERS", label, _Source.TypeRaster, optional=True),
    ]


def seed() -> Any:
    return _Number("SEED", "Seed", _Number.Type.Integer, defaultValue=1, minValue=0)


def mask() -> Any:
    return _polygons("MASK", "Mask")


def fit_outputs() -> list[Any]:
    return [
        *advanced(core.QgsProcessingParameterBoolean("PLOTS", "Show the plots in the report", False, optional=True)),
        core.QgsProcessingParameterFileDestination("MODEL", "Saved fit", "NetCDF (*.nc)"),
        core.QgsProcessingParameterFileDestination("REPORT", "Report", "HTML files (*.html)", optional=True),
    ]


def saved_fit() -> list[Any]:
    """Build the parameter of a saved fit.

    The dialog offers the last fit that was made, which may lie in a temporary folder. Scripts must name theirs.
    """
    file = core.QgsProcessingParameterFile("MODEL", "Saved fit", extension="nc")
    if os.path.isfile(last := core.QgsSettings().value(LAST_FIT, "")):
        file.setGuiDefaultValueOverride(last)
    return [
        file,
        _rasters("Rasters to use in place of the fit's (matched by layer name)"),
    ]


def fit() -> list[Any]:
    many = {"allowMultiple": True, "optional": True}
    return [
        *plots(),
        core.QgsProcessingParameterEnum("TRANSFORM", "Transform of the response", list(TRANSFORMS), defaultValue=0),
        _field("COVARIATES", "Covariate fields", **many),
        _field("CLASSES", "Fields of classes, such as land cover", **many),
        *covariate_rasters(),
        _text("VARYING", "Covariates whose effect varies (names, with commas)"),
        core.QgsProcessingParameterEnum("FAMILY", "Family", FAMILIES, defaultValue=FAMILIES.index(UNSTATED)),
        *advanced(
            kinds_of_response()[1],
            _text("CURVES", "Covariates whose effect may be curved (names, with commas)"),
            _field("GROUPS", "Fields of groups, such as crews or villages", **many),
            _text("TERMS", "Further terms, as forest(ndvi, dem) + focal(ndvi, 500)"),
            *(_field(name, label, optional=True) for name, (_, label) in FIELDS.items()),
            *(
                core.QgsProcessingParameterBoolean(name, label, False, optional=True)
                for name, (_, label) in SWITCHES.items()
            ),
            seed(),
        ),
        *fit_outputs(),
    ]


def more_layers() -> Any:
    return _text("LAYERS", "Further layers, as mean or prob_present (with commas)")


def map_() -> list[Any]:
    return [
        core.QgsProcessingParameterExtent("EXTENT", "Extent", optional=True),
        _Number(
            "PIXEL_SIZE", "Pixel size in metres (degrees for the globe)", _Number.Type.Double, optional=True, minValue=0
        ),
        mask(),
        _text("LAYERS", "Layers (with commas; default: medians and widths)"),
        core.QgsProcessingParameterFolderDestination("MAPS", "Folder for the maps"),
    ]


def map_options() -> list[Any]:
    return advanced(
        _at(),
        _change(),
        _text("QUANTILES", "Quantiles, as 0.1, 0.9"),
        _text("EXCEED", "Map the chance above these values (with commas)"),
    )


def totals() -> list[Any]:
    return [
        _polygons("POLYGONS", "Polygons", optional=False),
        *_per_area(),
        *advanced(
            _points("CELLS", "Cells: points with the covariates, in place of rasters"),
            _text("WEIGHT_FIELD", "Field of weights, of the cells or else of the polygons"),
            _at(),
            _change(),
        ),
        core.QgsProcessingParameterFeatureSink("OUTPUT", "Totals"),
    ]


def next_plots() -> list[Any]:
    return [
        _Number("N", "Number of plots", _Number.Type.Integer, defaultValue=20, minValue=1),
        mask(),
        _Number("THRESHOLD", "Threshold that the map is to be told apart from", _Number.Type.Double, optional=True),
        *advanced(_points("CANDIDATES", "Points to choose among"), _at()),
        core.QgsProcessingParameterFeatureSink("OUTPUT", "Next plots"),
        core.QgsProcessingParameterFileDestination(
            "PICTURE", "The doubt before and after", "PNG (*.png)", optional=True
        ),
    ]


def report() -> list[Any]:
    return [
        _text("TITLE", "Title"),
        _text("UNITS", "Units of the outcome, as Mg/ha"),
        _Number("LEVEL", "Level of the intervals", _Number.Type.Double, defaultValue=0.95, minValue=0, maxValue=1),
        _text("EXCEED", "Map the chance above these values (with commas)"),
        mask(),
        _polygons("AREAS", "Areas for a table"),
        *_per_area(),
        fit_outputs()[0],
        core.QgsProcessingParameterFileDestination("REPORT", "Report", "HTML files (*.html)"),
    ]
