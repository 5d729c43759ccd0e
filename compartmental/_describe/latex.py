"""Names, numbers and expressions as LaTeX."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from compartmental._declare.expressions import (
    Call,
    Constant,
    Expression,
    Index,
    Operation,
    Parameter,
    Stack,
    Time,
    name_of,
    walk,
)
from compartmental._declare.rules import Earlier, Rule, Tally
from compartmental._declare.schedules import Due
from compartmental._declare.time_functions import Interpolation, Piecewise
from compartmental._declare.totals import Moved, Total
from compartmental._declare.units import Dates

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|chi|psi|"
    "omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_ESCAPES = {"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", " ": "\\ ", "'": r"{\prime}", '"': ""}
_ESCAPES |= {character: f"\\{character}" for character in "#$%&_{}"}
_ESCAPES |= {character: f"{{{character}}}" for character in "+<>=,:"} | {"-": r"\text{-}"}
_INFIX = {"add": "+", "subtract": "-", "less": "<", "less_equal": r"\le"}
_MOST_NODES, _MOST_ITEMS = 200, 6

# How tightly a piece of text holds together. None reaches the last, so asking for it always gives brackets.
SUM, PRODUCT, ATOM, _BRACKETED = range(4)
Text = tuple[str, int]
# Gives a symbol of its own, with this description, to something that cannot be written out.
StandIn = Callable[[Hashable, str], str]


def word(text: str) -> str:
    escaped = (_ESCAPES.get(c, c if c.isascii() else rf"\text{{{c}}}") for c in text)
    return rf"\mathrm{{{''.join(escaped)}}}"


def symbol(name: str, indices: Iterable[str] = ()) -> str:
    """beta is Greek, and S_h has a subscript. A longer name is one upright word."""
    head, _, tail = name.partition("_")
    if (_GREEK.fullmatch(head) or re.fullmatch("[A-Za-z]", head)) and (tail or head == name):
        return indexed(f"\\{head}" if _GREEK.fullmatch(head) else head, [*([word(tail)] if tail else []), *indices])
    return indexed(word(name), indices)


def indexed(base: str, indices: Iterable[str]) -> str:
    listed = ",".join(indices)
    return f"{base}_{{{listed}}}" if listed else base


def number(value: float) -> Text:
    digits, _, exponent = f"{value + 0.0:.6g}".replace("inf", r"\infty").partition("e")
    text = rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits
    return text, SUM if value < 0 else PRODUCT if exponent else ATOM


def held(text: Text, tightness: int) -> str:
    return text[0] if text[1] >= tightness else rf"\left({text[0]}\right)"


def product(factors: Iterable[str]) -> str:
    text = ""
    for factor in (factor for factor in factors if factor not in ("1", "")):
        # A dot wherever a space alone could be misread: beside a word, before a digit, or as in 4 1/2.
        after_word = re.search(r"\\mathrm\{[^{}]*\}$", text) or (text[-1:].isdigit() and factor.startswith(r"\frac"))
        dotted = after_word or factor[0].isdigit() or factor.startswith(r"\mathrm")
        text += (r" \cdot " if dotted else r" \, ") * bool(text) + factor
    return text or "1"


def fraction(above: str, below: str) -> str:
    return rf"\frac{{{above}}}{{{below}}}"


def call(name: str, args: Iterable[str]) -> str:
    return rf"\operatorname{{{word(name)}}}\left({', '.join(args)}\right)"


def expression(value: Expression, total: Callable[[Total], Text], stand_in: StandIn) -> Text:
    """`value` has no values by stratum left in it. `total` writes a sum over people or flows."""
    nodes = walk([value], lambda node: not isinstance(node, Total | Rule))
    if len(nodes) > _MOST_NODES:
        return stand_in(value, r"\text{an expression too long to show}"), ATOM
    texts: dict[Expression, Text] = {}
    for node in nodes:
        if isinstance(node, Total | Rule):
            texts[node] = total(node) if isinstance(node, Total) else _rule(node, total, stand_in)
        else:
            texts[node] = _node(node, [texts[arg] for arg in node.args], stand_in)
    return texts[value]


def _rule(rule: Rule, total: Callable[[Total], Text], stand_in: StandIn) -> Text:
    """The flows that it watches go by name, since their rates may depend on it."""

    def named(each: Total) -> Text:
        return (word(repr(each)), ATOM) if isinstance(each, Moved) else total(each)

    on, until, lasting, *reviews = (expression(arg, named, stand_in)[0] for arg in rule.args)
    parts = [rf"1 \text{{ from when }} {on}", *[rf"\text{{for }} {lasting}"] * rule.has_length]
    parts += [rf"\text{{until }} {until}"] * rule.has_until + [r"\text{repeatedly}"] * rule.repeat
    text = r" \\ &\quad ".join([*parts, *(rf"\text{{reviewed at }} t = {each}" for each in reviews)])
    return stand_in(text, text), ATOM


def _node(node: Expression, args: Sequence[Text], stand_in: StandIn) -> Text:
    bare = [text for text, _ in args]
    match node:
        case Constant() if not node.shape:
            return number(float(node.value))
        case Constant():
            items = [number(each)[0] for each in np.ravel(node.value)[:_MOST_ITEMS]]
            return _listed(items, node.shape, (node.shape, node.value.tobytes()), stand_in), ATOM
        case Stack():
            return _listed(bare, (len(bare),), tuple(bare), stand_in), ATOM
        case Dates() if node.shape:
            days = [word(str(day)[:10]) for day in node.dates[:_MOST_ITEMS]]
            return _listed(days, node.shape, node.dates.tobytes(), stand_in), ATOM
        case Parameter():
            return symbol(node.name), ATOM
        case Time():
            return "t", ATOM
        case Operation():
            return _operation(node.name, args)
        case Index(args=(Parameter(name=name),)) if not node.shape:
            return symbol(name, map(str, node.key)), ATOM
        case Index():
            return indexed(held(args[0], _BRACKETED), [word(", ".join(map(str, node.key)))]), ATOM
        case Piecewise(name="pulse"):
            return call("pulse", ["t", bare[0]]), ATOM
        case Piecewise() | Interpolation():
            steepness = getattr(node, "steepness", None)
            return call(node.name, ["t", *bare, *([number(steepness)[0]] if steepness else [])]), ATOM
        case Call() if node.in_numpy is not None:
            return call(name_of(node.function), bare), ATOM
        case Call():
            own = stand_in(node.function, rf"\text{{the function }} {word(name_of(node.function))}")
            return rf"{own}\left({', '.join(bare)}\right)", ATOM
        case Tally():
            return (bare[0] if node.reviews is not None else call("cumulative", bare)), ATOM
        case Earlier():
            return call("at last review", bare[:1]), ATOM
        case Due():
            first, _, end = bare
            times = [
                r"\text{start}" if node.is_from_start else first,
                *[f"+ {product([held(args[1], PRODUCT), 'n'])}"] * node.repeats,
            ]
            return " ".join([*times, *[f"< {end}"] * (end != r"\infty")]), SUM
    return word(repr(node)), ATOM


def _operation(name: str, args: Sequence[Text]) -> Text:
    first, last = args[0], args[-1]
    match name:
        case "add" | "subtract":
            has_minus = name == "subtract" or last[0].startswith("-")
            return f"{first[0]} {_INFIX[name]} {held(last, PRODUCT if has_minus else SUM)}", SUM
        case "less" | "less_equal":
            return rf"\left[{first[0]} {_INFIX[name]} {last[0]}\right]", ATOM
        case "multiply":
            return product(held(arg, PRODUCT) for arg in args), PRODUCT
        case "divide":
            return fraction(first[0], last[0]), PRODUCT
        case "power":
            base = held(first, _BRACKETED if "^" in first[0] else ATOM)
            return f"{{{base}}}^{{{last[0]}}}", PRODUCT
        case "negative":
            return f"-{held(first, PRODUCT)}", SUM
        case "sqrt":
            return rf"\sqrt{{{first[0]}}}", PRODUCT
    short = {"minimum": "min", "maximum": "max", "absolute": "abs"}
    return call(short.get(name, name), (text for text, _ in args)), ATOM


def _listed(items: Sequence[str], shape: tuple[int, ...], content: Hashable, stand_in: StandIn) -> str:
    if len(shape) == 1 and shape[0] <= _MOST_ITEMS:
        return rf"\left({', '.join(items)}\right)"
    return stand_in(content, rf"\text{{{' by '.join(map(str, shape))} values: }} {', '.join(items[:3])}, \ldots")
