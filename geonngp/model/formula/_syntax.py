"""The formula language. formulaic runs terms as Python, so nothing reaches it that has not been checked here.

Every column's name is swapped for an alias first. So `def`, `min` and `soil pH` all work as names, and what is left
can hold nothing but aliases, numbers, strings, arithmetic and the listed functions.
"""

import ast
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from geonngp._errors import InputError, listing
from geonngp.model.transforms._fixed import BOUNDED, LEARNT

COMPOSITION = "composition"
MAX_LENGTH, MAX_DEPTH, MAX_COLUMNS = 4000, 20, 200
_LISTED = re.compile(r"[+,] ?(?:[^\W\d][\w.]{0,99}|`[^`]{1,100}`) ?(?=[+,)]|$)")
_LONGEST_LIST = 60_000  # characters, of a formula that does little but list covariates

ELEMENTWISE = (
    "sqrt",
    "log",
    "log1p",
    "log2",
    "log10",
    "logit",
    "exp",
    "abs",
    "sin",
    "cos",
    "tan",
    "minimum",
    "maximum",
    "I",
)
# Functions that learn from the data, with the arguments that each may have after the first.
STATEFUL = {
    "scale": ("center", "scale", "ddof"),
    "center": (),
    "standardize": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound", "extrapolation"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "cc": ("df", "knots", "lower_bound", "upper_bound"),
}
# Without these, a B-spline refuses values beyond the fitted ones, and a cubic spline repeats the intercept.
_DEFAULTS = {"bs": {"extrapolation": "clip"}, "cr": {"constraints": "center"}, "cc": {"constraints": "center"}}
_ELSEWHERE = {  # what formulas have in R
    "offset": "take that term out, and give what is inside it as offset=, such as offset='log(area)'",
    "cbind": "write the successes as the response, and give their number of trials as trials=",
    **dict.fromkeys(("factor", "as.factor"), "classes are written as C(column)"),
    **dict.fromkeys(("te", "ti", "t2"), "write forest(a, b) for covariates that act together"),
    "ns": "a natural spline is written as cr(x, df=4)",
    "ln": "the natural logarithm is written as log()",
}
_LARGEST_ARGUMENT, _HIGHEST_POWER = 50, 8

_TOKEN = re.compile(
    r"""\s*(?:`(?P<quoted>[^`]+)`|(?P<string>"[^"\\\n]*"|'[^'\\\n]*')|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|[<>=!]=|[-+*/^:~(),<>=\[\]|.]))"""
)
_ALIAS = re.compile(r"_v(\d+)_")


class Written(NamedTuple):
    name: str  # as written
    classes: bool  # written as C(name)


class Token(NamedTuple):
    kind: str
    text: str


