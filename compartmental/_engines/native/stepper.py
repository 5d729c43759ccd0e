"""Steps in which each lane has its own time, length of step, stretch and next output."""

from typing import NamedTuple

from compartmental._compile.program import Space
from compartmental._compile.step import Stepped
from compartmental._engines.control import FORCED_ERROR, LEAST_CHANGE, MOST_CHANGE, SAFETY, Settings
from compartmental._engines.native.block import Block, Loop
from compartmental._engines.native.code import Extreme, Int, Module, number
from compartmental._engines.native.reals import Flags, Real, Reals, Variable, in_every_lane, text_of, weighted_sum
from compartmental._engines.tableau import Tableau

ONE = number(1)

_REACH = 1.01  # a step is lengthened so much to end on a stop
_MEMORY = 0.97  # a counter's error is weighed against its total over the last thirty steps or so
_HUGE = 1e30
# Of step x rate out of a compartment. What is at rest has no error to limit the step, yet it has a gradient. That of
# an infection which nobody has can grow many times faster than people would leave it.
_MOST_EXIT, MOST_EXIT_UNSEEDED = 0.5, 0.02


class Step(NamedTuple):
    """One that was tried."""

    start: Real
    end: Real
    length: Real
    accepted: Flags
    lands: Flags  # on the end of its stretch


class LaneFeed:
    """A program's inputs, with each lane at a moment of its own; and the sensitivities to them."""

    def __init__(self, block: Block, name: str, moments: Int, fixed_by_run: bool) -> None:
        self._block, self._name, self._moments = block, name, moments
        sizes = getattr(block.system, name).inputs.sizes
        self._constants, self._fixed, self._varying = (
            sizes[space] for space in (Space.CONSTANT, Space.BY_TIME, Space.BY_TIME_AND_RUN)
        )
        counts = {
            "CONSTANT": self._constants,
            "BY_TIME": self._fixed,
            "BY_TIME_AND_RUN": self._varying,
            "by_constant": self._constants,
            "by_varying": self._varying,
        }
        self.pointers = {name: block.allocate(count) for name, count in counts.items()}
        for pointer, count in counts.items():
            block.fill(self.pointers[pointer], count)
        self._fixed_rows = block.rows(f"{name}_fixed", moments * self._fixed if fixed_by_run else 0)
        block.read_in(self.pointers["CONSTANT"], self._constants, block.rows(f"{name}_constants", self._constants))

    def read_in(self, moments: list[Int]) -> None:
        block = self._block
        fixed = further(block, self._fixed_rows, [moment * self._fixed for moment in moments])
        block.read_in(self.pointers["BY_TIME"], self._fixed, fixed)
        block.read_in(self.pointers["BY_TIME_AND_RUN"], self._varying, self._rows("", moments), stride=self._moments)

    def write_by_varying(self, chosen: Flags, moments: list[Int]) -> None:
        """The chosen lanes are done with their moments, and start again from 0."""
        block, sums = self._block, Reals(self._block.code, self.pointers["by_varying"])
        block.write_out_where(chosen.by_lane(), sums.pointer, self._varying, self._rows("by_", moments), self._moments)
        for row in block.code.sweep(0, self._varying):
            sums[row] = chosen.pick(0.0, sums[row])

    def write_by_constants(self) -> None:
        rows = self._block.rows(f"by_{self._name}_constants", self._constants)
        self._block.write_out(self.pointers["by_constant"], self._constants, rows)

    def _rows(self, prefix: str, moments: list[Int]) -> list[str]:
        rows = self._block.rows(f"{prefix}{self._name}_varying", self._moments * self._varying)
        return further(self._block, rows, moments)


def further(block: Block, rows: list[str], doubles: list[Int]) -> list[str]:
    return [block.code.offset(row, count, "double") for row, count in zip(rows, doubles, strict=True)]


