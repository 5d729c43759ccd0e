"""The time loops with adaptive steps, forward and reverse, for one block of runs."""

from compartmental._compile.step import Stepped
from compartmental._engines.control import DIP
from compartmental._engines.native import stages, tsit5
from compartmental._engines.native.block import FEEDS, Loop, Scratch
from compartmental._engines.native.code import Extreme, Int, Module
from compartmental._engines.native.reals import Flags, Real, Reals, Variable, text_of, weighted_sum
from compartmental._engines.native.stepper import ONE, Step, Stepper, further

_SHARED = ("times", "floors", "sample_fixed")
_BY_RUN = ("initial", "bounds", *FEEDS, "step_fixed", "settings")


def _write_forward(module: Module, system: Stepped) -> Scratch:
    """A run that is stuck at the shortest step ends in NaN. After its health comes whether it had steps enough."""
    temporaries = max(
        stages.write_step(module, "step", system.step.program),
        stages.write_sample(module, "sample", system.sample.program),
    )
    loop = Stepper(module, system, FORWARD, temporaries)
    code, recorder = loop.code, _Recorder(loop)
    fastest_exit, least_amount, least_people = Variable(code), Variable(code), Variable(code)
    with code.count_while(lambda taken: loop.any_running(taken, loop.size["steps"])):
        step = loop.attempt()
        recorder.record(step)
        least = Extreme(code, "olt")
        for row in code.sweep(0, system.people):
            least.show(text_of(code, loop.stage[row]))
        fewest = Real.named(code, least.take())
        least_people.set(fewest.at_most(least_people.value), where=step.accepted)
        fastest_exit.set((step.length * loop.watched[0]).at_least(fastest_exit.value), where=step.accepted)
        # A compartment that dips below 0 within the tolerance takes the amounts that follow it along.
        least_amount.set(loop.watched[1].at_most(least_amount.value), where=step.accepted & (fewest >= 0))
        loop.advance(step)
    has_stopped = loop.running.value <= 0
    is_stuck = has_stopped & (loop.stretch.value < loop.stretches)
    loop.state[0] = is_stuck.pick(float("nan"), loop.state[0])
    loop.write_out(loop.state.pointer, system.size, loop.rows("final", system.size))
    fewest = (least_people.value > loop.settings.atol * -DIP).pick(0.0, least_people.value)
    for place, value in enumerate((fastest_exit.value, least_amount.value, fewest, has_stopped.pick(1.0, 0.0))):
        code.scatter(loop.rows("health", 4), place, value.name)
    return Scratch(loop.reals_used)


class _Recorder:
    """Interpolates the outputs that fall within each step."""

    def __init__(self, loop: Stepper) -> None:
        system = loop.system
        self._loop, self._output = loop, Variable(loop.code)
        self._next_time = Variable(loop.code, loop.output_time(self._output.value))
        self._between, self._row = loop.array(system.size), loop.array(system.width)
        # Since the last output. A difference of running totals would lose the small counts of a trough.
        self._counted = loop.array(system.counters)
        loop.fill(self._counted.pointer, system.counters)

    def record(self, step: Step) -> None:
        loop, counted = self._loop, self._counted
        code, system = loop.code, loop.system
        flows = [slope.after(system.size) for slope in loop.slopes]

        def are_due() -> Flags:
            return step.accepted & (self._next_time.value <= step.end)

        with code.count_while(lambda _: are_due().any()):
            due, output = are_due(), self._output.value
            weights = loop.weights_at(self._next_time.value, step, due)
            for row in code.sweep(0, system.counters):
                so_far = weighted_sum(weights, (flow[row] for flow in flows))
                count, total = counted[row] + so_far, abs(loop.stage.after(system.size)[row])
                is_dip = (count < 0) & (count > loop.settings.atol.plus(loop.settings.rtol, total) * -DIP)
                self._row[row] = is_dip.pick(0.0, count)
                counted[row] = due.pick(so_far * -1, counted[row])
            loop.interpolate(self._between, loop.state, weights, loop.slopes)
            places = output.at_most(loop.outputs - 1).whole_numbers()
            loop.sample.read_in(places)
            sampled = self._row.after(system.counters).pointer
            loop.call("sample", ONE, ONE, STATE=self._between.pointer, out=sampled, **loop.sample.pointers)
            loop.write_out_where(due.by_lane(), self._row.pointer, system.width, _in_series(loop, "series", places))
            self._output.set(output + 1, where=due)
            self._next_time.set(loop.output_time(self._output.value))
        weights = [step.length * weight for weight in tsit5.STAGES[-1]]
        for row in code.sweep(0, system.counters):
            whole = weighted_sum(weights, (flow[row] for flow in flows))
            counted[row] = step.accepted.pick(counted[row] + whole, counted[row])


def _in_series(loop: Stepper, name: str, outputs: list[Int]) -> list[str]:
    width = loop.system.width
    return further(loop, loop.rows(name, loop.size["outputs"] * width), [output * width for output in outputs])


def _write_reverse(module: Module, system: Stepped) -> Scratch:
    """The gradient of the discrete solve, with the movement of the stops but not of the other steps.

    How many steps there are is not known beforehand, so it solves again to lay its checkpoints. Then each segment is
    run once more onto a tape, which is read backwards. Scratch that is not reached costs no memory.
    """
    temporaries = max(
        stages.write_step(module, "step", system.step.program),
        stages.write_adjoint(module, "step_adjoint", system.step, "change", system.size),
        stages.write_adjoint(module, "sample_adjoint", system.sample, "sampled", system.size),
    )
    loop = Stepper(module, system, REVERSE, temporaries, for_gradients=True)
    code, segment, adjoint = loop.code, loop.size["segment"], _Adjoint(loop)
    variables = (loop.time, loop.next_length, loop.stretch, loop.running)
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
            adjoint.step_back(*tape.read(steps - 1 - undone))
    loop.write_out(adjoint.by_state.pointer, system.size, loop.rows("by_initial", system.size))
    loop.step.write_by_constants()
    loop.sample.write_by_constants()
    return Scratch(loop.reals_used, tape.entry_length, checkpoint_length)


