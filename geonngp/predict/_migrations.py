"""Older saved fits, brought up to the present format in memory."""

from typing import Any

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io._container import coded
from geonngp.model.formula._formula import Formula

FORMAT_VERSION = 4

Header = dict[str, Any]


def migrate(version: int, header: Header, arrays: dict[str, Array]) -> None:
    if version not in (1, 3, FORMAT_VERSION):
        raise InputError(f"no release of geonngp wrote format version {version}.")
    for first, step in ((1, _from_1), (3, _from_3)):
        if version <= first:
            step(header, arrays)


def _from_1(header: Header, arrays: dict[str, Array]) -> None:
    """Bring format 1 to format 3.

    It had no detection limits, spread, groups or sphere, had an empty array for a block that the family lacks, kept the
    constant in the name of log(y + 1), and of the covariates kept only those that are columns of X.
    """
    absent = [name for name in ("noise", "dispersion") if f"parameters/{name}" in header["empty"]]
    header["parameter_order"] = [name for name in header["parameter_order"] if name not in absent]
    arrays["observations/censoring"] = np.zeros(len(arrays["observations/site"]), int)
    arrays["observations/spread"] = np.empty((len(arrays["observations/site"]), 0))
    header |= {"doubts": [], "faults": []} | header
    formulas = [Formula(each["text"], rescales=False) for each in header["design"]["formulas"]]
    names = {
        each.response_text.partition("(")[2][:-1]: each.outcome for each in formulas if each.response_transform.shift
    }
    for prior in (prior for prior in header["priors"]["fields"].values() if isinstance(prior, dict)):
        for key in list(prior.get("by_name", ())):
            outcome, colon, term = key.partition(":")
            prior["by_name"][names.get(outcome, outcome) + colon + term] = prior["by_name"].pop(key)

    (first, *others), fixed = header["design"]["formulas"], arrays["observations/fixed"]
    plain = {name: k for k, name in enumerate(first["names"]) if name in header["design"]["spans"] and not others}
    header |= {"sphere": False, "candidates": [], "covariates": {name: coded(fixed[:, k]) for name, k in plain.items()}}
    arrays["observations/groups"] = np.empty((len(arrays["observations/site"]), 0), int)


def _from_3(header: Header, arrays: dict[str, Array]) -> None:
    """Bring format 3 to format 4.

    Its runs were never extended, its surfaces had a wider prior on a log or logit scale, and it had no ceilings or
    probes. It undid fewer transforms, and only warned of a mean that is now recalibrated.
    """
    header |= {"fixed_length": True, "link_scale": 2.0, "ceiling": None, "probes": {}}
    header |= {"predictor": "posterior", "time": header["settings"]["time"]}
    for formula in header["design"]["formulas"]:
        formula["rescales"] = False
    for name in ("notes", "doubts"):
        header[name] = [note for note in header[name] if not note.startswith("At the plots, the predicted mean")]
