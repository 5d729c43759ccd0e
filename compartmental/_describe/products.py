"""Rates as sums of products, so that those of many edges can be added, compared and written briefly."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

from compartmental._compile.fingerprint import digest
from compartmental._compile.layout import Layout
from compartmental._declare.expressions import Call, Constant, Expression, Operation, bracketed, walk
from compartmental._declare.totals import Total
from compartmental._describe.values import plain


class Symbol(NamedTuple):
    """A factor that is no plain number. Unlike values can be written alike, so `identity` tells them apart."""

    text: str
    identity: Hashable
    divides: bool = False


class Product(NamedTuple):
    number: float
    symbols: tuple[Symbol, ...] = ()


Sum = tuple[Product, ...]


def product_of(layout: Layout, factors: Iterable[Expression]) -> Product:
    number, symbols = 1.0, []
    pending = list(factors)[::-1]
    while pending:
        match node := pending.pop():
            case Constant() if node.value.size == 1:
                number *= node.value.item()
            case Operation(name="multiply"):
                pending += node.args[::-1]
            case Operation(name="divide", args=(numerator, denominator)):
                symbols.append(_symbol(denominator, divides=True))
                pending.append(numerator)
            case Total() if node.args and not any(weight.dims for weight in node.args):
                # A weight that is the same for all is a plain factor.
                pending += [replace(node, args=()), *(plain(layout, weight, {}) for weight in node.args)]
            case _:
                symbols.append(_symbol(node))
    return Product(number, tuple(symbols))


def _symbol(node: Expression, divides: bool = False) -> Symbol:
    functions = tuple(id(part.function) for part in walk([node]) if isinstance(part, Call))
    return Symbol(bracketed(node), (digest([node]), functions), divides)


def added(products: Iterable[Product]) -> Sum:
    """With like terms gathered. Shares that add up to 1 do so exactly."""
    numbers: dict[tuple[Symbol, ...], float] = {}
    for number, symbols in products:
        numbers[symbols] = numbers.get(symbols, 0.0) + number
    return tuple(Product(float(f"{number:.12g}"), symbols) for symbols, number in numbers.items() if number)


def common_factor(sums: Iterable[Sum]) -> Product:
    """The symbols that are in every term."""
    first, *others = (product.symbols for each in sums for product in each)
    return Product(1.0, tuple(each for each in dict.fromkeys(first) if all(each in other for other in others)))


def written(terms: Sum) -> str:
    return " + ".join(map(_written, terms)) or "0"


def _written(product: Product) -> str:
    factors = [symbol.text for symbol in product.symbols if not symbol.divides]
    divisors = [symbol.text for symbol in product.symbols if symbol.divides]
    if product.number != 1 or not factors:
        factors.insert(0, f"{product.number:.6g}")
    return " / ".join([" * ".join(factors), *divisors])
