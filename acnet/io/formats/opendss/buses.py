"""The buses: their nominal voltages, their neutrals, and whether they are grounded."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

from acnet.case.grid import Bus
from acnet.case.phases import GROUND, PHASES
from acnet.io.formats.opendss.circuit import Circuit, Element, Remarks, Terminal

_EARTH: Terminal = ("", GROUND)
_NEAR_GROUND = 0.5  # pu: no phase that is fed lies this low, and no neutral higher


def read_buses(circuit: Circuit, remarks: Remarks) -> dict[str, Bus]:
    kv, earthing = _nominal_kv(circuit, remarks), _Earthing(circuit)
    lowest: dict[str, float] = {}
    for load in circuit.of("load"):
        for bus in load.buses if load.number("vminnorm") > 0 else ():
            lowest[bus] = max(lowest.get(bus, 0.0), load.number("vminnorm"))
    buses = {}
    for name, data in circuit.buses.items():
        pu = {node: abs(volts) * math.sqrt(3) / 1000 / kv[name] for node, volts in data.volts.items()}
        neutral = earthing.neutral(name, pu if circuit.solved else dict.fromkeys(pu, 0.0))
        if any(node not in (*PHASES, neutral) and size > _NEAR_GROUND for node, size in pu.items()):
            remarks.note(f"bus {name}", "only nodes 1 to 3 have voltage limits, and a further one is live.")
        x, y = data.position or (None, None)
        limits: dict[str, Any] = circuit.limits | ({"min_vm_pu": lowest[name]} if name in lowest else {})
        buses[name] = Bus(
            id=name,
            vn_kv=kv[name],
            nodes=tuple(sorted(data.volts)),
            neutral=neutral,
            grounded=neutral is not None or earthing.is_earthed(name),
            x=x,
            y=y,
            **limits,
        )
    return buses


def inner_bus(element: Element, vn_kv: float) -> Bus:
    """With a node for each of its phases. Nobody is connected there, so its limits are wide."""
    nodes = tuple(range(1, element.phases + 1))
    return Bus(id=element.id, vn_kv=vn_kv, nodes=nodes, internal=True, min_vm_pu=0.5, max_vm_pu=1.5)


def _nominal_kv(circuit: Circuit, remarks: Remarks) -> dict[str, float]:
    """The file's bases. The engine picks each by one node's voltage, which misleads it if that is dead."""
    rated, based = _spread(circuit, {}), {}
    for name, data in circuit.buses.items():
        base, rating = float(f"{data.kv * math.sqrt(3):.12g}"), rated.get(name, 0.0)
        found = max(map(abs, data.volts.values())) * math.sqrt(3) / 1000 if circuit.solved else rating
        if found < 0.01 * rating:  # it is not fed
            continue
        if not base:
            remarks.note(f"bus {name}", "no voltage base in the file; 1 pu is the rating of what feeds it.")
        elif _is_near(found, rating) and not (_is_near(found, base) or _is_near(rating, base)):
            remark = "the engine's voltage base is far from its voltage; 1 pu is the rating of what feeds it."
            remarks.note(f"bus {name}", remark)
        else:
            based[name] = base
    return dict.fromkeys(circuit.buses, 1.0) | _spread(circuit, based)  # 1 kV where nothing could feed it


def connected(circuit: Circuit) -> set[str]:
    """The buses that a source would feed with everything closed."""
    return set(_spread(circuit, {}))


def _is_near(kv: float, other: float) -> bool:
    return 0.75 * other < kv < other / 0.75


def _spread(circuit: Circuit, known: dict[str, float]) -> dict[str, float]:
    """From the known buses and the sources, along lines, and past a transformer by its winding's rating."""
    kv, onward = dict(known), defaultdict(list)
    for source in circuit.of("vsource"):
        kv.setdefault(
            source.ends[0][0][0], source.number("basekv") * math.sqrt(3 if source.phases == 1 else 1)
        )
    for element in circuit.of("line", "reactor", "capacitor", "transformer", "autotrans"):
        for k, end in enumerate(element.ends):
            rating = winding_kv(element, k) if element.windings else None
            for bus in element.buses:
                onward[bus].append((end[0][0], rating))
    for bus in (reached := list(kv)):
        for other, rating in onward[bus]:
            if other not in kv:
                kv[other] = rating or kv[bus]
                reached.append(other)
    return kv


