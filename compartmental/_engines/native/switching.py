"""Steps that deal with events at their start, and end where a comparison leaves its latch."""

from compartmental._compile.step import Staged, Stepped, Switching
from compartmental._engines.control import APPROACH, LEAST_APPROACH, LOCATED_TO, MOST_TURNS, TURNS_BY_SECANT
from compartmental._engines.native import stages
from compartmental._engines.native.block import Loop
from compartmental._engines.native.code import Int, Module
from compartmental._engines.native.reals import Flags, Real, Reals, Variable
from compartmental._engines.native.stepper import ONE, Step, Stepper, further

# Where a step starts.
MIDWAY, AFTER_SWITCH, NEW_STRETCH, UNLOCATED = 0.0, 1.0, 2.0, 3.0


def write_programs(module: Module, system: Stepped, switching: Switching, for_gradients: bool) -> list[int]:
    """Returns how many temporaries each needs."""
    needs = [
        stages.write_step(module, "jump", switching.jump),
        stages.write_sample(module, "margins", switching.margins),
        stages.write_sample(module, "settle", switching.settle),
    ]
    adjoints = {"jump": (switching.jump, "after"), "margins": (switching.margins, "margins")} if for_gradients else {}
    for name, (program, result) in adjoints.items():
        staged = Staged(program, system.step.inputs)
        needs.append(stages.write_adjoint(module, f"{name}_adjoint", staged, result, system.size, by_time=True))
    return needs


