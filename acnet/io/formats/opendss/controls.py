"""RegControl, CapControl and InvControl as rules, which act on every plan and in every period."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from acnet.case.devices import Device, Shunt
from acnet.case.grid import Branch
from acnet.case.phases import GROUND, Leg
from acnet.case.record import Profile
from acnet.case.regulators import Ammeter, CapacitorControl, RegulatorControl, Reversal, Voltmeter
from acnet.errors import InputError
from acnet.io.formats.opendss import allowed
from acnet.io.formats.opendss.circuit import Choice, Circuit, Element, NotModelled, Remarks, chosen
from acnet.io.formats.opendss.inverters import picked, under_rule, words

RULE_CLASSES = ("regcontrol", "capcontrol", "invcontrol")
_SENSED = {"voltage": "voltage", "current": "current", "kvar": "kvar", "powerfactor": "power_factor"}
_SENSED |= {"time": "time"}
_NAME_OTHERS = "To let it act just once, list the other controls under controllers"


class Controls:
    """`ruled` has the control of each element that follows one, by the element's id."""

    def __init__(
        self,
        circuit: Circuit,
        remarks: Remarks,
        *,
        taps: Choice,
        shunts: Choice,
        inverters: Choice,
        controllers: Choice,
    ) -> None:
        self.circuit, self.remarks = circuit, remarks
        self.elements = {element.path: element for element in circuit.elements}
        self.ruled: dict[str, Element] = {}
        self._branches: Sequence[Branch] = ()
        decided = dict(zip(RULE_CLASSES, (taps, shunts, inverters), strict=True))
        asked = [c for c in circuit.of(*RULE_CLASSES) if controllers is True or chosen(controllers, c)]
        if controllers and not any(control.enabled for control in asked):
            raise InputError(f"controllers: {circuit.master} has no such control that is enabled")
        for control in circuit.of(*allowed.DISPATCH_CONTROLS) if controllers is True else ():
            if control.kind not in RULE_CLASSES:
                remarks.refuse(control, f"the rule of its class is not modelled. {_NAME_OTHERS}")
        for control in (control for control in asked if control.enabled):
            for element in self._controlled_by(control):
                if decided[control.kind] is True or chosen(decided[control.kind], element):
                    remarks.note(element.id, f"a decision, so it does not follow its {control.kind}.")
                elif self.ruled.setdefault(element.id, control) is not control:
                    remarks.refuse(element, f"more than one {control.kind} on it is not modelled")

    def _controlled_by(self, control: Element) -> list[Element]:
        """Those that are enabled."""
        if control.kind == "invcontrol":
            paths = words(control.values["derlist"])
        elif control.kind == "capcontrol":
            paths = [f"capacitor.{control.values['capacitor']}"]
        else:
            name = control.values["transformer"].rpartition(".")[2]
            paths = [f"transformer.{name}", f"autotrans.{name}"]
        return [self.elements[path] for path in map(str.lower, paths) if path in self.elements]

    def notes(self) -> Iterator[str]:
        acting = {control.id for control in self.ruled.values()}
        enabled = [control for control in self.circuit.of(*allowed.CONTROL_CLASSES) if control.enabled]
        if acting:
            yield (
                f"The file's controls ({_counted([c for c in enabled if c.id in acting])}) are rules. They "
                "start from the engine's snapshot, and act in each period in turn, as in its static mode."
            )
        if once := [control for control in enabled if control.id not in acting]:
            advice = not acting and any(control.kind in RULE_CLASSES for control in once)
            yield (
                f"The file's {'other ' * bool(acting)}controls ({_counted(once)}) have acted once, in the "
                "engine's snapshot. What they set stays so unless it is a decision: they do not respond to a "
                f"plan, or to other periods{', without grid.controllers' * advice}."
            )
        if not self.circuit.solved:
            yield "The engine finds no power flow for the file as it stands, so its controls may be anywhere."

    def attached(
        self, branches: list[Branch], owned: Sequence[tuple[Device, Element]]
    ) -> tuple[list[Branch], list[Device]]:
        """The branches and the devices, each with its rule."""
        self._branches, parts = branches, defaultdict(list)
        for device, element in owned:
            parts[element.id].append(device)
        tapped, devices = dict[Any, Branch](), dict[str, Device]()
        for name, control in self.ruled.items():
            element = self.elements[name.replace(":", ".", 1)]
            with self.remarks.about(control):
                if control.kind == "regcontrol":
                    branch = self._end_of(element, int(control.number("tapwinding")) - 1)[0]
                    tapped[branch.id] = branch.replace(control=self._regulator(control, element, branch))
                elif control.kind == "capcontrol":
                    rule = self._capacitor_control(control, element, parts[name])
                    devices |= {shunt.name: shunt.replace(control=rule) for shunt in parts[name]}
                elif parts[name]:
                    plant = under_rule(parts[name], element, control, self.circuit, self.remarks)
                    devices[plant.name] = plant
        return [tapped.get(b.id, b) for b in branches], [devices.get(d.name, d) for d, _ in owned]

    def _end_of(self, element: Element, terminal: int) -> tuple[Branch, Any]:
        """The branch that has this terminal of an element, and its end there."""
        own = (b for b in self._branches if b.id in (element.id, f"{element.id}:{terminal + 1}"))
        if not (branch := next(own, None)) or not 0 <= terminal < len(element.ends):
            raise NotModelled(f"it measures on {element.id}, but only a line or a transformer can be sensed")
        return branch, "from" if branch.from_bus == element.ends[terminal][0][0] else "to"

    def _ammeter(self, element: Element, terminal: int, conductors: Sequence[int], **more: Any) -> Ammeter:
        branch, end = self._end_of(element, terminal)
        at = element.ends[terminal]
        nodes = tuple(at[k][1] for k in conductors if k < len(at))
        if sum(other[0][0] == at[0][0] for other in element.ends) > 1:
            raise NotModelled(f"the current of one of two windings of {element.id} at a bus is not modelled")
        if GROUND in nodes or len(nodes) < len(conductors):
            raise NotModelled(f"{element.id} lacks a phase on which it measures")
        return Ammeter(branch=branch.id, end=end, nodes=nodes, **more)

    def _regulator(self, control: Element, transformer: Element, branch: Branch) -> RegulatorControl:
        number, count = control.number, transformer.phases
        winding = int(number("winding")) - 1
        own, nodes = transformer.windings[winding], [node for _, node in transformer.ends[winding]]
        delta, ratio = own["conn"] == "delta", number("ptratio")
        phases, pick = picked(control.values["ptphase"], count)
        remote = self._remote(control, delta) if control.values["bus"] else None
        if remote:
            phases, pick = [0], "mean"
        legs = tuple((nodes[k], nodes[_next_phase(transformer, k) if delta else count]) for k in phases)
        fields: dict[str, Any] = {"set_v": number("vreg"), "band_v": number("band"), "remote": remote}
        if not remote:  # with which the engine neither compensates nor reverses
            fields |= {"r_v": number("r"), "x_v": number("x"), "z_v": number("ldc_z")}
            if control.flag("reversible") or control.flag("cogen"):
                fields["reversal"] = _reversal(control, transformer, winding)
            if any(fields.get(key) for key in ("r_v", "x_v", "z_v", "reversal")):
                fields["ammeter"] = self._ammeter(transformer, winding, phases, ratio=number("ctprim"))
        volts = 1000 * float(own["kv"]) / (math.sqrt(3) if count in (2, 3) and not delta else 1)
        step_v = (branch.taps[1].ratio - branch.taps[0].ratio) * volts / ratio
        return RegulatorControl(
            voltmeter=Voltmeter(bus=transformer.ends[winding][0][0], legs=legs, pick=pick, ratio=ratio),
            step_v=step_v if number("tapwinding") == winding + 1 else -step_v,
            max_steps=int(number("maxtapchange")),
            limit_v=number("vlimit") if number("vlimit") > 0 else None,
            delay_s=number("delay"),
            inverse_time=control.flag("inversetime"),
            **fields,
        )

    def _remote(self, control: Element, delta: bool) -> Voltmeter:
        """The engine reads one phase there: the first that the bus's name lists."""
        bus, *listed = control.values["bus"].lower().split(".")
        nodes = [*map(int, listed), *(1, GROUND)[len(listed) :]]
        if control.values["ptphase"].lower() not in ("1", "min", "max"):
            raise NotModelled("with a bus, the engine senses only ptphase=1; name the phase as in bus=b.2")
        leg = nodes[0], nodes[1] if delta else GROUND
        return self._voltmeter(bus, [leg], ratio=control.number("remoteptratio"))

    def _voltmeter(self, bus: str, legs: Sequence[Leg], **more: Any) -> Voltmeter:
        wired = {t for e in self.circuit.of("vsource", *allowed.PASSIVE_CLASSES) for t in e.terminals}
        if lacking := [node for leg in legs for node in leg if node and (bus, node) not in wired]:
            raise NotModelled(f"it measures at {bus}.{lacking[0]}, to which nothing leads")
        return Voltmeter(bus=bus, legs=tuple(legs), **more)

    def _capacitor_control(self, control: Element, bank: Element, shunts: list[Device]) -> CapacitorControl:
        number, states = control.number, bank.numbers("states")
        if not (by := _SENSED.get(control.values["type"].lower())):
            raise NotModelled(f"type={control.values['type']} is not modelled. {_NAME_OTHERS}")
        if bank.steps_pile_up:
            raise NotModelled("the engine overstates a delta bank of several steps; make each a Capacitor")
        if sum(shunt.max_step for shunt in shunts if isinstance(shunt, Shunt)) != len(states):
            raise NotModelled(f"{bank.id} is in series, or its legs differ, which is not modelled")
        if states != sorted(states, reverse=True):
            raise NotModelled(f"{bank.id} has an open step before a closed one, which is not modelled")
        on, off = number("onsetting"), number("offsetting")
        fields: dict[str, Any] = {"hours": self._hours_of_day()} if by == "time" else {}
        if by == "power_factor":
            on, off = (value % 2 if abs(value) <= 1 else idle for value, idle in ((on, 0.95), (off, 1.05)))
            kvar = sum(bank.numbers("kvar"))
            fields["least_kvar"] = kvar * number("pctminkvar") / 100, kvar / len(states) / 2
        if by != "voltage" and control.flag("voltoverride"):
            fields["override_v"] = number("vmin"), number("vmax")
        if by != "time" or "override_v" in fields:
            fields |= self._bank_meters(control, bank, by, by == "voltage" or "override_v" in fields)
        # The engine closes the main switch when it changes to a daily or yearly mode.
        fields["starts_on"] = self.circuit.follows_shapes or not any(bank.open_ends)
        fields |= {"by": by, "on_delay_s": number("delay"), "off_delay_s": number("delayoff")}
        return CapacitorControl(name=control.id, on=on, off=off, dead_time_s=number("deadtime"), **fields)

    def _hours_of_day(self) -> Profile:
        """On the engine's clock, by which a day ends at 24."""
        circuit = self.circuit
        hours = (round(circuit.first_hour + t * circuit.period_h, 9) for t in range(circuit.periods))
        of_day = tuple(hour and (hour % 24 or 24.0) for hour in hours)
        return of_day if circuit.periods > 1 else of_day[0]

    def _bank_meters(self, control: Element, bank: Element, by: Any, senses_volts: bool) -> dict[str, Any]:
        if not (sensed := self.elements.get(control.values["element"].lower())) or not sensed.ends:
            raise NotModelled(f"the element on which it measures, {control.values['element']}, is not in use")
        terminal, meters = int(control.number("terminal")) - 1, dict[str, Any]()
        if senses_volts:
            bus, nodes = sensed.ends[terminal][0][0], [node for _, node in sensed.ends[terminal]]
            if by != "voltage" and control.values["vbus"]:
                bus = control.values["vbus"].lower()
                nodes = list(self.circuit.buses[bus].volts) if bus in self.circuit.buses else [1, 2, 3]
            phases, pick = picked(control.values["ptphase"], sensed.phases)
            between = bank.in_delta and control.values["ptphase"].isdigit()
            pairs = [(k, (k + 1) % bank.phases if between else None) for k in phases]
            if any(k >= len(nodes) for pair in pairs for k in pair if k) or (between and bank.phases == 1):
                raise NotModelled("the engine has no voltage for its ptphase")
            legs = [(nodes[one], GROUND if other is None else nodes[other]) for one, other in pairs]
            meters["voltmeter"] = self._voltmeter(bus, legs, pick=pick, ratio=control.number("ptratio"))
        if by == "current":
            phases, pick = picked(control.values["ctphase"], bank.phases)
            terminal *= not control.values["ctphase"].isdigit()  # one phase is always read at the first end
            meters["ammeter"] = self._ammeter(
                sensed, terminal, phases, pick=pick, ratio=control.number("ctratio")
            )
        elif by in ("kvar", "power_factor"):
            meters["ammeter"] = self._ammeter(sensed, terminal, ())
        return meters


