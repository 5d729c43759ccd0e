"""The reverse loop in which each lane keeps its own time, for one block of runs."""

from typing import NamedTuple

from compartmental._compile.step import Stepped
from compartmental._engines.native import stages
from compartmental._engines.native.adaptive_loops import BY_RUN, SHARED, in_series, stepper_for
from compartmental._engines.native.block import FEEDS, Loop, Scratch
from compartmental._engines.native.code import Int, Module, number
from compartmental._engines.native.reals import Flags, Real, Reals, Variable
from compartmental._engines.native.stepper import ONE, Step, Stepper, further
from compartmental._engines.native.switching import AFTER_SWITCH, MIDWAY, NEW_STRETCH, SwitchingStepper
from compartmental._engines.tableau import Tableau


def reverse_loop(tableau: Tableau) -> Loop:
    results = ("by_initial", "by_bounds", *(f"by_{name}" for name in FEEDS), "finished")
    return Loop(_write_reverse, SHARED, (*BY_RUN, "by_series", "by_final"), results, in_step=False, options=(tableau,))


def _write_reverse(module: Module, system: Stepped, tableau: Tableau) -> Scratch:
    """The gradient of the discrete solve, with the movement of stops and switches, but not of the other steps.

    How many steps there are is not known beforehand, so it solves again to lay its checkpoints. Then each segment is
    run once more onto a tape, which is read backwards. Scratch that is not reached costs no memory.
    """
    needs = [
        stages.write_step(module, "step", system.step.program),
        stages.write_adjoint(module, "step_adjoint", system.step, "change", system.size),
        stages.write_adjoint(module, "sample_adjoint", system.sample, "sampled", system.size),
    ]
    loop = stepper_for(module, system, reverse_loop(tableau), needs, for_gradients=True)
    code, segment, variables = loop.code, loop.size["segment"], loop.variables
    adjoint = _SwitchingAdjoint(loop) if isinstance(loop, SwitchingStepper) else _Adjoint(loop)
    checkpoint_length = loop.padded(loop.length + len(variables))
    tape = _Tape(loop, loop.array(0))
    checkpoints = tape.reals.after(segment * tape.entry_length)

    most_segments = (loop.size["steps"] + segment - 1) // segment
    with code.count_while(lambda done: loop.any_running(done, most_segments)) as laid:
        checkpoint = checkpoints.after(laid.now * checkpoint_length)
        checkpoint.copy_from(loop.state, loop.length)
        for place, variable in enumerate(variables, loop.length):
            checkpoint[place] = variable.value
        with code.count_while(lambda taken: loop.any_running(taken, segment)):
            loop.advance(loop.attempt())
    has_finished = loop.stretch.value >= loop.stretches
    code.scatter(loop.rows("finished", 1), 0, has_finished.pick(1.0, 0.0).name)

    segments = laid.now
    with code.loop(0, segments) as done:
        checkpoint = checkpoints.after((segments - 1 - done) * checkpoint_length)
        loop.state.copy_from(checkpoint, loop.length)
        for place, variable in enumerate(variables, loop.length):
            variable.set(checkpoint[place])
        loop.loaded.set(-1.0)
        with code.count_while(lambda taken: loop.any_running(taken, segment)) as taped:
            step = loop.attempt()
            tape.write(taped.now, step)
            loop.advance(step)
        steps = taped.now
        with code.loop(0, steps) as undone:
            adjoint.step_back(tape.read(steps - 1 - undone))
    loop.write_out(adjoint.by_state.pointer, system.size, loop.rows("by_initial", system.size))
    loop.step.write_by_constants()
    loop.sample.write_by_constants()
    return Scratch(loop.reals_used, tape.entry_length, checkpoint_length)


class _Taped(NamedTuple):
    """A step with its stretch, its first state and its slopes. The rest is as a `SwitchingStepper` had it."""

    step: Step
    stretch: Real
    state: Reals
    slopes: list[Reals]
    arrays: list[Reals]
    numbers: list[Real]