@dataclass
class Parser:
    """Parses the parts of one formula, and collects their variables. A variable's alias is ``_v<position>_``."""

    text: str
    variables: list[Written] = field(default_factory=list)
    calls: list[ast.expr] = field(default_factory=list)

    def fault(self, problem: str) -> InputError:
        return InputError(f"The formula {self.text[:200]!r} {problem}")

    def sides(self) -> tuple[list[Token], list[Token]]:
        tokens = self.tokens()
        tildes = [k for k, token in enumerate(tokens) if token == ("symbol", "~")]
        if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
            raise self.fault(
                "needs a response, one ~ and terms, as in 'biomass ~ ndvi + elev'. For no terms, write ~ 1."
            )
        return tokens[: tildes[0]], tokens[tildes[0] + 1 :]

    def response(self, tokens: list[Token]) -> ast.expr:
        """Parse an expression, perhaps with a learnt power around all of it."""
        (kind, name, inner), *others = factors(tokens)
        if kind == "call" and name in LEARNT and not others and len(inner) > 3 and inner[-1] == ("symbol", ")"):
            return ast.Call(ast.Name(name), [self.expression(inner[2:-1])], [])
        if kind == "call" and name == BOUNDED and not others:
            return self._bounded(inner)
        if kind == "call" and name in (COMPOSITION, "C") and not others:
            return self._columns(name, inner)
        return self.expression(tokens)

    def _columns(self, name: str, call: list[Token]) -> ast.expr:
        """Parse composition(a, b, c), or C(a) for classes that are numbers."""
        columns, commas = call[2:-1:2], call[3:-1:2]
        listed = all(each.kind in ("name", "quoted") for each in columns) and commas == [("symbol", ",")] * (
            len(columns) - 1
        )
        if not listed or not (len(columns) == 1 if name == "C" else 2 <= len(columns) <= _LARGEST_ARGUMENT):
            raise self.fault("needs the bare names of columns there, as composition(sand, silt, clay) or C(soil).")
        return ast.Call(ast.Name(name), [ast.Name(self.alias(each.text)) for each in columns], [])

    def _bounded(self, call: list[Token]) -> ast.expr:
        """Parse bounded(values, low, high)."""
        commas = [k for k, token in enumerate(call) if token == ("symbol", ",")][-2:]
        try:
            low, high = (float("".join(text for _, text in call[a + 1 : b])) for a, b in zip(commas, [*commas[1:], -1]))
        except ValueError:
            low = high = 0.0
        if not -math.inf < low < high < math.inf:
            raise self.fault("needs two limits, the lower first. Write them as numbers, as bounded(cover, 0, 100).")
        limits = [ast.Constant(int(each) if each.is_integer() else each) for each in (low, high)]
        return ast.Call(ast.Name(BOUNDED), [self.expression(call[2 : commas[0]]), *limits], [])

    def tokens(self) -> list[Token]:
        text, tokens, position, depth = unicodedata.normalize("NFC", self.text).rstrip(), [], 0, 0
        if len(text) > _LONGEST_LIST or len(_LISTED.sub("", text)) > MAX_LENGTH:
            raise self.fault(f"is over {MAX_LENGTH:,} characters long. Compute its terms as columns first.")
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                raise self.fault(
                    f"cannot have {text[position:].strip()[:12]!r}. Put a column's odd name in `backticks`."
                )
            position, kind = match.end(), str(match.lastgroup)
            tokens.append(Token(kind, match[kind]))
            depth += (tokens[-1] == ("symbol", "(")) - (tokens[-1] == ("symbol", ")"))
            if not 0 <= depth <= MAX_DEPTH:
                break
        if depth:
            raise self.fault("has brackets that do not match, or that nest too deep. Correct them.")
        return self._with_focals(tokens)

    def _with_focals(self, tokens: list[Token]) -> list[Token]:
        """Rewrite each focal(raster, metres) as one name, so that it can stand wherever a column can."""
        for k in reversed(range(len(tokens) - 1)):
            if tokens[k : k + 2] == [("name", "focal"), ("symbol", "(")]:
                kinds = [
                    text if kind == "symbol" else kind.replace("quoted", "name") for kind, text in tokens[k + 2 : k + 6]
                ]
                if kinds != ["name", ",", "number", ")"] or not 0 < float(tokens[k + 4].text) < math.inf:
                    raise self.fault("needs a raster's name and a distance in metres in focal(), as focal(ndvi, 500).")
                tokens[k : k + 6] = [Token("quoted", focal_name(tokens[k + 2].text.strip(), float(tokens[k + 4].text)))]
        return tokens

    def alias(self, name: str, classes: bool = False) -> str:
        variable = Written(name.strip(), classes)
        if variable not in self.variables:
            self.variables.append(variable)
        return f"_v{self.variables.index(variable)}_"

    def readable(self, text: str) -> str:
        """Put the names back in place of their aliases."""

        def name(match: re.Match[str]) -> str:
            variable = (
                self.variables[int(match[1])] if int(match[1]) < len(self.variables) else Written(match[0], False)
            )
            return f"C({variable.name})" if variable.classes else variable.name

        return _ALIAS.sub(name, re.sub(r", (extrapolation='clip'|constraints='center')", "", text))

    def expression(self, tokens: list[Token], stateful: bool = False) -> ast.expr:
        """Parse arithmetic on columns."""
        words = []
        for k, (kind, text) in enumerate(tokens):
            following = tokens[k + 1] if k + 1 < len(tokens) else None
            if kind == "name" and following == ("symbol", "("):
                words.append(self._function(text, stateful))
            elif kind == "name" and (following == ("symbol", "=") or text in ("True", "False")):
                words.append(text)
            else:
                words.append(self.alias(text) if kind in ("name", "quoted") else "**" if text == "^" else text)
        return self._checked(self._tree(words))

    def _function(self, name: str, stateful: bool) -> str:
        name, allowed = re.sub(r"^(np|numpy)\.", "", name), [*ELEMENTWISE, *(STATEFUL if stateful else ())]
        if name in ("s", "forest"):
            raise self.fault(f"may have {name}() only as a term of its own, joined to the others with +.")
        if name in LEARNT:
            raise self.fault(
                f"may have {name}() only around its whole left side, as in '{name}(y) ~ a'. Its power is learnt."
            )
        if name in _ELSEWHERE:
            raise self.fault(f"cannot call {name!r}. Here, {_ELSEWHERE[name]}.")
        if name not in allowed:
            raise self.fault(f"cannot call {name[:40]!r} there. Use {listing(allowed, 30)}, or C(column) as a term.")
        return name

    def _tree(self, words: list[str]) -> ast.expr:
        try:
            if len(words) <= 4 * MAX_COLUMNS:
                return ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            pass
        raise self.fault("cannot be read. Join terms with +, and put a name that has spaces in `backticks`.")

    def _checked(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Name(id=name) if _ALIAS.fullmatch(name):
                return node
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return ast.Constant(float(value))  # a power of integers could take for ever
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return ast.UnaryOp(op, self._checked(operand))
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow() as op, right):
                return ast.BinOp(self._checked(left), op, self._checked(right))
            case ast.Compare(left, [op], [ast.Constant(value=str()) as text]):
                return ast.Compare(self._checked(left), [op], [text])
            case ast.Compare(left, [op], [right]):
                return ast.Compare(self._checked(left), [op], [self._checked(right)])
            case ast.Call(ast.Name(id=name) as function, args, []) if name in ELEMENTWISE:
                if len(args) == 1 + name.endswith("imum"):
                    return ast.Call(function, [self._checked(arg) for arg in args], [])
            case ast.Call(ast.Name(id=name) as function, [first, *rest], keywords) if name in STATEFUL:
                given = dict(zip(STATEFUL[name], rest)) | {str(keyword.arg): keyword.value for keyword in keywords}
                if len(given) == len(rest) + len(keywords) and set(given) <= set(STATEFUL[name]):
                    values = {key: self._literal(key, value) for key, value in given.items()}
                    values |= {key: ast.Constant(v) for key, v in _DEFAULTS.get(name, {}).items() if key not in given}
                    return ast.Call(function, [self._checked(first)], [ast.keyword(*pair) for pair in values.items()])
        raise self.fault(f"cannot have {self.readable(ast.unparse(node))[:80]!r}. Compute that as a column first.")

    def _literal(self, name: str, node: ast.expr) -> ast.expr:
        try:
            value = ast.literal_eval(node)
        except (ValueError, TypeError):
            value = None
        size = len(value) if isinstance(value, list | tuple) else value if name in ("df", "degree") else 0
        if value is None or not isinstance(size, int) or not 0 <= size <= _LARGEST_ARGUMENT:
            raise self.fault(f"needs a plain value for {name}. A count may be up to {_LARGEST_ARGUMENT}.")
        return node

    def terms(self, tokens: list[Token]) -> tuple[str, ast.expr]:
        """Return the right side as formulaic's text, and as a tree from which `width` finds its size."""
        words, shadow = list[str](), list[str]()
        for kind, text, inner in factors(tokens):
            if kind == "call" and text == "C" and len(inner) == 4 and inner[2].kind in ("name", "quoted"):
                word = stand_in = self.alias(inner[2].text, classes=True)
            elif kind == "call":
                self.calls.append(self.expression(inner, stateful=True))
                word, stand_in = ast.unparse(self.calls[-1]), f"call{len(self.calls) - 1}"
            elif kind in ("name", "quoted"):
                word = stand_in = self.alias(text)
            elif text in ("^", "**") and shadow[-1:] != [")"]:
                raise self.fault(
                    "has a power, which among terms means their interactions. For a square, write I(x**2)."
                )
            elif text in tuple("+-*/:()^01") or text == "**" or (text.isdecimal() and shadow[-1:] == ["**"]):
                word, stand_in = text, {":": "@", "^": "**"}.get(text, text)
            else:
                raise self.fault(f"cannot have {text[:20]!r} among its terms. Put arithmetic inside I(...).")
            words.append(word)
            shadow.append(stand_in)
        return " ".join(words), self._tree(shadow)

    def require_periods(self) -> None:
        """Refuse a cyclic spline without its period, as it would join the least and the greatest value that were
        sampled.
        """
        for node in (node for call in self.calls for node in ast.walk(call) if isinstance(node, ast.Call)):
            if ast.unparse(node.func) == "cc" and not {"lower_bound", "upper_bound"} <= {k.arg for k in node.keywords}:
                name = self.readable(ast.unparse(node.args[0]))
                raise self.fault(
                    f"needs the period of cc(). For days of the year, write cc({name}, df=5, lower_bound=0, "
                    "upper_bound=365). For months the upper bound is 12, and for directions 360."
                )

    def without_repeats(self, terms: str) -> str:
        """Keep the first of two equal calls in a term.

        formulaic remembers only one of two equal calls in a term, and relearns the other on any new rows. So the first
        is kept, and stands in for the others.
        """
        for written, once in self._repeats():
            terms = terms.replace(written, once)
        return terms

    def with_repeats(self, name: str) -> str:
        for written, once in self._repeats():
            name = name.replace(once, written)
        return name

    def _repeats(self) -> list[tuple[str, str]]:
        pairs: list[tuple[str, str]] = []
        for written in sorted(set(map(ast.unparse, self.calls)), key=len, reverse=True):
            learning = (
                node
                for node in ast.walk(ast.parse(written))
                if getattr(getattr(node, "func", None), "id", "") in STATEFUL
            )
            once = written
            for call in sorted(set(map(ast.unparse, learning)), key=lambda text: (-len(text), text)):
                before, _, after = once.partition(call)
                if call in after:
                    key = len(pairs) * _LONGEST_LIST + len(before)
                    once = f"{before}_keep({key}, {call}){after.replace(call, f'_kept({key})')}"
            if once != written:
                pairs += [(written, once)]
        return pairs

    def width(self, node: ast.expr, levels: Callable[[str], int]) -> float:
        """Estimate about how many columns the terms expand to, found without expanding them."""
        match node:
            case ast.Name(id=name) if name.startswith("call"):
                keywords = [part for part in ast.walk(self.calls[int(name[4:])]) if isinstance(part, ast.keyword)]
                sizes = [ast.literal_eval(part.value) for part in keywords if part.arg in ("df", "degree", "knots")]
                return max([1, *(len(size) + 3 if isinstance(size, list | tuple) else size for size in sizes)])
            case ast.Name(id=name):
                return levels(name)
            case ast.Constant():
                return 1
            case ast.UnaryOp(operand=operand):
                return self.width(operand, levels)
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as power)):
                terms = int(min(self.width(left, levels), 1e6))
                if not 0 < power <= _HIGHEST_POWER or terms**power > 1e5:  # formulaic lists every product first
                    return math.inf
                return sum(math.comb(terms, k + 1) for k in range(power))
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                return self.width(left, levels) + self.width(right, levels)
            case ast.BinOp(left, ast.MatMult(), right):
                return self.width(left, levels) * self.width(right, levels)
            case ast.BinOp(left, ast.Mult() | ast.Div(), right):
                return (self.width(left, levels) + 1.0) * (self.width(right, levels) + 1) - 1
        raise self.fault("cannot be read. Join terms with +.")


def factors(tokens: list[Token]) -> Iterator[tuple[str, str, list[Token]]]:
    """Yield the tokens, with each call and all inside its brackets as one."""
    start = 0
    while start < len(tokens):
        stop, (kind, text) = start + 1, tokens[start]
        if kind == "name" and tokens[stop : stop + 1] == [("symbol", "(")]:
            kind, depth, stop = "call", 1, stop + 1
            while depth and stop < len(tokens):
                depth += (tokens[stop] == ("symbol", "(")) - (tokens[stop] == ("symbol", ")"))
                stop += 1
        yield kind, text, tokens[start:stop]
        start = stop


def focal_name(raster: str, metres: float) -> str:
    return f"focal({raster}, {metres:.10g})"


def focal_parts(name: str) -> tuple[str, float]:
    """Return the raster and the metres, which are 0 for any other variable."""
    match = re.fullmatch(r"focal\((.+), ([0-9.]+(?:e[+-][0-9]+)?)\)", name)
    return (match[1], float(match[2])) if match else (name, 0.0)


def aliases_in(text: str) -> list[int]:
    return sorted({int(number) for number in _ALIAS.findall(re.sub(r"'[^']*'|\"[^\"]*\"", "", text))})