def _counted(controls: Sequence[Element]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in Counter(c.kind for c in controls).items())


def _next_phase(transformer: Element, phase: int) -> int:
    """The conductor at the other end of a delta's coil."""
    if transformer.phases == 1:
        return 1
    if transformer.phases == 2:
        raise NotModelled("a regulated delta winding of two phases is not modelled")
    first, second = transformer.windings[:2]
    high = first if float(first["kv"]) >= float(second["kv"]) else second
    leads = transformer.values["leadlag"].lower() in ("lead", "euro")
    return (phase + (1 if first["conn"] == second["conn"] or (high["conn"] == "delta") == leads else -1)) % 3


def _reversal(control: Element, transformer: Element, winding: int) -> Reversal:
    number = control.number
    assert transformer.winding_kva is not None
    return Reversal(
        set_v=number("revvreg"),
        band_v=number("revband"),
        r_v=number("revr"),
        x_v=number("revx"),
        z_v=number("rev_z"),
        mode="cogeneration" if control.flag("cogen") else "reverse",
        to_neutral=control.flag("revneutral"),
        threshold_kw=number("revthreshold"),
        delay_s=number("revdelay"),
        tap_delay_s=number("tapdelay"),
        active=transformer.winding_kva[winding].real > number("revthreshold"),
    )