class _Tape:
    """A step that was refused has no length, and no slope but the first."""

    def __init__(self, loop: Stepper, reals: Reals) -> None:
        self._loop, self.reals, self._array = loop, reals, loop.padded(loop.length)
        self._arrays, self._variables = [], []
        if isinstance(loop, SwitchingStepper):
            self._arrays, self._variables = [loop.before, loop.jumped], [loop.began, loop.switched]
        self._numbers = self._array * (1 + len(self._arrays) + len(loop.slopes))
        self._count = len(Step._fields) + len(self._variables)
        self.entry_length = self._numbers + loop.padded(self._count)

    def _parts(self, position: Int) -> tuple[list[Reals], list[Reals], Reals]:
        entry, states = self.reals.after(position * self.entry_length), 1 + len(self._arrays)
        arrays = [entry.after(first) for first in range(0, self._numbers, self._array)]
        return arrays[:states], arrays[states:], entry.after(self._numbers)

    def write(self, position: Int, step: Step) -> None:
        loop = self._loop
        states, slopes, numbers = self._parts(position)
        for row in loop.code.sweep(0, loop.length):
            for kept, own in zip((*states, slopes[0]), (loop.state, *self._arrays, loop.slopes[0]), strict=True):
                kept[row] = own[row]
            for kept, slope in zip(slopes[1:], loop.slopes[1:], strict=True):
                kept[row] = step.accepted.pick(slope[row], 0.0)
        end = step.accepted.pick(step.end, step.start)
        flags = (each.pick(1.0, 0.0) for each in (step.accepted, step.lands))
        others = (each.value for each in (loop.stretch, *self._variables))
        for place, value in enumerate((step.start, end, *flags, *others)):
            numbers[place] = value

    def read(self, position: Int) -> _Taped:
        (state, *arrays), slopes, numbers = self._parts(position)
        start, end, accepted, lands, stretch, *others = (numbers[place] for place in range(self._count))
        return _Taped(Step(start, end, end - start, accepted > 0, lands > 0), stretch, state, slopes, arrays, others)