class Stepper(Block):
    """The `state` and the `variables` are all that a run needs to go on.

    Adaptive steps `for_gradients` are also limited by the rates out of compartments. Fixed ones end on "boundaries".
    """

    def __init__(
        self, module: Module, system: Stepped, loop: Loop, temporaries: int, for_gradients: bool = False
    ) -> None:
        super().__init__(module, system, loop, temporaries)
        code, self._for_gradients = self.code, for_gradients
        self.tableau: Tableau = loop.options[0]  # type: ignore[assignment]
        own_settings = self.rows("settings", len(Settings._fields))
        self.settings = Settings(*(self.lane_values(own_settings, place) for place in range(len(Settings._fields))))
        self.step = LaneFeed(self, "step", self.size["stretches"], fixed_by_run=True)
        self.sample = LaneFeed(self, "sample", self.size["outputs"], fixed_by_run=False)
        self.state, self.stage, self.zeros, self._floors = (self.array(self.length) for _ in range(4))
        self.slopes = [self.array(self.length) for _ in self.tableau.nodes]
        self.watched = Reals(code, self.health)
        self.stretches, self.outputs = in_every_lane(self.size["stretches"]), in_every_lane(self.size["outputs"])
        self.bounds = self.rows("bounds", self.size["stretches"] * 2)

        self.fill(self.zeros.pointer, self.length)
        self.fill(self.state.pointer, self.length)
        self.read_in(self.state.pointer, system.size, self.rows("initial", system.size))
        self.read_in(self._floors.pointer, self.length, self.rows("floors", 0))
        self.time = Variable(code, self.lane_values(self.bounds, 0))
        self.next_length = Variable(code, self.settings.first_step)
        self.stretch, self.running, self.loaded = Variable(code), Variable(code, 1.0), Variable(code, -1.0)
        self.stretch_start, self.stretch_end, self._exit = Variable(code), Variable(code), Variable(code)
        self.variables = [self.time, self.next_length, self.stretch, self.running]

    def array(self, count: int) -> Reals:
        return Reals(self.code, self.allocate(count))

    def any_running(self, taken: Int, most: Int) -> str:
        return self.code.both((self.running.value > 0).any(), taken.test("slt", most))

    def output_time(self, output: Real) -> Real:
        """The table has an infinite time before the first output and after the last."""
        return self.lane_values(further(self, self.rows("times", 0), output.whole_numbers()), 1)

    def places_of(self, stretch: Real) -> list[Int]:
        """A run that has ended stays in its last stretch."""
        return stretch.at_most(self.stretches - 1).whole_numbers()

    def enter(self, stretch: Real) -> None:
        places = self.places_of(stretch)
        self.step.read_in(places)
        bounds = further(self, self.bounds, places)
        self.stretch_start.set(self.lane_values(bounds, 0))
        self.stretch_end.set(self.lane_values(bounds, self.size["stretches"]))
        self.loaded.set(stretch)

    def tell_time(self, time: Real) -> None:
        if self.system.step.inputs.sizes[Space.BY_TIME]:
            start, end = self.stretch_start.value, self.stretch_end.value
            inside = self.settings.inside.at_most((end - start) * 0.5)
            Reals(self.code, self.step.pointers["BY_TIME"])[0] = time.at_least(start + inside).at_most(end - inside)

    def moved(self, out: Reals, state: Reals, weights: list[Real], slopes: list[Reals], rows: int) -> None:
        for row in self.code.sweep(0, rows):
            out[row] = state[row] + weighted_sum(weights, (slope[row] for slope in slopes))

    def attempt(self) -> Step:
        """It leaves the state at the end of the step in `stage`, and what was `watched` there."""
        with self.code.when(self.stretch.value.differs_from(self.loaded.value).any()):
            self.enter(self.stretch.value)
            self.set_out()
        return self.adaptive_step(self.next_length.value.at_most(self.settings.longest_step))

    def set_out(self) -> None:
        self.evaluate(0, self.state, self.time.value)
        self._exit.set(self.watched[0])

    def adaptive_step(self, wanted: Real) -> Step:
        settings, start = self.settings, self.time.value
        if self._for_gradients:
            most_exit = self._is_unseeded().pick(MOST_EXIT_UNSEEDED, _MOST_EXIT)
            wanted = (most_exit / self._exit.value).at_most(wanted)
        running = self.running.value > 0
        lands = start.plus(wanted, _REACH) >= self.stretch_end.value
        end = running.pick(lands.pick(self.stretch_end.value, start + wanted), start)
        length = self.take_stages(start, end)
        error, is_shortest = self._worst_error(length), wanted <= settings.shortest_step
        accepted = running & (error <= is_shortest.pick(FORCED_ERROR, 1.0))
        self.running.set(0.0, where=is_shortest & ~accepted)
        # The error goes as the fifth power of the step. Roots give nearly the fifth root, far sooner than a power.
        eighth_root = error.sqrt().sqrt().sqrt()
        change = (SAFETY / (eighth_root * eighth_root.sqrt())).at_most(MOST_CHANGE).at_least(LEAST_CHANGE)
        least = (accepted & lands).pick(wanted, settings.shortest_step)
        self.next_length.set((length * change).at_least(least))
        return Step(start, end, length, accepted, accepted & lands)

    def take_stages(self, start: Real, end: Real) -> Real:
        """Returns the length."""
        length, nodes = end - start, self.tableau.nodes
        for stage, node in enumerate(nodes[1:], start=1):
            is_last = stage == len(nodes) - 1
            weights = [length * weight for weight in self.tableau.stages[stage]]
            self.moved(self.stage, self.state, weights, self.slopes, self.length if is_last else self.system.size)
            self.evaluate(stage, self.stage, end if is_last else start.plus(length, node))
        return length

    def advance(self, step: Step) -> None:
        size, first, last = self.system.size, self.slopes[0], self.slopes[-1]
        for start, stop, kept in ((0, size, None), (size, self.length, _MEMORY)):
            for row in self.code.sweep(start, stop):
                reached = self.stage[row] if kept is None else self.stage[row] * kept
                self.state[row] = step.accepted.pick(reached, self.state[row])
                first[row] = step.accepted.pick(last[row], first[row])
        self._exit.set(self.watched[0], where=step.accepted)
        self.time.set(step.end, where=step.accepted)
        self.stretch.set(self.stretch.value + 1, where=step.lands)
        self.running.set(0.0, where=self.stretch.value >= self.stretches)

    def weights_at(self, time: Real, step: Step, chosen: Flags) -> list[Real]:
        """Of the slopes, in the change from the start of a step to some time within it."""
        way = (chosen & (step.length > 0)).pick((time - step.start) / step.length, 0.0)
        powers = [way * step.length]
        for _ in self.tableau.between[0][1:]:
            powers.append(powers[-1] * way)
        return [weighted_sum(polynomial, powers) for polynomial in self.tableau.between]

    def interpolate(self, out: Reals, state: Reals, weights: list[Real], slopes: list[Reals]) -> None:
        """A compartment may end up below 0 within the tolerance, and counts as empty. By more, the run fails."""
        people = self.system.people if self.tableau.error else 0
        for start, stop in ((0, people), (people, self.system.size)):
            for row in self.code.sweep(start, stop):
                value = state[row] + weighted_sum(weights, (slope[row] for slope in slopes))
                out[row] = (value < 0).pick(0.0, value) if start < people else value

    def evaluate(self, stage: int, state: Reals, time: Real) -> None:
        self.tell_time(time)
        if self.tableau.error or stage <= 1:  # a fixed step answers for all its stages
            self.fill(self.health, 2)
        pointers = {"STATE": state.pointer, "base": self.zeros.pointer, "out": self.slopes[stage].pointer}
        self.call("step", ONE, ONE, **pointers, **self.step.pointers)

    def _is_unseeded(self) -> Flags:
        """Whether every compartment that drives a rate is empty."""
        most = Extreme(self.code, "ogt")
        for row in self.code.sweep(0, self.system.people):
            most.show((self._floors[row] < _HUGE).pick(abs(self.state[row]), 0.0).name)
        return Real.named(self.code, most.take()) <= 0

    def _worst_error(self, length: Real) -> Real:
        """In tolerances. Each compartment must meet them, however many empty ones there are."""
        code, settings, worst = self.code, self.settings, Extreme(self.code, "ogt")
        lowest_followed = (length > settings.shortest_relative_step).pick(0.0, float("inf"))
        weights = [length * weight for weight in self.tableau.error]
        for row in code.sweep(0, self.length):
            before, after = abs(self.state[row]), abs(self.stage[row])
            is_followed = before > self._floors[row].at_least(lowest_followed)
            allowed = is_followed.pick(0.0, settings.atol).plus(settings.rtol, before.at_least(after))
            error = abs(weighted_sum(weights, (slope[row] for slope in self.slopes)))
            # A state that has overflowed would allow any error, so it is made to give a NaN.
            worst.show(text_of(code, (error / allowed).plus(after, 0.0).at_most(_HUGE)))
        return Real.named(code, worst.take())
