"""The family of a call that states none."""

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, match_name
from geonngp.design._formula import Formula, parse_formulas
from geonngp.fitting._recipe import Recipe
from geonngp.gis._nodata import undeclared_codes
from geonngp.gis.tables._cells import as_numbers


def why_binomial(table: gpd.GeoDataFrame, recipe: Recipe) -> str:
    """Say what shows that the response is binomial, if anything does."""
    if recipe.extras["trials"] is not None:
        return "There are trials"
    names = [each.outcome for each in parse_formulas(recipe.formula) if _holds_presences(table, each)]
    return f"The values of {names[0]!r} are presences" if names else ""


def _holds_presences(table: gpd.GeoDataFrame, formula: Formula) -> bool:
    if formula.transform != "identity":
        return False
    try:
        formula.bind(lambda name: name)
        columns = {name: table[match_name(name, table.columns, "column")] for name in formula.inputs}
        texts = formula.compared_with_text
        values = {
            name: each.to_numpy(object) if name in texts else as_numbers(each, Notes())
            for name, each in columns.items()
        }
        found = formula.evaluate(values, len(table))
    except InputError:  # reading the data will name the fault
        return False
    return np.unique(found[np.isfinite(found) & ~undeclared_codes(found)]).tolist() == [0, 1]