class _Adjoint:
    """`by_state` is the sensitivity to the state at the time reached; for a counter, that to its next output."""

    def __init__(self, loop: Stepper) -> None:
        system, self._loop = loop.system, loop
        self.by_state, self._by_start, self._by_stage = (loop.array(loop.length) for _ in range(3))
        self._by_slopes = [loop.array(loop.length) for _ in loop.tableau.nodes]
        self._by_row = loop.array(system.width)
        loop.fill(self.by_state.pointer, loop.length)
        loop.read_in(self.by_state.pointer, system.size, loop.rows("by_final", system.size))
        self._output = Variable(loop.code, loop.outputs - 1)

    def step_back(self, taped: _Taped) -> None:
        loop, step, stretch = self._loop, taped.step, taped.stretch
        self._back_from_end(taped)
        leaves = step.accepted & (step.start <= loop.stretch_start.value)
        self._through_step(taped, is_first=leaves & (stretch <= 0))
        self._through_stage(taped, 0)
        with loop.code.when(leaves.any()):
            self._leave(leaves, stretch, self._gain(self.by_state, taped.slopes[0]) * -1)

    def _back_from_end(self, taped: _Taped) -> None:
        loop, lands = self._loop, taped.step.lands
        with loop.code.when(taped.stretch.differs_from(loop.loaded.value).any()):
            loop.enter(taped.stretch)
        with loop.code.when(lands.any()):
            self._write_by_bound(lands, taped.stretch, self._gain(self.by_state, self._at_end(taped)), is_end=True)

    def _at_end(self, taped: _Taped) -> Reals:
        """The slope along which the end of the step moves."""
        return taped.slopes[0 if self._loop.tableau.is_eulers else -1]

    def _through_step(self, taped: _Taped, is_first: Flags) -> None:
        """All but the first stage."""
        loop, step, size = self._loop, taped.step, self._loop.system.size
        for reals in (self._by_start, *self._by_slopes):
            loop.fill(reals.pointer, loop.length)
        self._spread(self.by_state, [step.length * weight for weight in loop.tableau.stages[-1]], size, loop.length)
        self._through_outputs(step, is_first.pick(-float("inf"), step.start), taped.state, taped.slopes)
        for stage in range(len(taped.slopes) - 1, 0, -1):
            self._through_stage(taped, stage)

    def _through_stage(self, taped: _Taped, stage: int) -> None:
        loop, step, size, is_last = self._loop, taped.step, self._loop.system.size, stage == len(taped.slopes) - 1
        weights = [step.length * weight for weight in loop.tableau.stages[stage]]
        if stage:
            loop.moved(loop.stage, taped.state, weights, taped.slopes, size)
        loop.tell_time(step.end if is_last else step.start.plus(step.length, loop.tableau.nodes[stage]))
        pointers = {
            "STATE": (loop.stage if stage else taped.state).pointer,
            "SEED": self._by_slopes[stage].pointer,
            "base": (self.by_state if is_last else loop.zeros).pointer,
            "out": self._by_stage.pointer,
        }
        loop.call("step_adjoint", ONE, ONE, **pointers, **loop.step.pointers)
        self._spread(self._by_stage, weights, 0, size)
        if not stage:
            self.by_state.copy_from(self._by_start, size)

    def _leave(self, chosen: Flags, stretch: Real, by_start: Real) -> None:
        self._write_by_bound(chosen, stretch, by_start, is_end=False)
        self._loop.step.write_by_varying(chosen, self._loop.places_of(stretch))

    def _spread(self, sensitivity: Reals, weights: list[Real], start: int, stop: int) -> None:
        """From a state to what it was made of: the step's first state, and these weights of the slopes."""
        for row in self._loop.code.sweep(start, stop):
            value = sensitivity[row]
            self._by_start[row] += value
            for by_slope, weight in zip(self._by_slopes, weights, strict=False):
                by_slope[row] = by_slope[row].plus(weight, value)

    def _through_outputs(self, step: Step, since: Real, state: Reals, slopes: list[Reals]) -> None:
        loop, by_row, by_stage = self._loop, self._by_row, self._by_stage
        code, system = loop.code, loop.system
        by_count, by_total = self.by_state.after(system.size), by_stage.after(system.size)

        def are_due() -> Flags:
            return step.accepted & (loop.output_time(self._output.value) > since)

        with code.count_while(lambda _: are_due().any()):
            due, output = are_due(), self._output.value
            weights = loop.weights_at(loop.output_time(output), step, due)
            places = output.at_least(0.0).whole_numbers()
            loop.read_in(by_row.pointer, system.width, in_series(loop, "by_series", places))
            for row in code.sweep(0, system.width):
                by_row[row] = due.pick(by_row[row], 0.0)
            # The running total at an output ends one count, and begins the next.
            for row in code.sweep(0, system.counters):
                by_total[row] = due.pick(by_row[row] - by_count[row], 0.0)
                by_count[row] = due.pick(by_row[row], by_count[row])
            loop.interpolate(loop.stage, state, weights, slopes)
            loop.sample.read_in(places)
            pointers = {"STATE": loop.stage, "SEED": by_row.after(system.counters), "base": loop.zeros, "out": by_stage}
            named = {name: reals.pointer for name, reals in pointers.items()}
            loop.call("sample_adjoint", ONE, ONE, **named, **loop.sample.pointers)
            loop.sample.write_by_varying(due, places)
            self._spread(by_stage, weights, 0, loop.length)
            self._output.set(output - 1, where=due)

    def _gain(self, sensitivity: Reals, slope: Reals, rows: int | None = None) -> Real:
        """A step that ends later, or starts sooner, adds its slope there for that much longer."""
        total = Variable(self._loop.code)
        for row in self._loop.code.over(0, self._loop.length if rows is None else rows):
            total.set(total.value.plus(sensitivity[row], slope[row]))
        return total.value

    def _write_by_bound(self, chosen: Flags, stretch: Real, value: Real, is_end: bool) -> None:
        loop, code = self._loop, self._loop.code
        total = Reals(code, code.slot(code.real))
        total[0] = value
        stretches = loop.size["stretches"]
        places = [place + stretches if is_end else place for place in loop.places_of(stretch)]
        rows = further(loop, loop.rows("by_bounds", stretches * 2), places)
        loop.write_out_where(chosen.by_lane(), total.pointer, 1, rows)


