"""Checks that several declarations make on what they are given."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from compartmental._base.errors import ModelError, NegativeRateError, suggest
from compartmental._declare.expressions import Constant, Expression, Stage, Value, as_expression
from compartmental._declare.strata import PerStratum, by_label

SHARES_TOLERANCE = 1e-9


@contextmanager
def blaming(owner: str) -> Iterator[None]:
    """Start the message of any model error with the declaration that it is about, once however it is nested."""
    try:
        yield
    except ModelError as error:
        if getattr(error, "_owner", None) != owner:
            error.args = (f"{owner}: {error}",)
            error.__dict__["_owner"] = owner
        raise


def as_name(name: object, kind: str) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"the name of a {kind} must be text, not {name!r}.")
    return name


def check_known(kind: str, names: Iterable[str], known: Collection[str], owner: str = "The model") -> None:
    allowed = set(known)
    if unknown := [name for name in names if name not in allowed]:
        raise ModelError(f"no {kind} '{unknown[0]}'. {suggest(unknown[0], known, owner)}")


def as_amount(value: Value, what: str, latest: Stage = Stage.STATE) -> Expression:
    """One value (or one for each stratum) that must not be negative."""
    amount = as_expression(value)
    if amount.shape:
        raise ModelError(
            f"{what} must be one value, but {amount} has shape {amount.shape}. "
            "Pick an element, or give values by label with per_stratum."
        )
    if amount.stage > latest:
        if latest is Stage.RUN:
            raise ModelError(f"{what} may depend on parameters, but not on time or the state as {amount} does.")
        raise ModelError(f"{what} cannot depend on the past, as {amount} does. For a flow, use flow(name).rate().")
    for part in amount.args if isinstance(amount, PerStratum) else (amount,):
        if isinstance(part, Constant) and not 0 <= part.value < np.inf:
            raise NegativeRateError(f"{what} must be finite and not negative, not {part}.")
    return amount


def as_shares(given: Mapping[Any, Value], what: str) -> dict[str, Expression]:
    """Shares by label. If any is a formula, their sum is checked once it is known."""
    shares = {label: as_amount(value, f"{what} for '{label}'") for label, value in by_label(given, what).items()}
    numbers = [float(share.value) for share in shares.values() if isinstance(share, Constant)]
    if len(numbers) == len(shares) and abs(sum(numbers) - 1) > SHARES_TOLERANCE:
        raise ModelError(f"{what} must add up to 1, not {sum(numbers):.10g}. Divide each by the total.")
    if any(share.stage > Stage.TIME for share in shares.values()):
        raise ModelError(f"{what} cannot depend on the state. Give each stratum its own rate with per_stratum instead.")
    return shares
