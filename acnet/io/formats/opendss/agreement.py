"""Compares what was read with the engine's own solution, so that no difference passes in silence."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Battery, Device, Generator, Load, Pv, Shunt
from acnet.case.record import Array
from acnet.errors import listing
from acnet.io.formats.opendss.circuit import Circuit, Element
from acnet.multiphase.flow import Flow
from acnet.multiphase.legs import Legs
from acnet.multiphase.network import Network, Wiring

# Smaller differences may come from the engine's tolerance.
_LEAST_SHARE, _LEAST_KVA, _LEAST_PU = 1e-4, 1e-3, 2e-6


def difference_notes(circuit: Circuit, case: Case, snapshot: Sequence[tuple[Device, Element]]) -> list[str]:
    """`snapshot` has the devices at the powers with which the engine has solved the circuit."""
    if not (circuit.solved and snapshot):
        return []
    wiring = Wiring(case.model_copy(update={"devices": tuple(device for device, _ in snapshot)}))
    network, legs, x = Network(wiring), Legs(wiring), np.zeros(wiring.width, dtype=complex)
    volts = [
        circuit.buses[str(bus)].volts[node] if bus in circuit.buses else 0j for bus, node in wiring.nodes
    ]
    x[: len(volts)] = np.array(volts) / 1000 / wiring.node_kv
    drawn = legs.spread(np.array([_drawn_mva(device) for device in legs.devices])) * legs.fed(network)
    owners = {device.name: element for device, element in snapshot}
    found = [*_voltages(network, legs, drawn, x), *_powers(circuit, legs, drawn, x, owners)]
    return [f"The engine solves {circuit.master.name} differently. {' '.join(found)}"] if found else []


def _drawn_mva(device: Device) -> complex:
    """At 1 pu."""
    own = vars(device)
    match device:
        case Load() | Shunt():
            return complex(own["p_mw"], own["q_mvar"]) * float(own.get("step", 1))
        case Generator():
            return -complex(own["p_mw"], own["q_mvar"])
        case Pv() | Battery():
            return -complex(own.get("available_mw", 0.0), own["min_q_mvar"])
    raise TypeError(device.kind)


def _voltages(network: Network, legs: Legs, drawn: Array, x: Array) -> Iterator[str]:
    """Those across the devices, which do not depend on where an ungrounded part floats."""
    try:
        flow = Flow(network, legs, drawn)
    except RuntimeError:  # the matrix is singular, which the study reports
        return
    apart = np.nan_to_num(np.abs(legs.voltage @ (flow.solve(drawn, x) - x))) * flow.fed
    if apart.max(initial=0.0) > _LEAST_PU:
        yield f"Its voltages differ by up to {apart.max():.2g} pu, at bus {legs.places[apart.argmax()][0]}."


def _powers(
    circuit: Circuit, legs: Legs, drawn: Array, x: Array, owners: dict[str, Element]
) -> Iterator[str]:
    """Each element's, by acnet's rule at the engine's voltages. The largest difference comes first."""
    by_leg = 1000 * legs.wiring.base_mva * legs.curves.power(drawn, np.abs(legs.voltage @ x))
    here = defaultdict[str, complex](complex)
    for number, kva in zip(legs.device.tolist(), by_leg.tolist(), strict=True):
        here[owners[legs.devices[number].name].id] += kva
    there = {e.id: e.solved_kva for e in circuit.elements if e.solved_kva is not None and len(e.buses) == 1}
    apart = {name: abs(kva - here[name]) for name, kva in there.items()}
    names = [name for name in apart if apart[name] > max(_LEAST_KVA, _LEAST_SHARE * abs(there[name]))]
    if names := sorted(names, key=lambda name: -apart[name]):
        amounts = [f"{name} by {apart[name]:,.3f} kVA" for name in names]
        yield f"At the same voltage, these powers differ: {listing(amounts, 3)}."
