"""A linked program, and its scan."""

from datetime import tzinfo

from relaygate.block_runtime.block import Fault
from relaygate.block_runtime.compiler import STEPS_PER_FUNCTION, compile_part, compile_steps
from relaygate.block_runtime.memory import span
from relaygate.block_runtime.namespace import Namespace
from relaygate.block_runtime.points import BAD, Point, Value
from relaygate.block_runtime.registers import Register
from relaygate.block_runtime.steps import Step
from relaygate.block_runtime.tick import Tick
from relaygate.block_runtime.waiting import Waiting

START_UP_FLAG = Register("F", 8)
MAX_CLOCK_OFFSET_MS = 200 * 366 * 86_400_000


class Program:
    def __init__(self, namespace: Namespace, steps: list[Step], zone: tzinfo) -> None:
        self.namespace = namespace
        self.image = namespace.image
        self.steps = steps
        self.tick = Tick(zone)
        self.faults: dict[Step, str] = {}
        """The steps that failed when they last ran, and why."""
        self.failures: dict[Step, str] = {}
        """Those that have failed at all since whoever reports them last cleared this."""
        self.waiting = Waiting(namespace, steps)
        self.shadows = {
            point: self.image.add(f"previous {point.name}", point.type)
            for point in dict.fromkeys(
                o.point for step in steps for o in step.operands() if o.delayed and o.point
            )
        }
        """For each point that is read a cycle late, the copy that is read."""
        self.clock_offset = self.tick.clock_offset = self._add_clock_offset()
        self._shadow_slots = [(point.slot, shadow.slot) for point, shadow in self.shadows.items()]
        self._shared_sources = [
            p for p in namespace.registers.values() if span(p.register) and (p.driver or p.external)
        ]
        self.retained_outputs = {p for step in steps if step.retain for p in step.outputs}
        self._start_up_flag = namespace.register(START_UP_FLAG)
        self._settable = {
            point: (step.block, output.attribute)
            for step in steps
            for output, point in zip(step.type.outputs, step.outputs, strict=True)
            if output.settable
        }
        self._may_warn = [step for step in steps if "warning" in step.type.attributes]
        self._plain = compile_steps(steps, self, guarded=False)
        self._guarded = compile_steps(steps, self, guarded=True)

    @property
    def blocks(self) -> list[Step]:
        return [step for step in self.steps if not step.is_wire]

    @property
    def warnings(self) -> dict[Step, str]:
        return {step: step.block.warning for step in self._may_warn if step.block.warning}

    def scan(self, dt: int, host_time: int) -> None:
        """Run one cycle, `dt` ms after the last. `host_time` is in ms since 1970 UTC."""
        tick, image = self.tick, self.image
        values, qualities, note = image.values, image.qualities, image.changed.append
        tick.dt = dt
        tick.now = host_time + values[self.clock_offset.slot]
        if tick.first:
            self._before_first_scan()
        if image.unsettled:
            worst = 0
            for part in self._guarded:
                worst |= part(tick, values, qualities, note)
            for point in self._shared_sources:
                self.namespace.memory.spread_quality(point)
            for slot, shadow in self._shadow_slots:
                worst |= qualities[slot]
                qualities[shadow] = qualities[slot]
            image.unsettled = bool(worst or self.faults)
        else:
            for part in self._plain:
                part(tick, values, qualities, note)
        if tick.first:
            self._after_first_scan()
        if tick.stores:
            for point, value in tick.stores:
                self.store(point, value)
            tick.stores.clear()
        for slot, shadow in self._shadow_slots:
            values[shadow] = values[slot]

    def set_time(self, host_time: int) -> None:
        """For those who read the clock while no scan is needed."""
        self.tick.now = host_time + self.image.values[self.clock_offset.slot]

    def store(self, point: Point, value: Value) -> None:
        """Give a point a value that has been checked. Call it between scans."""
        if point in self._settable:
            block, attribute = self._settable[point]
            block.set_output(attribute, value)
        self.image.put(point.slot, value)
        self.namespace.memory.spread(point)

    def resume(self, now: int) -> None:
        """Go on from another program's values: the next scan is no first one."""
        self.tick.first, self.tick.now = False, now
        self._fill_shadows()

    def recompile(self, point: Point) -> None:
        """Have the step that drives a point heed that it is forced, or no longer is."""
        drivers = (index for index, step in enumerate(self.steps) if point in step.outputs)
        if point.driver and (index := next(drivers, None)) is not None:
            number = index // STEPS_PER_FUNCTION
            self._plain[number] = compile_part(self.steps, number, self, guarded=False)
            self._guarded[number] = compile_part(self.steps, number, self, guarded=True)

    def is_settable(self, point: Point) -> bool:
        """Whether it is an output, such as a count, that its block lets others set."""
        return point in self._settable

    def spread(self, slot: int) -> None:
        self.namespace.memory.spread(self.image.points[slot])

    def fail(self, step: Step, error: Exception) -> int:
        """Note that a step raised. Returns the quality of its outputs."""
        reason = str(error) if isinstance(error, Fault) else f"{type(error).__name__}: {error}"
        self.faults[step] = self.failures[step] = reason
        if isinstance(error, Fault) and error.value is not None:
            self.store(step.outputs[0], error.value)
        for point in step.outputs:
            self.image.spoil(point)
        self.image.unsettled = True
        return BAD

    def spread_unread(self, spare_decided: bool = False) -> None:
        self.waiting.spread_unread(self._shared_sources, spare_decided)

    def _add_clock_offset(self) -> Point:
        """Milliseconds from the host's clock to the site's. It has no name in the namespace."""
        point = self.image.add("the clock's offset", "int")
        point.minimum, point.maximum = -MAX_CLOCK_OFFSET_MS, MAX_CLOCK_OFFSET_MS
        point.writable = point.retain = True
        return point

    def _before_first_scan(self) -> None:
        self.image.put(self._start_up_flag.slot, True)
        # Without a delayed read, the first scan corrects each mark before anything sees it.
        self.spread_unread(spare_decided=bool(self.shadows))
        self._fill_shadows()

    def _fill_shadows(self) -> None:
        for slot, shadow in self._shadow_slots:
            self.image.values[shadow] = self.image.values[slot]
            self.image.qualities[shadow] = self.image.qualities[slot]

    def _after_first_scan(self) -> None:
        self.tick.first = False
        if not self._start_up_flag.driver:
            self.image.put(self._start_up_flag.slot, False)
