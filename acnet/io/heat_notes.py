"""What a heat network's model leaves out, and which of its keys have no effect, as notes."""

from collections.abc import Iterator

from acnet.case.case import Case
from acnet.case.devices.units import CirculationPump
from acnet.case.heat import INITIAL, HeatNetwork
from acnet.case.heat_flows import feeding_nodes
from acnet.errors import listing

FREE_FLOWS = (
    "The heat network's flows are free, so each period is a steady state in which its pipes store no heat. "
    "Water flows from each pipe's from_node to its to_node, and never stops."
)


def heat_notes(case: Case) -> Iterator[str]:
    if (heat := case.heat) is None:
        return
    if heat.is_free:
        yield FREE_FLOWS
        if not heat.transit_time:
            yield "The heat network: transit_time has no effect, as its flows are free."
    yield from _of_pumps(case, heat)
    if not heat.stores_heat and any(
        heat.own(pipe, key) is not None for pipe in heat.pipes for key in INITIAL
    ):
        yield "The heat network: its first temperatures have no effect, as each period is a steady state."
    if heat.final != "at_least_initial" and not heat.has_first_state:
        yield "The heat network: final has no effect, as its pipes have no first temperatures to begin with."
    if not heat.is_free and (limited := [pipe.id for pipe in heat.pipes if pipe.min_mass_flow_kg_per_s]):
        yield f"Heat pipe {listing(limited)}: min_mass_flow_kg_per_s has no effect, as the flows are given."
    known = {node.id for node in heat.nodes}
    if apart := [d.label for d in case.devices if vars(d).get("heat_node") not in (*known, None)]:
        yield f"{listing(apart)}: heat_node is not in the heat network, so it is a plain balance of its own."


def _of_pumps(case: Case, heat: HeatNetwork) -> Iterator[str]:
    feeds = feeding_nodes(heat, case.devices, case.periods)
    feeding = [node.id for node, own in zip(heat.nodes, feeds, strict=True) if own]
    pumped = {pump.heat_node: pump.label for pump in case.of(CirculationPump)}
    if unpumped := [node for node in feeding if node not in pumped]:
        yield f"Heat node {listing(unpumped)}: has no circulation_pump, so its pumping is not counted."
    if idle := [label for node, label in pumped.items() if node not in feeding]:
        yield f"{listing(idle)}: has no effect, as it lifts only what its node feeds, and that never feeds."