class SwitchingStepper(Stepper):
    """After an attempt, `began` says where it started, and `switched` whether it ends in a switch.

    `before` is the state before any event at its start, and `jumped` the state after; then come the counters' gains.
    """

    def __init__(
        self, module: Module, system: Stepped, loop: Loop, temporaries: int, for_gradients: bool = False
    ) -> None:
        super().__init__(module, system, loop, temporaries, for_gradients)
        code = self.code
        self.switching: Switching = system.switching  # type: ignore[assignment]
        self.memory = self.switching.memory
        self.before, self.jumped = self.array(self.length), self.array(self.length)
        self._settled = self.array(self.memory.size)
        self._at_start, self._at_low, self._at_high, self.margins = (
            self.array(self.memory.latch_count) for _ in range(4)
        )
        self.began, self.switched, self.least_in_event = Variable(code), Variable(code), Variable(code)
        self._place, self._clear = Variable(code, NEW_STRETCH), Variable(code, float("inf"))
        self._boundary, self._switches, self.chatters = Variable(code), Variable(code), Variable(code)
        self.variables += [self._place, self._clear, self._boundary, self._switches, self.chatters]
        for reals in (self.before, self.jumped):
            self.fill(reals.pointer, self.length)

    def attempt(self) -> Step:
        running = self.running.value > 0
        self.began.set(running.pick(self._place.value, MIDWAY))
        self._place.set(MIDWAY)
        is_fresh = self.began.value > MIDWAY
        with self.code.when((is_fresh | self.stretch.value.differs_from(self.loaded.value)).any()):
            self.enter(self.stretch.value)
            self.tell_time(self.time.value)
            self._jump(~self.began.value.differs_from(NEW_STRETCH))
            self._settle(is_fresh)
            self.set_out()
            self.run("margins", self.state, self._at_start)
        step = self._adaptive_step() if self.tableau.error else self._fixed_step()
        if not self.memory.latch_count:
            return step
        self.run("margins", self.stage, self.margins)
        switches = step.accepted & self._any_below_zero(self.margins) & (self.chatters.value <= 0)
        self.switched.set(switches.pick(1.0, 0.0))
        end = self._located(step, switches)
        return Step(step.start, end, end - step.start, step.accepted, step.lands & ~switches)

    def advance(self, step: Step) -> None:
        super().advance(step)
        switched, held = self.switched.value > 0, self.state.after(self.memory.first_latch + self.memory.latch_count)
        is_first, clear = Variable(self.code, 1.0), Variable(self.code, float("inf"))
        for row in self.code.over(0, self.memory.latch_count):
            before, margin = self._at_start[row], self.margins[row]
            has_left = switched & (margin < 0)
            held[row] = step.accepted.pick((has_left & (is_first.value <= 0)).pick(1.0, 0.0), held[row])
            is_first.set(0.0, where=has_left)
            lasts = step.length * margin / (before - margin)
            clear.set(lasts.at_most(clear.value), where=(margin < before) & (margin > 0))
            self._at_start[row] = step.accepted.pick(margin, before)
        self._clear.set(clear.value, where=step.accepted)
        if not self.tableau.error:
            self._pass_boundary(step, switched)
        self._place.set(AFTER_SWITCH, where=switched)
        self._place.set(NEW_STRETCH, where=step.lands)

    def run(self, name: str, state: Reals, out: Reals, weight: str = ONE, **others: Reals) -> None:
        pointers = {name: reals.pointer for name, reals in {"STATE": state, "out": out, **others}.items()}
        self.call(name, ONE, weight, **pointers, **self.step.pointers)

    def _jump(self, entering: Flags) -> None:
        self.before.copy_from(self.state, self.system.size)
        self.fill(self.health, 2)
        self.run("jump", self.state, self.jumped)
        self.least_in_event.set(self.watched[1].at_most(self.least_in_event.value), where=entering)
        for row in self.code.sweep(0, self.system.size):
            self.state[row] = self.jumped[row] = entering.pick(self.jumped[row], self.state[row])

    def _settle(self, is_fresh: Flags) -> None:
        code, own, changed = self.code, self.state.after(self.memory.first), Variable(self.code, 1.0)

        def goes_on(turn: Int) -> str:
            return code.both((changed.value > 0).any(), turn.test("slt", self.switching.most_turns))

        with code.count_while(goes_on):
            self.run("settle", self.state, self._settled)
            changed.set(0.0)
            for row in code.over(0, self.memory.size):
                value = is_fresh.pick(self._settled[row], own[row])
                changed.set(1.0, where=value.differs_from(own[row]))
                own[row] = value

    def _adaptive_step(self) -> Step:
        longest = self.settings.longest_step
        clear = (self._clear.value * APPROACH).at_least(longest * LEAST_APPROACH)
        return self.adaptive_step(self.next_length.value.at_most(longest).at_most(clear))

    def _fixed_step(self) -> Step:
        start, running = self.time.value, self.running.value > 0
        boundary = self._next_boundary()
        lands = self.stretch_end.value <= boundary
        end = running.pick(lands.pick(self.stretch_end.value, boundary), start)
        return Step(start, end, self.take_stages(start, end), running, running & lands)

    def _next_boundary(self) -> Real:
        """The table ends with infinity."""
        return self.lane_values(further(self, self.rows("boundaries", 0), self._boundary.value.whole_numbers()), 1)

    def _pass_boundary(self, step: Step, switched: Flags) -> None:
        passes = step.accepted & ~switched & (step.end >= self._next_boundary())
        self._boundary.set(self._boundary.value + 1, where=passes)
        self._switches.set(passes.pick(0.0, self._switches.value + self.switched.value))
        self.chatters.set(1.0, where=self._switches.value > self.switching.most_in_a_step)
        self._place.set(UNLOCATED, where=self.chatters.value > 0)

    def _any_below_zero(self, margins: Reals) -> Flags:
        least = Variable(self.code)
        for row in self.code.over(0, self.memory.latch_count):
            least.set(margins[row].at_most(least.value))
        return least.value < 0

    def _located(self, step: Step, switches: Flags) -> Real:
        """The end of the step, just past the first switch in it. The stages and margins are left as they are there."""
        code, start, count = self.code, step.start, self.memory.latch_count
        low, high, end = Variable(code, start), Variable(code, step.end), Variable(code, step.end)
        is_open, was_past, turns = Variable(code, switches.pick(1.0, 0.0)), Variable(code, 1.0), Variable(code)
        tolerance = self.settings.shortest_step.plus(step.length, LOCATED_TO)
        # The Illinois method halves the margins at an end that stays.
        low_weight, high_weight = Variable(code, 1.0), Variable(code, 1.0)
        with code.when(switches.any()):
            self._at_low.copy_from(self._at_start, count)
            self._at_high.copy_from(self.margins, count)
            with code.count_while(lambda _: (is_open.value > 0).any()):
                seeks, gap = is_open.value > 0, high.value - low.value
                way = self._way_to_first(low_weight.value, high_weight.value)
                aim = low.value.plus(gap, (turns.value < TURNS_BY_SECANT).pick(way, 0.5)) + tolerance * 0.5
                aim = self._any_below_zero(self._at_start).pick(start, aim)  # one that was held back
                end.set((turns.value < MOST_TURNS).pick(aim.at_most(high.value), high.value), where=seeks)
                self.take_stages(start, end.value)
                self.run("margins", self.stage, self.margins)
                is_past = self._any_below_zero(self.margins)
                for row in code.over(0, count):
                    self._at_low[row] = is_past.pick(self._at_low[row], self.margins[row])
                    self._at_high[row] = is_past.pick(self.margins[row], self._at_high[row])
                low.set(end.value, where=~is_past)
                high.set(end.value, where=is_past)
                low_weight.set(is_past.pick((was_past.value > 0).pick(low_weight.value * 0.5, 1.0), 1.0))
                high_weight.set(is_past.pick(1.0, (was_past.value > 0).pick(1.0, high_weight.value * 0.5)))
                was_past.set(is_past.pick(1.0, 0.0))
                beyond = (high.value - low.value) * (1 - self._way_to_first(1.0, 1.0))
                is_open.set(0.0, where=(is_past & (beyond <= tolerance)) | (turns.value >= MOST_TURNS))
                turns.set(turns.value + 1)
        return end.value

    def _way_to_first(self, low_weight: Real | float, high_weight: Real | float) -> Real:
        """By straight lines: the share of the way from the low end to the high at which a margin is first 0."""
        first = Variable(self.code, 1.0)
        for row in self.code.over(0, self.memory.latch_count):
            above, below = (self._at_low[row] * low_weight).at_least(0.0), self._at_high[row] * high_weight
            first.set((above / (above - below)).at_least(0.0).at_most(first.value), where=self._at_high[row] < 0)
        return first.value
