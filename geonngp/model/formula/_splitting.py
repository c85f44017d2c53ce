"""Taking these terms out of a formula's right side."""

import ast

from geonngp.model.formula._syntax import Parser, Token, factors
from geonngp.model.formula._terms import Everything, Group, Smooth, Term
from geonngp.model.formula._trees import Forest

_DOT, _OPEN, _CLOSE, _BAR, _PLUS, _MINUS = (Token("symbol", text) for text in ".()|+-")


def _pieces(tokens: list[Token], marks: str) -> list[list[Token]]:
    """Cut at these symbols outside any brackets. Each piece but the first begins with its symbol."""
    pieces, depth = [list[Token]()], 0
    for token in tokens:
        depth += (token == _OPEN) - (token == _CLOSE)
        if not depth and token.kind == "symbol" and token.text in marks:
            pieces.append([])
        pieces[-1].append(token)
    return pieces


def _is_name(tokens: list[Token]) -> bool:
    return len(tokens) == 1 and tokens[0].kind in ("name", "quoted")


def _term(parser: Parser, tokens: list[Token]) -> Term | None:
    if tokens == [_DOT]:
        return Everything(".", [], everything=True)
    if _BAR in tokens:
        if tokens[:3] != [_OPEN, Token("number", "1"), _BAR] or tokens[4:] != [_CLOSE] or not _is_name(tokens[3:4]):
            raise parser.fault(
                "may have | only as (1 | group). For groups within groups, add a column ab that joins both names, and "
                "write (1 | a) + (1 | ab). For an effect that changes from place to place, use varying=."
            )
        return Group(tokens[3].text.strip(), [ast.Name(parser.alias(tokens[3].text, classes=True))])
    calls = list(factors(tokens))
    if len(calls) != 1 or calls[0][:2] not in (("call", "s"), ("call", "forest")):
        return None
    if Token("symbol", "=") in tokens:
        raise parser.fault(
            f"may have no options in {calls[0][1]}(), which learns from the data how much to bend. Leave them out, as "
            "in s(x). For a curve of a set size, write cr(x, df=4), and for a cycle cc()."
        )
    first, *others = _pieces(tokens[2:-1], ",")
    written = [first, *(piece[1:] for piece in others)]
    arguments = [_argument(parser, each) for each in written if each != [_DOT]]
    names = (["."] if [_DOT] in written else []) + [parser.readable(ast.unparse(each)) for each in arguments]
    if calls[0][1] == "forest":
        return Forest(f"forest({', '.join(names)})", arguments, [_DOT] in written)
    if len(names) != 1 or not arguments:
        raise parser.fault("may have just one covariate in s(), as s(depth). For several together, write forest(a, b).")
    return Smooth(f"s({names[0]})", arguments)


def _argument(parser: Parser, tokens: list[Token]) -> ast.expr:
    if tokens[:2] == [Token("name", "C"), _OPEN] and _is_name(tokens[2:-1]):
        return ast.Name(parser.alias(tokens[2].text, classes=True))
    return parser.expression(tokens)


def split_terms(parser: Parser, tokens: list[Token]) -> tuple[list[Term], list[Token]]:
    """Return the special terms, with those that need the response last; and what is left for formulaic."""
    terms, rest, dropped = list[Term](), list[Token](), list[ast.expr]()
    for piece in filter(None, _pieces(tokens, "+-")):
        if piece[0] == _MINUS and _is_name(piece[1:]) and _DOT in tokens:
            dropped.append(parser.expression(piece[1:]))
        elif piece[0] != _MINUS and (term := _term(parser, piece[piece[0] == _PLUS :])):
            terms.append(term)
        else:
            rest += piece
    for term in terms:
        term.without = dropped
    rest = [Token("number", "1"), *rest] if terms and (not rest or rest[0] in (_PLUS, _MINUS)) else rest
    return sorted({term.label: term for term in terms}.values(), key=lambda term: term.needs_response), rest
