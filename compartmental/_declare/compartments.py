"""Compartments: the states that people can be in."""

import numbers
from dataclasses import dataclass, replace

from compartmental._base.errors import ModelError
from compartmental._base.limits import MOST_STAGES, check_size
from compartmental._declare.checks import as_amount, as_name, blaming
from compartmental._declare.expressions import Expression, Stage, Value, walk
from compartmental._declare.strata import STAGE, PerStratum


@dataclass(frozen=True, eq=False, init=False)
class Compartment:
    """A state that people can be in.

    Args:
        initial: People at the start: all in the first stage, or a list with a value for each stage. Stratifications
            share them out, unless the value goes `per_stratum`.
        stages: With more than 1, the stay is Erlang distributed with the same mean.
        infectiousness: Relative infectiousness; one value, or a list with one for each stage.
        population: Sets a group of compartments apart, such as mosquitoes or the dead. An infection's infectors and
            denominator are by default those of its source's population.
    """

    name: str
    initial: Expression
    stages: int
    infectiousness: tuple[Expression, ...]
    population: str | None
    _by_stage: tuple[Expression, ...]  # the initial people; later stages that are left out are empty

    def __init__(
        self,
        name: str,
        *,
        initial: Value = 0.0,
        stages: int = 1,
        infectiousness: Value = 0.0,
        population: str | None = None,
    ) -> None:
        with blaming(f"compartment '{as_name(name, 'compartment')}'"):
            if not isinstance(stages, numbers.Integral) or stages < 1:
                raise ModelError(f"stages must be a whole number, 1 or more, not {stages!r}.")
            check_size(stages, MOST_STAGES, "stages", "With 100, a stay already varies by only 10% of its mean.")
            if _is_list(infectiousness):
                levels = tuple(as_amount(level, "infectiousness") for level in infectiousness)
            else:
                levels = (as_amount(infectiousness, "infectiousness"),) * stages
            if len(levels) != stages:
                raise ModelError(f"{stages} stages need 1 or {stages} values of infectiousness, not {len(levels)}.")
            self.__dict__.update(
                name=name,
                stages=int(stages),
                infectiousness=levels,
                population=None if population is None else as_name(population, "population"),
            )
            self._start_with(initial)

    def _start_with(self, initial: Value) -> None:
        if _is_list(initial):
            values = list(initial)
            if len(values) != self.stages or self.stages == 1:
                raise ModelError(
                    f"the initial number must be one value{' or one for each stage' * (self.stages > 1)}, but is a "
                    f"list of {len(values)}. Give values by label with per_stratum."
                )
        elif isinstance(initial, Expression) and STAGE in initial.dims:
            values = [_in_stage(initial, stage, self.stages) for stage in range(self.stages)]
        else:
            values = [initial]
        first, *later = by_stage = tuple(as_amount(each, "the initial number", Stage.RUN) for each in values)
        self.__dict__.update(initial=sum(later, first), _by_stage=by_stage)

    def __repr__(self) -> str:
        return f"Compartment({self.name!r}{f', stages={self.stages}' if self.stages > 1 else ''})"


def _is_list(value: Value) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()


def _in_stage(value: Expression, stage: int, stages: int) -> Expression:
    labels = [str(each + 1) for each in range(stages)]
    chosen: dict[Expression, Expression] = {}
    for node in walk([value], lambda node: STAGE in node.dims):
        if STAGE not in node.dims:
            chosen[node] = node
        elif not isinstance(node, PerStratum) or node.stratification != STAGE:
            chosen[node] = replace(node, args=tuple(chosen[arg] for arg in node.args))
        elif sorted(node.labels) == sorted(labels):
            chosen[node] = node.args[node.labels.index(labels[stage])]
        else:
            raise ModelError(f"initial numbers by stage need the stages {', '.join(labels)}, and no others.")
    return chosen[value]