class _SwitchingAdjoint(_Adjoint):
    """The moment of a switch moves so that its margin stays 0. `_by_moment` is what that does to the later steps."""

    def __init__(self, loop: SwitchingStepper) -> None:
        super().__init__(loop)
        self._switching = loop
        self._by_moment, self._by_time = Variable(loop.code), loop.array(1)
        self._seed, self._by_margins = loop.array(loop.length), loop.array(loop.memory.latch_count)

    def step_back(self, taped: _Taped) -> None:
        loop, (began, switched) = self._switching, taped.numbers
        self._back_from_end(taped)
        with loop.code.when((switched > 0).any()):
            self._through_switch(taped, switched > 0)
        enters = ~began.differs_from(NEW_STRETCH)
        self._through_step(taped, is_first=enters & (taped.stretch <= 0))
        by_start = Variable(loop.code)
        if loop.tableau.is_eulers:
            by_start.set(self._gain(self._by_start, taped.slopes[0]) * -1)
        self._through_stage(taped, 0)
        with loop.code.when((began > MIDWAY).any()):
            if not loop.tableau.is_eulers:
                by_start.set(self._gain(self.by_state, taped.slopes[0]) * -1)
            self._by_moment.set(by_start.value, where=~began.differs_from(AFTER_SWITCH))
            self._through_instant(taped, began > MIDWAY, enters)
            self._leave(enters, taped.stretch, by_start.value + self._by_time[0])

    def _through_switch(self, taped: _Taped, switched: Flags) -> None:
        loop, seed, step = self._switching, self._by_margins, taped.step
        count, slope = loop.memory.latch_count, self._at_end(taped)
        weights = [step.length * weight for weight in loop.tableau.stages[-1]]
        loop.moved(loop.stage, taped.state, weights, taped.slopes, loop.system.size)
        loop.tell_time(step.end)
        loop.run("margins", loop.stage, loop.margins)
        is_open = Variable(loop.code, switched.pick(1.0, 0.0))
        for row in loop.code.over(0, count):
            seed[row] = (loop.margins[row] < 0).pick(is_open.value, 0.0)
            is_open.set(is_open.value - seed[row])
        others = {"SEED": seed, "by_time": self._by_time}
        loop.run("margins_adjoint", loop.stage, self._by_stage, number(0), base=loop.zeros, **others)
        pace = self._gain(self._by_stage, slope, loop.system.size) + self._by_time[0]
        by_moment = self._by_moment.value + self._gain(self.by_state, slope)
        by_margin = (switched & (pace < 0)).pick(by_moment / pace * -1, 0.0)
        for row in loop.code.over(0, count):
            seed[row] *= by_margin
        loop.run("margins_adjoint", loop.stage, self.by_state, ONE, base=self.by_state, **others)
        self._by_moment.set(0.0, where=switched)

    def _through_instant(self, taped: _Taped, is_fresh: Flags, enters: Flags) -> None:
        """What the rules set anew has no past. Before that, an event may have moved people."""
        loop, (before, jumped), size = self._switching, taped.arrays, self._switching.system.size
        for row in loop.code.over(loop.memory.first, size):
            self.by_state[row] = (is_fresh & taped.state[row].differs_from(jumped[row])).pick(0.0, self.by_state[row])
        for row in loop.code.sweep(0, loop.length):
            self._seed[row] = enters.pick(self.by_state[row], 0.0)
        loop.tell_time(taped.step.start)
        loop.run("jump_adjoint", before, self._by_stage, SEED=self._seed, base=loop.zeros, by_time=self._by_time)
        for row in loop.code.sweep(0, size):
            self.by_state[row] = enters.pick(self._by_stage[row], self.by_state[row])
