"""plan.dss: the commands that take the engine from the user's master file to the state of a plan.

A *step* is one period of one scenario. What is the same in all steps is said once, in plan.dss.
"""

import io
import logging
import zipfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import DemandResponse, Load, OnBus, Shunt
from acnet.case.grid import Branch
from acnet.case.load_cases import each_case
from acnet.case.origin import Part
from acnet.case.plan import Plan
from acnet.case.record import Array, Id, Profile, series
from acnet.case.restoring import partly_fed
from acnet.errors import listing
from acnet.io.formats.opendss import elements
from acnet.io.formats.opendss.elements import comment, new_name, quote
from acnet.io.formats.opendss.origin import digest
from acnet.io.ownership import PLAN_ARCHIVE, PLAN_MARK, PLAN_SCRIPT
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Wiring

MAX_FILES = 200  # the scripts of more steps go into one archive
_NEAR_EDGE = 0.005  # pu: well above what a load's jump at the end of its band moves its voltage by
MAX_COMMANDS = 5_000_000  # in the scripts of all steps


def plan_scripts(case: Case, states: Sequence[Plan]) -> dict[str, str | bytes]:
    """By the name of each file. `states` are the check's, one a scenario."""
    assert case.grid and case.grid.origin
    replay, master = _Replay(case, states), case.grid.origin.master
    steps = [
        {"scenario": (s + 1, len(states)), "period": (t + 1, case.periods)}
        for s in range(len(states))
        for t in range(case.periods)
    ]
    names = ["-".join(f"{key}-{k:0{len(str(n))}}" for key, (k, n) in step.items() if n > 1) for step in steps]
    kept = names[: max(MAX_COMMANDS // max(len(replay.varying), 1), 1)] if len(steps) > 1 else []
    head = [f"{PLAN_MARK}. Run it after {master}."]
    if kept:
        archived = f", from {PLAN_ARCHIVE}," * (len(kept) > MAX_FILES)
        head += [
            f"It ends in the first period. Then run plan-{kept[-1]}.dss{archived} or its like for another."
        ]
    head += [f"Scenario {k} is the load case {one.name}." for k, one in enumerate(case.load_cases, start=1)]
    faults = [f"{listing(replay.unwritten)}: changed in the case, but not here."] * bool(replay.unwritten)
    faults += [f"only the first {len(kept):,} periods have scripts."] * (0 < len(kept) < len(steps))
    for fault in faults:
        logging.getLogger("acnet").warning("warning: %s: %s", PLAN_SCRIPT, fault)
    first = [*map(comment, head), *(comment(f"Warning: {fault}") for fault in faults), *replay.once]
    scripts = {
        f"plan-{name}.dss": _text([comment(f"{PLAN_MARK}. Run it after {PLAN_SCRIPT}."), *replay.at(k)])
        for k, name in enumerate(kept)
    }
    others = {PLAN_ARCHIVE: _archive(scripts)} if len(scripts) > MAX_FILES else scripts
    return {PLAN_SCRIPT: _text([*first, *replay.at(0)]), **others}


def _text(lines: list[str]) -> str:
    return "\n".join([*lines, "solve", ""])


def _archive(scripts: dict[str, str]) -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in scripts.items():
            archive.writestr(name, text)
    return content.getvalue()


class _Replay:
    def __init__(self, case: Case, states: Sequence[Plan]) -> None:
        assert case.grid and case.grid.origin
        self.case, self.states, self.grid, self.origin = case, states, case.grid, case.grid.origin
        self.buses, self._numbers = {bus.id: bus for bus in case.grid.buses}, count(1)
        # A change of mode resets the controls that are enabled, and turns them on.
        self.once = [f"batchedit {quote(kind + '..*')} enabled=no" for kind in self.origin.controls]
        self.once += ["set mode=snap controlmode=off loadmult=1 genmult=1 year=0"]
        self.once += ["set tolerance=1e-8 maxiterations=200"]
        self.varying: list[tuple[Array, Callable[..., str]]] = []
        self.unwritten: list[str] = []  # what the engine has no element for
        self._legs = Legs(Wiring(case))
        self._leg_pu = self._leg_voltages()
        self._sources()
        self._branches()
        self._devices()

    def at(self, step: int) -> list[str]:
        return [command(values[step].item()) for values, command in self.varying]

    def _set(self, values: Array, command: Callable[..., str]) -> None:
        if (values == values[0]).all():
            self.once.append(command(values[0].item()))
        else:
            self.varying.append((values, command))

    def _column(self, table: str, name: Id, column: str, default: Array | float) -> Array:
        """By step."""
        default = np.broadcast_to(default, self.case.periods)
        return np.concatenate(
            [state.get(table, {}).get(name, {}).get(column, default) for state in self.states]
        )

    def _sources(self) -> None:
        known = {part.name: part for part in self.origin.sources}
        grids = [case.grid for case in each_case(self.case) if case.grid]
        for k, source in enumerate(self.grid.sources):
            part = known.get(str(source.bus))
            if part and part.digest == digest(source):
                vm_pu, va_degree, pu, angle = known.pop(part.name).state
                # Each load case has a voltage of its own.
                held = np.array([grid.sources[k].vm_pu for grid in grids]).repeat(self.case.periods)
                if (held != vm_pu).any() or source.va_degree != va_degree:
                    edit = f"edit {quote(part.element)} angle={angle + source.va_degree - va_degree:.15g}"
                    self._set(pu * held / vm_pu, partial(_with_pu, edit))
            elif (bus := self.buses[source.bus]).phases:
                path = f"vsource.{new_name(next(self._numbers), source.bus)}"
                self._add(
                    f"source {bus.id}", elements.source_element(source, bus, path, self.origin.frequency_hz)
                )
        self.once += [f"disable {quote(part.element)}" for part in known.values()]

    def _add(self, label: str, definition: str | None) -> bool:
        if definition:
            self.once += [comment(label), definition]
        else:
            self.unwritten.append(label)
        return definition is not None

    def _branches(self) -> None:
        known = {part.name: part for part in self.origin.branches}
        for branch in self.grid.branches:
            part = known.pop(str(branch.id), None)
            if not part or part.digest != digest(branch, tapped=part.winding > 0):
                path = f"line.{new_name(next(self._numbers), branch.id)}"
                if self._add(
                    f"branch {branch.id}", elements.line_element(branch, path, self.origin.frequency_hz)
                ):
                    self.once += [f"disable {quote(part.element)}"] if part else []
                    part = Part(name="", element=path, digest="", state=(True,))
            if part:
                self._switch(branch, part)
                self._tap(branch, part)
        self.once += [_switched(part, "ft", closed=False) for part in known.values() if part.sides]

    def _switch(self, branch: Branch, part: Part) -> None:
        closed = self._column("branch", branch.id, "closed", branch.closed) > 0.5
        if part.sides and not (closed.all() and part.state[0]):
            ends = "ft" if branch.opens_at == "both" else branch.opens_at[0]
            self._set(closed, lambda now: _switched(part, ends, closed=now))

    def _tap(self, branch: Branch, part: Part) -> None:
        if part.winding:
            ratios = {tap.position: tap.ratio for tap in branch.taps}
            positions = self._column("branch", branch.id, "tap_position", np.nan)
            chosen = np.array([ratios.get(position, branch.ratio) for position in positions.round().tolist()])
            self._set(chosen, lambda ratio: f"edit {quote(part.element)} wdg={part.winding} tap={ratio:.15g}")

    def _devices(self) -> None:
        """An element stays if it can stand for its devices. Any other gives way to new ones.

        So does one with a leg on a dark phase beside live ones: the plan has that leg disconnected.
        """
        drawn, cut = self._drawn(), self._cut()
        devices = {d.name: d for d in self.case.devices if isinstance(d, OnBus) and d.name in drawn}
        by_element = defaultdict(list)
        for part in self.origin.devices:
            by_element[part.element].append(part)
        for element, parts in by_element.items():
            same = all(part.name in devices and part.digest == digest(devices[part.name]) for part in parts)
            same = same and not any(part.name in cut for part in parts)
            if same and all(self._kept(devices[part.name], part, drawn[part.name]) for part in parts):
                for part in parts:
                    kept = devices.pop(part.name)
                    model = 3 if vars(kept).get("p_exponent") is None else 4
                    self._keep_to_its_side(kept, quote(element), model)
            else:
                self.once.append(f"disable {quote(element)}")
        dark = {name for name, off in cut.items() if off.all()}
        for device in (d for d in devices.values() if drawn[d.name].any() and d.name not in dark):
            name, mva = new_name(next(self._numbers), device.name), drawn[device.name]
            self.once.append(comment(device.label))
            bus, off = self.buses[device.bus], cut.get(device.name)
            for added in elements.device_elements(device, bus, name, 1000 * mva, by_leg=off is not None):
                own = added.p_share * mva.real + 1j * added.q_share * mva.imag
                if off is not None:
                    if off[:, added.leg].all():
                        continue
                    own = own * ~off[:, added.leg]
                self.once.append(added.definition)
                self._set_power(added.path, own, added.p_property)
                if added.has_exponents:
                    self._keep_to_its_side(device, added.path, 4, added.leg)

    def _cut(self) -> dict[str, Array]:
        """For each device that has any, by step and leg, those that are dark while a bus is partly fed."""
        legs, dark = self._legs, np.isnan(self._leg_pu)
        dark &= np.concatenate([partly_fed(self.case, state).any(axis=0) for state in self.states])[:, None]
        touched = np.unique(legs.device[dark.any(axis=0)]).tolist()
        return {legs.devices[k].name: dark[:, legs.device == k] for k in touched}

    def _kept(self, device: OnBus, part: Part, mva: Array) -> bool:
        element = quote(part.element)
        if isinstance(device, Shunt):
            steps = self._column("shunt", device.name, "step", device.step)
            whole = steps.round().astype(int)
            if not (part.editable and np.allclose(steps, whole) and whole.max() <= device.max_step):
                return bool(part.state and (steps == part.state[0]).all())
            self.once.append(f"close {element} 1")
            order = range(device.max_step)
            self._set(
                whole, lambda on: f"edit {element} states=[{' '.join(str(int(k < on)) for k in order)}]"
            )
        elif not (part.state and np.allclose(mva, complex(*part.state), rtol=1e-9, atol=0)):
            if not part.editable:
                return False
            self._set_power(element, mva)
        return True

    def _keep_to_its_side(self, load: OnBus, element: str, model: int, leg: int | None = None) -> None:
        """A load with an exponent jumps at the ends of its band, so near one there are two power flows.

        Inside, a wider band changes nothing at the plan's voltage. Outside, nor does a constant power.
        """
        if not (isinstance(load, Load) and load.band_pu and (load.p_exponent or load.q_exponent)):
            return
        u, (low, high) = self._leg_pu[:, self._legs.device == self._legs.number[load.name]], load.band_pu
        u = u if leg is None else u[:, [leg]]
        if not (np.minimum(np.abs(u - low), np.abs(u - high)) < _NEAR_EDGE).any():
            return
        inside, band = (u > low) & (u <= high), f"vminpu={low:.15g} vmaxpu={high:.15g}"
        wider = f"vminpu={max(low - _NEAR_EDGE, _NEAR_EDGE):.15g} vmaxpu={high + _NEAR_EDGE:.15g}"
        sides = [inside.all(axis=1), ~inside.any(axis=1)]
        rules = np.select(sides, [f"model={model} {wider}", f"model=1 {band}"], f"model={model} {band}")
        self._set(rules, lambda rule: f"edit {element} {rule} ! on the plan's side of its band's end")

    def _set_power(self, element: str, mva: Array, p_property: str = "kw") -> None:
        kva = np.round(1000 * mva, 9)
        self._set(kva, lambda now: f"edit {element} {p_property}={now.real:z.12g} kvar={now.imag:z.12g}")

    def _drawn(self) -> dict[str, Array]:
        """By device that has legs, and by step, the complex power that it draws at 1 pu."""
        legs, drawn = self._legs, {}
        for device, (p_factor, q_factor) in zip(legs.devices, self._factors(), strict=True):
            p, q = (self._column(device.kind, device.name, key, 0.0) for key in ("p_mw", "q_mvar"))
            if isinstance(device, Load | Shunt):
                p, q = self._nominal(p, p_factor, device.p_mw), self._nominal(q, q_factor, device.q_mvar)
            drawn[device.name] = np.nan_to_num(p + 1j * q) * (-1 if device.delivers_power else 1)
        for shift in self.case.of(DemandResponse):
            p, q = (self._column(shift.kind, shift.name, key, 0.0) for key in ("p_mw", "q_mvar"))
            drawn[shift.load] += p + 1j * q
        return drawn

    def _nominal(self, real: Array, factor: Array, given: Profile) -> Array:
        """The state has what a load draws at its voltage, in its scenario and after any shedding."""
        where_dark = np.tile(series(given, self.case.periods), len(self.states))
        return np.asarray(np.divide(real, factor, out=where_dark, where=factor != 0))

    def _leg_voltages(self) -> Array:
        """By step and leg, in its own per unit. It is NaN where the leg is dark."""
        legs = self._legs
        x = np.zeros((legs.wiring.width, len(self.states) * self.case.periods), dtype=complex)
        for k in np.unique(legs.ends[legs.ends >= 0]).tolist():
            node = "{}.{}".format(*legs.wiring.nodes[k])
            vm, va = (self._column("node", node, key, np.nan) for key in ("vm_pu", "va_degree"))
            x[k] = vm * np.exp(1j * np.radians(va))
        return np.asarray(np.abs(legs.voltage @ x).T)

    def _factors(self) -> Array:
        """By device, part (active, reactive) and step: its power over that at 1 pu, or 0 if it is dark."""
        legs, u = self._legs, self._leg_pu
        by_leg = legs.curves.at(np.nan_to_num(u)) * ~np.isnan(u) * legs.share
        by_device = np.zeros((len(legs.devices), *by_leg.shape[:2]))
        np.add.at(by_device, legs.device, np.moveaxis(by_leg, -1, 0))
        return by_device


def _with_pu(edit: str, pu: float) -> str:
    return f"{edit} pu={pu:.15g}"


def _switched(part: Part, ends: str, *, closed: bool) -> str:
    element = quote(part.element)
    commands = [
        f"{'open' if side in ends and not closed else 'close'} {element} {terminal}"
        for terminal, side in enumerate(part.sides, start=1)
        if side != "-"
    ]
    return "\n".join([f"enable {element}"] * closed + commands)
