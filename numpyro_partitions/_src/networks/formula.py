"""Terms from a formula in the style of the R package ergm, such as `edges + kstar(2:3)`.

formula   = [name "~"] call ("+" call)*
call      = name ["(" [argument ("," argument)*] ")"]
argument  = [name "="] (number [":" number] | quoted text | call)

A call with no brackets among the arguments is a text, such as the name of an attribute, unless
`offset` or `constraint` wants a term there. `c(...)` is a list.
"""

import difflib
import inspect
import re
from typing import Any, NamedTuple, NoReturn

from numpyro_partitions._src.networks import terms
from numpyro_partitions._src.networks.design import Term

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>-?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[iI]nf))(?![\w.])"""
    r"""|(?P<name>[\w.]+)|(?P<text>"[^"]*"|'[^']*'|`[^`]*`)|(?P<sign>\S))"""
)
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_NOT_IN_FORMULAS = ("custom", "statistics")
_FUNCTIONS = {
    name: function
    for name, function in vars(terms).items()
    if inspect.isfunction(function) and function.__module__ == terms.__name__
    if not name.startswith("_") and name not in _NOT_IN_FORMULAS
}
#: ergm's other names, each with our function and the keywords that it implies.
_ALIASES: dict[str, tuple[str, dict[str, int]]] = {
    "ttriple": ("ttriad", {}),
    "ctriple": ("ctriad", {}),
    "triangles": ("triangle", {}),
    "nodemain": ("nodecov", {}),
} | {
    alias.format(mode): (name, {"mode": mode})
    for mode in (1, 2)
    for alias, name in [
        ("b{}cov", "nodecov"),
        ("b{}factor", "nodefactor"),
        ("b{}degree", "degree"),
        ("b{}star", "kstar"),
        ("gwb{}degree", "gwdegree"),
    ]
}
_LONGEST_RANGE = 100
_DEEPEST = 10  # brackets within brackets


class _Token(NamedTuple):
    kind: str  # a group of `_TOKEN`, or "end"
    text: str


class _Call(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


class _Word(str):
    """A name with no quotes and no brackets."""


def parse_terms(formula: str) -> list[Term]:
    """
    >>> len(parse_terms("edges + nodematch(gender, diff = TRUE) + kstar(2:3)"))
    3
    """
    try:
        return [_term(call) for call in _Parser(formula).formula()]
    except ValueError as error:
        raise ValueError(f"Cannot read the terms {formula!r}. {error}") from None


class _Parser:
    def __init__(self, formula: str) -> None:
        found = [
            _Token(str(match.lastgroup), match[0].strip()) for match in _TOKEN.finditer(formula)
        ]
        self.tokens = [*found, _Token("end", ""), _Token("end", "")]
        self.position = 0

    def formula(self) -> list[_Call | _Word]:
        if self._ahead(1).text == "~":
            self._take("name", "the name of a network")
        self._skip("~")
        calls = [self._call(depth=0)]
        while self._skip("+"):
            calls.append(self._call(depth=0))
        self._take("end", "'+'")
        return calls

    def _call(self, depth: int) -> _Call | _Word:
        name = self._take("name", "a name")
        if not self._skip("("):
            return _Word(name)
        if depth == _DEEPEST:
            raise ValueError("It has too many brackets within brackets.")
        call = _Call(name, [], {})
        while not self._skip(")"):
            if (call.arguments or call.keywords) and not self._skip(","):
                self._fail("',' or ')' (a name with spaces or signs needs quotes)")
            if self._ahead(1).text == "=":
                key = self._take("name", "a name")
                self._skip("=")
                call.keywords[key] = self._value(depth + 1)
            else:
                call.arguments.append(self._value(depth + 1))
        return call

    def _value(self, depth: int) -> object:
        kind = self._ahead().kind
        if kind == "text":
            return self._take("text", "")[1:-1]
        if kind == "number":
            first = self._number()
            return _range(first, self._number()) if self._skip(":") else first
        call = self._call(depth)
        if isinstance(call, _Word):
            return _CONSTANTS.get(call, call)
        return [_plain(each) for each in call.arguments] if call.name == "c" else call

    def _number(self) -> float:
        number = float(self._take("number", "a number"))
        return int(number) if number.is_integer() else number

    def _ahead(self, steps: int = 0) -> _Token:
        return self.tokens[self.position + steps]

    def _skip(self, sign: str) -> bool:
        is_there = self._ahead() == ("sign", sign)
        self.position += is_there
        return is_there

    def _take(self, kind: str, wanted: str) -> str:
        token = self._ahead()
        if token.kind != kind:
            self._fail(wanted)
        self.position += 1
        return token.text

    def _fail(self, wanted: str) -> NoReturn:
        token = self._ahead()
        place = "at the end" if token.kind == "end" else f"in place of {token.text!r}"
        raise ValueError(f"It needs {wanted} {place}, as in 'edges + nodecov(age)'.")


def _range(first: float, last: float) -> list[int]:
    if not (
        isinstance(first, int) and isinstance(last, int) and 0 <= last - first < _LONGEST_RANGE
    ):
        raise ValueError(
            f"{first}:{last} must rise through at most {_LONGEST_RANGE} whole numbers."
        )
    return list(range(first, last + 1))


def _plain(value: object) -> object:
    if isinstance(value, _Call):
        raise ValueError(f"`{value.name}(...)` cannot be an argument. Give a name or a number.")
    return str(value) if isinstance(value, _Word) else value


def _term(call: object) -> Term:
    if isinstance(call, _Word):
        call = _Call(call, [], {})
    if not isinstance(call, _Call):
        raise ValueError(f"{call!r} is not a term.")
    name, implied = _ALIASES.get(call.name.lower(), (call.name.lower(), {}))
    if name not in _FUNCTIONS:
        close = difflib.get_close_matches(name, [*_FUNCTIONS, *_ALIASES], n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose among {', '.join(_FUNCTIONS)}."
        raise ValueError(f"There is no term {call.name!r}. {hint}")
    arguments, keywords = list(call.arguments), call.keywords | implied
    if name.startswith("gw") and keywords.pop("fixed", True) is not True:
        raise ValueError(f"The decay of `{name}` cannot be estimated. Drop `fixed`.")
    if "attr" in keywords:
        arguments.insert(0, keywords.pop("attr"))
    takes_term = name in ("offset", "constraint") and arguments
    inner = [_term(arguments.pop(0))] if takes_term else []
    signature = inspect.signature(_FUNCTIONS[name])
    try:
        bound = signature.bind(
            *inner, *map(_plain, arguments), **{key: _plain(keywords[key]) for key in keywords}
        )
        _check_arguments(name, bound.arguments)
        return _FUNCTIONS[name](*bound.args, **bound.kwargs)
    except (TypeError, OverflowError):
        raise ValueError(
            f"`{name}` takes {', '.join(signature.parameters) or 'nothing'}."
        ) from None


def _check_arguments(name: str, given: dict[str, Any]) -> None:
    if isinstance(given.get("attribute"), int | float):  # a column may be named 2020
        given["attribute"] = str(given["attribute"])
    if not isinstance(given.get("attribute", ""), str):
        raise ValueError(f"`{name}` takes the name of one attribute.")
    for key in ("diff", "drop_first"):
        if not isinstance(given.get(key, True), bool):
            raise ValueError(f"`{key}` of `{name}` must be TRUE or FALSE, not {given[key]!r}.")
    if name == "offset" and "coef" not in given:
        raise ValueError("`offset` needs its coefficient, as in offset(mutual, 0.5).")
