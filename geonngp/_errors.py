"""The errors and warnings that users meet, and the checks of plain arguments."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be used, but something in them looks wrong, or was dropped."""


class ConvergenceWarning(UserWarning):
    """With the ``draws`` that were asked for, the chains disagree or hold too few effective draws."""


class ConvergenceError(RuntimeError):
    """The chains did not converge within the budget. Its ``fit`` holds their draws, but makes no maps."""

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    import inspect

    frame, level, home = inspect.currentframe(), 1, os.path.dirname(__file__)
    while frame is not None and frame.f_code.co_filename.startswith(home):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Notes(list[str]):
    """What was dropped, assumed or doubted, each said once.

    ``warned`` are those on which the user must act. They come with a warning, which if ``quiet`` is left to the caller.
    """

    def __init__(self, messages: Iterable[str] = (), warned: Iterable[str] = (), quiet: bool = False) -> None:
        super().__init__(messages)
        self.warned, self._quiet = list(warned), quiet

    def note(self, message: str) -> None:
        if message not in self:
            self.append(message)

    def warn(self, message: str) -> None:
        if message not in self:
            self.append(message)
            self.warned.append(message)
            if not self._quiet:
                warn(message)


def listing(names: Iterable[Any], most: int = 12) -> str:
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def find_name(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that equals ``name``, or else the only one that does so ignoring case."""
    known = list(known)
    if name in known:
        return name
    alike = {other for other in known if other.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else None


def match_name(name: str, known: Iterable[str], what: str, remedy: str = "") -> str:
    """Find a name as `find_name` does, or raise an error that offers the nearest names."""
    known = list(known)
    found = find_name(str(name), known)
    if found is not None:
        return found
    folded = difflib.get_close_matches(str(name).casefold(), [other.casefold() for other in known], cutoff=0.55)
    near = [other for each in dict.fromkeys(folded) for other in known if other.casefold() == each]
    offer = f"Did you mean {listing(near)}?" if near else f"Choose from {listing(known) or 'nothing'}."
    raise InputError(f"There is no {what} named {str(name)[:80]!r}. {offer} {remedy}".strip())


def choice(value: Any, valid: Iterable[str], name: str) -> str:
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"{name}={value!r} is not known. Choose from {listing(valid, 30)}.")
    return value


def whole(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name}={value!r} cannot be used. Give a whole number from {low:,} to {high:,}.")
    return int(value)


def number(value: Any, name: str, above: float = -math.inf, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        limits = [f"{side} {limit:g}" for side, limit in (("above", above), ("below", below)) if math.isfinite(limit)]
        raise InputError(f"{name}={value!r} cannot be used. Give a finite number {' and '.join(limits)}".strip() + ".")
    return float(value)
