"""Changes to the text of a formula, which leave the rest as the user wrote it."""

import keyword
import re
from collections.abc import Sequence

from geonngp.design._syntax import focal_parts

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


def _outside(text: str, mark: str) -> list[int]:
    """Where a mark stands outside all quotes and brackets."""
    depth, found = 0, []
    for k, letter in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += {"(": 1, ")": -1}.get(letter, 0)
        if letter == mark and not depth:
            found.append(k)
    return found


def sides(formula: str) -> tuple[str, str]:
    cut = _outside(formula, "~")[0]
    return formula[:cut].strip(), formula[cut + 1 :].strip()


def written(name: str) -> str:
    plain = name.isidentifier() and name.isascii() and not keyword.iskeyword(name)
    return name if plain or focal_parts(name)[1] else f"`{name}`"


def _terms(formula: str) -> list[str]:
    right = sides(formula)[1]
    cuts = [-1, *_outside(right, "+"), len(right)]
    return [right[start + 1 : stop].strip() for start, stop in zip(cuts, cuts[1:])]


def _is(term: str, name: str) -> bool:
    return term.strip("`").casefold() == name.casefold()


def stands_alone(formula: str, name: str) -> bool:
    return any(_is(term, name) for term in _terms(formula))


def transformed(formula: str, transform: str) -> str:
    left, right = sides(formula)
    if _outside(left, "*") or _outside(left, "/"):  # a change of unit, which inside a transform would be undone
        left = f"I({left})"
    return f"{transform}({left}) ~ {right}" if transform else formula


def with_terms(formula: str, added: list[str], without: Sequence[str] = ()) -> str:
    """``without`` are covariates whose own terms go."""
    kept = [term for term in _terms(formula) if not any(_is(term, name) for name in without)]
    return f"{sides(formula)[0]} ~ {' + '.join(kept + added)}"
