"""The forward loop in which each lane keeps its own time, for one block of runs."""

from compartmental._compile.step import Stepped
from compartmental._engines.control import DIP
from compartmental._engines.native import stages
from compartmental._engines.native.block import FEEDS, Loop, Scratch
from compartmental._engines.native.code import Extreme, Int, Module
from compartmental._engines.native.reals import Flags, Real, Variable, text_of, weighted_sum
from compartmental._engines.native.stepper import ONE, Step, Stepper, further
from compartmental._engines.native.switching import NEW_STRETCH, SwitchingStepper, write_programs
from compartmental._engines.tableau import Tableau

SHARED = ("times", "boundaries", "floors", "sample_fixed")
BY_RUN = ("initial", "bounds", *FEEDS, "step_fixed", "settings")
VERDICTS = 5  # the three of `Health`, whether it had steps enough, and whether it chatters


def forward_loop(tableau: Tableau) -> Loop:
    return Loop(_write_forward, SHARED, BY_RUN, ("series", "final", "health"), in_step=False, options=(tableau,))


def stepper_for(module: Module, system: Stepped, loop: Loop, needs: list[int], for_gradients: bool) -> Stepper:
    """`needs` are the temporaries of the functions that are written already."""
    if system.switching is None:
        return Stepper(module, system, loop, max(needs), for_gradients)
    needs = needs + write_programs(module, system, system.switching, for_gradients)
    return SwitchingStepper(module, system, loop, max(needs), for_gradients)


def _write_forward(module: Module, system: Stepped, tableau: Tableau) -> Scratch:
    """A run that is stuck at the shortest step ends in NaN."""
    needs = [
        stages.write_step(module, "step", system.step.program),
        stages.write_sample(module, "sample", system.sample.program),
    ]
    loop = stepper_for(module, system, forward_loop(tableau), needs, for_gradients=False)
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
    chatters = Variable(code)
    if isinstance(loop, SwitchingStepper):
        chatters = loop.chatters
        least_amount.set(loop.least_in_event.value.at_most(least_amount.value))
    for place, value in enumerate(
        (fastest_exit.value, least_amount.value, fewest, has_stopped.pick(1.0, 0.0), chatters.value)
    ):
        code.scatter(loop.rows("health", VERDICTS), place, value.name)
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
        if isinstance(loop, SwitchingStepper):
            has_jumped, gains = ~loop.began.value.differs_from(NEW_STRETCH), loop.jumped.after(system.size)
            for row in code.sweep(0, system.counters):
                counted[row] += has_jumped.pick(gains[row], 0.0)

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
            loop.write_out_where(due.by_lane(), self._row.pointer, system.width, in_series(loop, "series", places))
            self._output.set(output + 1, where=due)
            self._next_time.set(loop.output_time(self._output.value))
        weights = [step.length * weight for weight in loop.tableau.stages[-1]]
        for row in code.sweep(0, system.counters):
            whole = weighted_sum(weights, (flow[row] for flow in flows))
            counted[row] = step.accepted.pick(counted[row] + whole, counted[row])


def in_series(loop: Stepper, name: str, outputs: list[Int]) -> list[str]:
    width = loop.system.width
    return further(loop, loop.rows(name, loop.size["outputs"] * width), [output * width for output in outputs])