def winding_kv(transformer: Element, winding: int) -> float:
    """The voltage between lines for which it is rated."""
    kv = float(transformer.windings[winding]["kv"])
    between_phases = all(node in PHASES for _, node in transformer.ends[winding])
    return kv if transformer.phases > 1 or between_phases else kv * math.sqrt(3)


def _groups(pairs: Iterable[tuple[Hashable, Hashable]]) -> dict[Hashable, Hashable]:
    """For each thing in the pairs, one thing that stands for all that are joined to it."""
    beside, group = defaultdict(list), dict[Hashable, Hashable]()
    for one, other in pairs:
        beside[one].append(other)
        beside[other].append(one)
    for first in (first for first in beside if first not in group):
        for thing in (reached := [first]):
            if thing not in group:
                group[thing] = first
                reached += beside[thing]
    return group


class _Earthing:
    """Follows the conductors, and not the windings' fields."""

    def __init__(self, circuit: Circuit) -> None:
        series = [
            element for element in circuit.of("line", "reactor", "capacitor") if len(element.buses) == 2
        ]
        pairs = [pair for element in series for pair in zip(*element.ends, strict=True)]
        self._wired = {terminal for pair in pairs for terminal in pair}
        self._wire = _groups(
            (one if one[1] else _EARTH, other if other[1] else _EARTH) for one, other in pairs
        )
        self._zone = _groups(tuple(element.buses) for element in series)  # type: ignore[misc]
        transformers = circuit.of("transformer", "autotrans")
        self._wound = {
            terminal
            for element in transformers
            for end, winding in zip(element.ends, element.windings, strict=True)
            for terminal in end[: 3 if winding["conn"] == "delta" else None]  # a delta's fourth is idle
        }
        devices = circuit.of("load", "generator", "pvsystem", "storage")
        self._returns = {device.ends[0][-1] for device in devices if not device.in_delta}
        self._earthed_wires = {self._wire_of(end) for end in _earthed(circuit)}
        self._return_wires = {self._wire_of(end) for end in self._returns} | self._earthed_wires
        fed = [source.ends[0][0] for source in circuit.of("vsource")]
        tied = [end for end in self._wound if not end[1] or self._wire_of(end) in self._earthed_wires]
        self._earthed_zones = {self._zone.get(bus, bus) for bus, _ in (*fed, *tied)}

    def _wire_of(self, terminal: Terminal) -> Hashable:
        return self._wire.get(terminal, terminal)

    def is_earthed(self, bus: str) -> bool:
        return self._zone.get(bus, bus) in self._earthed_zones

    def neutral(self, bus: str, pu: dict[int, float]) -> int | None:
        """A node near the ground that serves as a return. The floating star point of one element is none."""
        live = max(pu.values()) > _NEAR_GROUND
        for node in sorted(pu, key=lambda node: (node in PHASES, node)):
            here, wire = (bus, node), self._wire_of((bus, node))
            if node in PHASES:
                serves = live and wire in self._return_wires
            else:
                supplies = here in self._wound and here in self._returns
                serves = here in self._wired or wire in self._earthed_wires or supplies
            if serves and pu[node] < _NEAR_GROUND and len(pu) > 1:
                return node
        return None


def _earthed(circuit: Circuit) -> Iterator[Terminal]:
    """The ground, and the nodes that an earthing impedance ties to it."""
    yield _EARTH
    for element in circuit.of("line", "reactor"):
        if element.phases == 1 and len(element.buses) == 1 and not element.ends[-1][0][1]:
            yield element.ends[0][0]
    for element in circuit.of("transformer"):
        for end, winding in zip(element.ends, element.windings, strict=True):
            if winding["conn"] == "wye" and float(winding["rneut"]) >= 0:
                yield end[-1]
