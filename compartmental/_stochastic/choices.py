"""Sharing whole people among arcs, and adding up what they do, for a batch of runs."""

import numpy as np
from scipy import sparse

from compartmental._compile.layout import NONE
from compartmental._stochastic.moves import Moment, Moves

_MOST_IN_AN_URN = 10**9 - 1  # that NumPy draws from


class Choices:
    """Arcs in groups, of which each person who moves takes one."""

    def __init__(self, group: np.ndarray, groups: int) -> None:
        arcs = np.flatnonzero(group != NONE)
        arcs = arcs[np.argsort(group[arcs], kind="stable")]
        rank = np.arange(len(arcs)) - np.searchsorted(group[arcs], group[arcs])
        self._groups = groups
        self._ranks = [(arcs[rank == each], group[arcs[rank == each]]) for each in range(rank.max(initial=-1) + 1)]

    def totals(self, rates: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rates), self._groups))
        for arcs, groups in self._ranks:
            total[:, groups] += rates[:, arcs]
        return total

    def share_out(self, people: np.ndarray, rates: np.ndarray, moved: np.ndarray, random: np.random.Generator) -> None:
        """Fill in `moved` multinomially. The last arc in use has a share of exactly 1, so nobody is lost."""
        total, shares = np.zeros(people.shape), []
        for arcs, groups in self._ranks:
            total[:, groups] += rates[:, arcs]
            shares.append(rates[:, arcs] / np.where(rates[:, arcs] > 0, total[:, groups], 1.0))
        left = people.astype(np.int64)
        for (arcs, groups), share in zip(self._ranks[::-1], shares[::-1], strict=True):
            moved[:, arcs] = taken = random.binomial(left[:, groups], share)
            left[:, groups] -= taken

    def draw(self, wanted: np.ndarray, people: np.ndarray, taken: np.ndarray, random: np.random.Generator) -> None:
        """Fill in `taken` with so many from each group of compartments, each person as likely as any other."""
        left, others = wanted.astype(np.int64), self.totals(people).astype(np.int64)
        for members, groups in self._ranks:
            own, due = people[:, members].astype(np.int64), left[:, groups]
            rest = others[:, groups] = others[:, groups] - own
            if np.max([own, rest]) <= _MOST_IN_AN_URN:
                drawn = random.hypergeometric(own, rest + (own + rest == 0), due)
            else:
                drawn = random.binomial(due, own / (own + rest).clip(min=1)).clip(due - rest, own)
            taken[:, members], left[:, groups] = drawn, due - drawn


class Ledger:
    """What some numbers of moves along each arc come to."""

    def __init__(self, moves: Moves) -> None:
        self._moves = moves
        self._change = _ones(moves.destination, moves.size) - _ones(moves.source, moves.size)
        self._tallies = _ones(moves.tally_row, moves.tallies)

    def change(self, moved: np.ndarray) -> np.ndarray:
        return (self._change @ moved.T).T

    def tallies(self, moved: np.ndarray, now: Moment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = moved[:, self._moves.tally_arc]
        return self._moves.parts_of((self._tallies @ (counts * np.where(counts > 0, now.weights, 0.0)).T).T)


def _ones(rows: np.ndarray, size: int) -> sparse.csr_array:
    columns = np.flatnonzero(rows != NONE)
    return sparse.csr_array((np.ones(len(columns)), (rows[columns], columns)), shape=(size, len(rows)))