class _Tape:
    """For each step: its first state, its slopes, and where it lay. One that was refused has no length or slope."""

    def __init__(self, loop: Stepper, reals: Reals) -> None:
        self._loop, self.reals, self._array = loop, reals, loop.padded(loop.length)
        self._numbers = self._array * (1 + len(loop.slopes))
        self.entry_length = self._numbers + loop.padded(len(Step._fields))

    def _parts(self, position: Int) -> tuple[Reals, list[Reals], Reals]:
        entry = self.reals.after(position * self.entry_length)
        state, *slopes = (entry.after(first) for first in range(0, self._numbers, self._array))
        return state, slopes, entry.after(self._numbers)

    def write(self, position: Int, step: Step) -> None:
        loop = self._loop
        state, slopes, numbers = self._parts(position)
        for row in loop.code.sweep(0, loop.length):
            state[row] = loop.state[row]
            for kept, slope in zip(slopes, loop.slopes, strict=True):
                kept[row] = step.accepted.pick(slope[row], 0.0)
        end = step.accepted.pick(step.end, step.start)
        flags = (each.pick(1.0, 0.0) for each in (step.accepted, step.lands))
        for place, value in enumerate((step.start, end, *flags, loop.stretch.value)):
            numbers[place] = value

    def read(self, position: Int) -> tuple[Step, Real, Reals, list[Reals]]:
        state, slopes, numbers = self._parts(position)
        start, end, accepted, lands, stretch = (numbers[place] for place in range(len(Step._fields)))
        return Step(start, end, end - start, accepted > 0, lands > 0), stretch, state, slopes


class _Adjoint:
    """`by_state` is the sensitivity to the state at the time reached; for a counter, that to its next output."""

    def __init__(self, loop: Stepper) -> None:
        system, self._loop = loop.system, loop
        self.by_state, self._by_start, self._by_stage = (loop.array(loop.length) for _ in range(3))
        self._by_slopes = [loop.array(loop.length) for _ in tsit5.NODES]
        self._by_row = loop.array(system.width)
        loop.fill(self.by_state.pointer, loop.length)
        loop.read_in(self.by_state.pointer, system.size, loop.rows("by_final", system.size))
        self._output = Variable(loop.code, loop.outputs - 1)

    def step_back(self, step: Step, stretch: Real, state: Reals, slopes: list[Reals]) -> None:
        loop, size = self._loop, self._loop.system.size
        code, last = loop.code, len(slopes) - 1
        with code.when(stretch.differs_from(loop.loaded.value).any()):
            loop.enter(stretch)
        with code.when(step.lands.any()):
            self._write_by_bound(step.lands, stretch, slopes[last], is_end=True)
        for reals in (self._by_start, *self._by_slopes):
            loop.fill(reals.pointer, loop.length)
        self._spread(self.by_state, [step.length * weight for weight in tsit5.STAGES[last]], size, loop.length)
        leaves = step.accepted & (step.start <= loop.stretch_start.value)
        self._through_outputs(step, (leaves & (stretch <= 0)).pick(-float("inf"), step.start), state, slopes)
        for stage in range(last, -1, -1):
            weights = [step.length * weight for weight in tsit5.STAGES[stage]]
            if stage:
                loop.moved(loop.stage, state, weights, slopes, size)
            loop.tell_time(step.end if stage == last else step.start.plus(step.length, tsit5.NODES[stage]))
            pointers = {
                "STATE": (loop.stage if stage else state).pointer,
                "SEED": self._by_slopes[stage].pointer,
                "base": (self.by_state if stage == last else loop.zeros).pointer,
                "out": self._by_stage.pointer,
            }
            loop.call("step_adjoint", ONE, ONE, **pointers, **loop.step.pointers)
            self._spread(self._by_stage, weights, 0, size)
        self.by_state.copy_from(self._by_start, size)
        with code.when(leaves.any()):
            self._write_by_bound(leaves, stretch, slopes[0], is_end=False)
            loop.step.write_by_varying(leaves, loop.places_of(stretch))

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
            loop.read_in(by_row.pointer, system.width, _in_series(loop, "by_series", places))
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

    def _write_by_bound(self, chosen: Flags, stretch: Real, slope: Reals, is_end: bool) -> None:
        """A stretch that ends later, or starts sooner, adds its slope there for that much longer."""
        loop, code = self._loop, self._loop.code
        total = Reals(code, code.slot(code.real))
        total[0] = 0.0
        for row in code.over(0, loop.length):
            total[0] = total[0].plus(self.by_state[row], slope[row] if is_end else slope[row] * -1)
        stretches = loop.size["stretches"]
        places = [place + stretches if is_end else place for place in loop.places_of(stretch)]
        rows = further(loop, loop.rows("by_bounds", stretches * 2), places)
        loop.write_out_where(chosen.by_lane(), total.pointer, 1, rows)


FORWARD = Loop(_write_forward, _SHARED, _BY_RUN, ("series", "final", "health"), in_step=False)
REVERSE = Loop(
    _write_reverse,
    _SHARED,
    (*_BY_RUN, "by_series", "by_final"),
    ("by_initial", "by_bounds", *(f"by_{name}" for name in FEEDS), "finished"),
    in_step=False,
)
