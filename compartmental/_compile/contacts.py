"""Lowering who meets whom.

Each stratification's matrix is applied along its own axis, so that no Kronecker product is built. Only those whose
contacts depend on each other's strata, as schools by age do on the region, are applied together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from compartmental._base.limits import MOST_MIXING_TERMS, check_size
from compartmental._compile.builder import Builder, Scaled
from compartmental._compile.layout import Layout
from compartmental._declare.declaration import Declaration
from compartmental._declare.expressions import Expression
from compartmental._declare.interventions import Intervention
from compartmental._declare.mixing import Layer
from compartmental._declare.stratification import Stratification


class Amounts(Protocol):
    def __call__(self, value: Expression, what: str) -> Scaled: ...


class _Pairs(NamedTuple):
    """For each kind of contact, the codes of the person at risk and of the one whom they meet."""

    at_risk: np.ndarray
    met: np.ndarray

    def take(self, rows: np.ndarray) -> "_Pairs":
        return _Pairs(self.at_risk[rows], self.met[rows])


def axes_of_contacts(declaration: Declaration, stratification: Stratification) -> set[str]:
    """Its own, and those that its weights and their interventions go by."""
    axes = {stratification.name}
    for layer in stratification._layers:
        axes.update(*(weight.dims for weight in layer.weights))
        axes.update(*(each._axes for each in declaration.cuts_in(stratification, layer)))
    return axes


class Contacts:
    def __init__(self, layout: Layout, builder: Builder, amounts: Amounts) -> None:
        self._layout, self._builder, self._amounts = layout, builder, amounts

    def met(self, prevalence: Scaled, mixed: Sequence[Stratification]) -> Scaled:
        """For each group, the sum over the groups that it meets of contacts x prevalence."""
        groups: list[set[str]] = []
        for each in mixed:
            axes = axes_of_contacts(self._layout.declaration, each)
            apart = [group for group in groups if not group & axes]
            linked = [group for group in groups if group & axes]
            groups = [*apart, axes.union(*linked)]
        for axes in groups:
            prevalence = self._mix(prevalence, [each for each in mixed if each.name in axes], axes)
        return prevalence

    def _mix(self, prevalence: Scaled, together: list[Stratification], axes: set[str]) -> Scaled:
        layout, before = self._layout, prevalence.register.shape
        after = np.broadcast_shapes(before, layout.shape_over(tuple(axes)))
        others = _all_codes([1 if axis in axes else size for axis, size in zip(layout.axis, after, strict=True)])
        pairs = self._pairs(together, axes, len(others))
        contacts, *further = (self._contacts(each, pairs) for each in together)
        for each in further:
            contacts = self._builder.product(contacts, each)
        rows = layout.positions(after, others)[:, None] + layout.positions(after, pairs.at_risk)
        met = prevalence.flat(layout.positions(before, others)[:, None] + layout.positions(before, pairs.met))
        return self._builder.sum(math.prod(after), rows, contacts, met).reshaped(after)

    def _pairs(self, together: list[Stratification], axes: set[str], copies: int) -> _Pairs:
        """Those that can meet. On an axis without mixing, only the person at risk counts."""
        layout = self._layout
        cells = {axis: _diagonal(len(layout.labels[axis])) for axis in sorted(axes)}
        for each in together:
            cells[each.name] = np.unique(np.concatenate([self._cells(each, layer)[0] for layer in each._layers]))
        sizes = [len(each) for each in cells.values()]
        check_size(copies * math.prod(sizes), MOST_MIXING_TERMS, "terms of mixing", "Use sparser matrices.")
        pairs = _Pairs(*np.zeros((2, math.prod(sizes), len(layout.axis)), dtype=np.int32))
        for (axis, own), chosen in zip(cells.items(), _all_codes(sizes).T, strict=True):
            column = layout.axis[axis]
            pairs.at_risk[:, column], pairs.met[:, column] = np.divmod(own[chosen], len(layout.labels[axis]))
        return pairs

    def _cells(self, stratification: Stratification, layer: Layer) -> tuple[np.ndarray, Scaled]:
        """The cells of a layer that are not zero, as flat positions, and their values."""
        size = len(stratification.strata)
        if layer.matrix is None:
            return _diagonal(size), Scaled.ones(size)
        matrix = self._amounts(layer.matrix.ordered(stratification.strata), f"the mixing by {stratification.name}")
        cells = np.flatnonzero(matrix.coefficient)
        return cells, matrix.flat(cells)

    def _contacts(self, stratification: Stratification, pairs: _Pairs) -> Scaled:
        """The sum of its layers for each pair."""
        column = self._layout.axis[stratification.name]
        cell = pairs.at_risk[:, column].astype(int) * len(stratification.strata) + pairs.met[:, column]
        rows, parts = [], []
        for layer in stratification._layers:
            cells, values = self._cells(stratification, layer)
            rows.append(np.flatnonzero(np.isin(cell, cells)))
            own, values = pairs.take(rows[-1]), values[np.searchsorted(cells, cell[rows[-1]])]
            for weight in layer.weights:
                weights = self._amounts(weight, f"a weight of the mixing by {stratification.name}")
                values = self._builder.product(values, self._of(weights, own.at_risk))
            for each in self._layout.declaration.cuts_in(stratification, layer):
                values = self._builder.product(values, self._left_by(each, own))
            parts.append(values)
        return self._builder.sum(len(cell), np.concatenate(rows), Scaled.joined(parts))

    def _left_by(self, intervention: Intervention, pairs: _Pairs) -> Scaled:
        """A contact is cut if either person is in its strata. Of two unlike cuts, the deeper counts."""
        factor = self._amounts(intervention.factor, f"what intervention '{intervention.name}' leaves")
        at_risk, met = (self._layout.matches(intervention.strata, codes) for codes in pairs)
        if not intervention.factor.dims:
            return factor.only(at_risk | met)
        own = self._of(factor, np.where(at_risk[:, None], pairs.at_risk, pairs.met))
        other = self._of(factor, np.where(met[:, None], pairs.met, pairs.at_risk))
        return self._builder.map("minimum", own, other).only(at_risk | met)

    def _of(self, values: Scaled, codes: np.ndarray) -> Scaled:
        return values.flat(self._layout.positions(values.register.shape, codes))


def _diagonal(size: int) -> np.ndarray:
    """Its flat positions in a square matrix."""
    return np.arange(size) * (size + 1)


def _all_codes(sizes: Sequence[int]) -> np.ndarray:
    """A row for each combination."""
    return np.indices(sizes).reshape(len(sizes), -1).T
