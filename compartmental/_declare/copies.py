"""Copies of what a user hands over or is handed, so that changing it in place changes no model."""

from collections.abc import Callable
from typing import Any

import numpy as np


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """New dicts, lists and tuples, with each item changed. JAX's own would sort the keys of a dict."""
    if type(value) is dict:
        return {key: mapped(change, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(change, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(mapped(change, item) for item in value)
    return change(value)


def copied(value: Any) -> Any:
    """Arrays, tables and containers are copied, at any depth. Other objects are the user's own business."""
    return mapped(_copy, value)


def is_changeable(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(is_changeable, value))
    is_table = hasattr(type(value), "iloc")  # spares importing pandas
    return is_table or isinstance(value, np.ndarray | dict | list | set)


def _copy(item: Any) -> Any:
    if isinstance(item, tuple) or not is_changeable(item):
        return item
    fresh = item.copy()
    if isinstance(fresh, dict):  # a subclass, such as defaultdict
        fresh.update({key: copied(each) for key, each in fresh.items()})
    return fresh
