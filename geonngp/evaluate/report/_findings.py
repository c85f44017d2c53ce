"""The report's verdict, in plain words."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from geonngp.evaluate._scores import are_probabilities, reliability
from geonngp.evaluate._validation import Validation
from geonngp.predict._predictor import Predictor

_TOLERATED = 0.02  # a coverage this near its level is honest, however many points show that it is not exact
_MOST_OUTSIDE = 0.05  # of the map
_ROW = re.compile(r"(,? first|:| in)? row \d+ \(index ")
_UNLIKELY = 0.01  # the chance of a false alarm, as for the coverage


class Finding(NamedTuple):
    question: str
    answer: str
    detail: str
    good: bool | None  # None where the answer is neither good nor bad


def interval_findings(predictor: Predictor, checks: pd.DataFrame, held_out: bool, level: float = 0.95) -> list[Finding]:
    findings, outcomes = [], predictor.data.design.outcomes
    how = "held-out observations" if held_out else "observations, each predicted from the other sites,"
    for outcome, own in checks.groupby("outcome"):
        name = f" of {outcomes[outcome]}" if len(outcomes) > 1 else ""  # type: ignore[index]
        if are_probabilities(predictor, own):
            findings.append(
                _probability_finding(
                    own, how, "in their likeliest class" if predictor.data.design.labels else "present"
                )
            )
            continue
        coverage = float((np.abs(own["pit"] - 0.5) <= level / 2).mean())  # fair to counts and zeros too
        inside = own["observed"].between(own["lower"], own["upper"]).mean()
        slack = max(_TOLERATED, 2.5 * np.sqrt(level * (1 - level) / len(own)))
        good = abs(coverage - level) <= slack
        answer = (
            "Yes." if good else "No: they are too narrow." if coverage < level else "They are wider than they need be."
        )
        detail = f"Of {len(own):,} {how} {inside:.1%} lie inside their {100 * level:g}% interval."
        if inside > coverage + _TOLERATED / 2:
            detail += " Whole numbers and zeros often fall on a limit, so a true interval holds more than its level."
        if not held_out:
            detail += " This tests places among the data; the next answer is for the whole map."
        findings.append(Finding(f"Are the intervals{name} honest?", answer, detail, bool(good)))
    return findings


def _probability_finding(checks: pd.DataFrame, how: str, what: str) -> Finding:
    """Judge predicted probabilities, since an interval for 0 or 1 can hardly miss.

    So plots with like probabilities are grouped, and their presences counted.
    """
    groups = reliability(checks)
    gaps = groups["observed"] - groups["predicted"]
    probability, worst = chi2.sf(((gaps / groups["error"]) ** 2).sum(), len(groups)), groups.loc[gaps.abs().idxmax()]
    good = bool(probability > _UNLIKELY or np.sqrt((gaps**2).mean()) <= _TOLERATED)
    detail = (
        f"{len(checks):,} {how} were put in {len(groups)} groups by their probability. In the group that is furthest "
        f"off, {worst['predicted']:.0%} were expected to be {what}, and {worst['observed']:.0%} were."
    )
    return Finding(
        "Are the probabilities honest?", "Yes." if good else "No: they do not match what was found.", detail, good
    )


def map_findings(validation: Validation | str) -> list[Finding]:
    """Judge the whole map. ``validation`` may be the reason why there is none."""
    question = "Is the map better than plain regression?"
    if isinstance(validation, str):
        return [Finding(question, "That was not measured.", validation, None)]
    answer = {True: "Yes.", False: "No: it is worse.", None: "No: about the same."}[validation.better]
    inside = validation.outside <= _MOST_OUTSIDE
    detail = f"{validation.cover} The layers distance and novelty show where."
    return [
        Finding(question, answer, validation.comparison, validation.better),
        Finding(
            "Is the map within what was tested?",
            "Yes, or nearly all." if inside else "No: much of it is not.",
            detail,
            inside,
        ),
    ]


def without_rows(note: str) -> str:
    """Cut a note where it begins to name plots, with their labels, places or values."""
    found = _ROW.search(note)
    return note if found is None else f"{note[: found.start()]} … (the fit's own notes name the rows)."


def warning_findings(warned: list[str]) -> list[Finding]:
    question = "Does anything in the data look wrong?"
    return [Finding(question, "Yes: check this before you use the map.", warning, False) for warning in warned]
