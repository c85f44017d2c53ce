"""What each layer shows, in words."""

from geonngp._types import Quantile
from geonngp.predict._predictor import Layer, Predictor

_WORDS = {"sd": "standard deviation", "ci_width": "width of the interval"}
_WORDS |= {end: f"{end} end of the interval" for end in ("lower", "upper")}


def ramp_of(layer: Layer) -> str:
    """Name the colour ramp that suits a layer."""
    if isinstance(layer.statistic, float):
        return "probability"
    return "spread" if layer.statistic in ("sd", "ci_width") else layer.kind


def legend_of(predictor: Predictor, layer: Layer, scale: str, change: bool) -> str:
    if isinstance(layer.statistic, float):
        own = layer.quantity is None and layer.kind != "probability"
        return "chance" + (" of an increase" if change and not layer.statistic else f" above {layer.statistic:g}") * own
    if layer.kind not in ("value", "signed"):
        return layer.legend
    number = 0 if predictor.data.design.labels else layer.outcome
    outcome, name = predictor.outcomes[number], predictor.data.design.outcomes[number]
    if scale == "model":
        unit = f"in units of {outcome.model_unit or name}"
    else:
        unit = "as a chance" if outcome.kind in ("proportion", "classes") else f"in units of {name}"
    statistic = layer.statistic
    words = (
        f"{100 * statistic.level:g}% quantile" if isinstance(statistic, Quantile) else _WORDS.get(statistic, statistic)
    )
    return f"{words}{' of the change' * change}, {layer.legend or unit}"
