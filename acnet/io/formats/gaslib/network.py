"""From GasLib's nodes, connections and nomination to a Case."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any
from xml.etree.ElementTree import Element

from acnet.case.case import Case
from acnet.case.devices import Device, GasLoad, GasSupply
from acnet.case.gas import ATMOSPHERE_BAR, Compressor, GasNetwork, GasNode, Pipe, Regulator, Valve
from acnet.errors import InputError, listing
from acnet.io.formats.gaslib.items import Item, Units

_DROP: Units = {"bar": (1, 0), "barg": (1, 0), "Pa": (1e-5, 0), "kPa": (0.01, 0), "MPa": (10, 0)}
_BAR: Units = _DROP | {"barg": (1, ATMOSPHERE_BAR)}
_M3_PER_H: Units = {"m_cube_per_s": (3600, 0), "m_cube_per_hour": (1, 0), "1000m_cube_per_hour": (1e3, 0)}
_MM: Units = {"mm": (1, 0), "cm": (10, 0), "m": (1e3, 0), "meter": (1e3, 0), "km": (1e6, 0)}
_KELVIN: Units = {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 459.67 * 5 / 9)}
_MW: Units = {"W": (1e-6, 0), "kW": (1e-3, 0), "MW": (1, 0)}
_PLAIN: Units = {"": (1, 0)}
_GAS: dict[str, Units] = {
    "gasTemperature": _KELVIN,
    "normDensity": {"kg_per_m_cube": (1, 0)},
    "calorificValue": {"MJ_per_m_cube": (1 / 3600, 0), "kWh_per_m_cube": (1e-3, 0)},
    "pseudocriticalPressure": _BAR,
    "pseudocriticalTemperature": _KELVIN,
}
_STATION_LOSSES = {what + end for what in ("dragFactor", "diameter", "pressureLoss") for end in ("In", "Out")}


class NetworkReader:
    def __init__(self, path: Path, net: Element, scenario_path: Path, boundary: Element) -> None:
        self.path = path
        self.problems: list[str] = []
        self.notes: list[str] = []
        scenarios = boundary.findall("scenario")
        if not scenarios:
            raise InputError(f"{scenario_path}: holds no <scenario>")
        if len(scenarios) > 1 or scenario_path.stem != path.stem:
            self.notes.append(f"The nomination is the first of {len(scenarios)} in {scenario_path.name}.")
        self.nodes = [Item(e, path, self.problems) for e in net.iterfind("nodes/*")]
        self.arcs = [Item(e, path, self.problems) for e in net.iterfind("connections/*")]
        if others := [e.tag for e in net if e.tag not in ("information", "nodes", "connections")]:
            self.notes.append(f"Not read from {path.name}, and so not kept to: {listing(others)}.")
        # The others describe the scenario, such as its date and its probability.
        settings = (e for e in scenarios[0] if e.tag != "meta" and (len(e) or e.get("id")))
        self.settings = [Item(e, scenario_path, self.problems) for e in settings]
        for item in self.settings:
            item.unread |= item.element.attrib.keys() & {"value", "mode", "state", "flowDirection"}
        scenario = Item(scenarios[0], scenario_path, self.problems, named=False)
        self.idle_by_default = scenario.flag("defaultPowerAndFlowZero", False)
        self.free: list[str] = []
        self.nominations: dict[str, Item] = {}
        self.parts: dict[str, list[Any]] = defaultdict(list)

    def case(self) -> Case:
        self._check_names()
        nodes = self._nodes()
        gas = self._gas(nodes)
        for arc in self.arcs:
            self._connection(arc, gas)
        devices = [device for node in self.nodes for device in self._nomination(node, gas)]
        for item in (*self.nodes, *self.arcs, *self.settings):
            if item.unread and item.sound:
                item.fault(f"{', '.join(sorted(item.unread))} is not modelled")
        if self.problems:
            raise InputError(*self.problems)
        self._note_simplifications()
        try:
            gas = gas.replace(**self.parts)
            return Case(name=self.path.stem, gas=gas, devices=tuple(devices), notes=tuple(self.notes))
        except InputError as error:
            raise InputError(*(f"{self.path}: {problem}" for problem in error.problems)) from None

    def _check_names(self) -> None:
        for items in (self.nodes, self.arcs, [item for item in self.settings if item.element.tag == "node"]):
            seen = set()
            for item in items:
                if item.id in seen:
                    item.fault("its id is given twice")
                seen.add(item.id)
        names = {node.id for node in self.nodes}
        for item in self.settings:
            if item.element.tag in ("node", "innode"):
                self.nominations[item.id] = item
                if item.id not in names:
                    item.fault(f"{self.path.name} has no such node")
        for arc in self.arcs:
            for end in ("from", "to"):
                if (name := arc.element.get(end, "").strip()) not in names:
                    arc.fault(f"'{end}' is {name!r}, and there is no such node")
        if not any(node.element.tag == "source" for node in self.nodes):
            raise InputError(*self.problems, f"{self.path}: has no <source> among its nodes")

    def _nodes(self) -> tuple[GasNode, ...]:
        ranges = defaultdict(list)
        for pipe in (arc for arc in self.arcs if arc.element.tag == "pipe"):
            rating = pipe.limits("pressure", _BAR)  # a level pipe's extreme pressures are at its ends
            for end in ("from", "to"):
                ranges[pipe.element.get(end, "").strip()].append(rating)
        for item in (*self.nodes, *self.nominations.values()):
            ranges[item.id] += [item.limits("pressure", _BAR), item.limits("contractPressure", _BAR)]
        made, heights = [], set()
        for node in self.nodes:
            lows, highs = zip(*ranges[node.id], strict=True)
            low, high = max(0.0, *lows), min(highs)
            heights.add(node.get("height", _MM | {"": _MM["m"]}) or 0.0)
            if node.element.tag not in ("source", "sink", "innode"):
                node.fault("this kind of node is not modelled")
            elif math.isinf(high):
                node.fault("pressureMax is missing")
            elif low > high:
                node.fault(f"its pressure must be at least {low:g} bar and at most {high:g} bar")
            place = {key: node.element.get(key) or None for key in "xy"}
            made += node.make(GasNode, id=node.id, min_pressure_bar=low, max_pressure_bar=high, **place)
        if len(heights) > 1:
            rise = (max(heights) - min(heights)) / 1e3
            self.notes.append(f"Pipes are taken as level, though the nodes' heights span {rise:,.0f} m.")
        return tuple(made)

    def _gas(self, nodes: tuple[GasNode, ...]) -> GasNetwork:
        """One gas for the whole network: the mean of its sources', at the mean of the pressure limits."""
        sources = [node for node in self.nodes if node.element.tag == "source"]
        kelvin, density, energy, critical_bar, critical_kelvin = (
            fmean(self._property(source, tag) for source in sources) for tag in _GAS
        )
        for node in self.nodes:  # the gas that arrives elsewhere follows from the sources'
            node.unread -= _GAS.keys()
        if not nodes or math.isnan(kelvin + density + energy + critical_bar + critical_kelvin):
            return GasNetwork(nodes=nodes)  # only to go on looking for further problems
        bar = fmean((node.min_pressure_bar + node.max_pressure_bar) / 2 for node in nodes)
        p, t = bar / critical_bar, kelvin / critical_kelvin
        z = 1 - 3.52 * p * math.exp(-2.26 * t) + 0.274 * p**2 * math.exp(-1.878 * t)  # Papay's formula
        if not 0.3 < z < 1.5:
            self.problems.append(
                f"{self.path}: the gas data give a compressibility of {z:.3g} at {bar:g} bar"
            )
            return GasNetwork(nodes=nodes)
        self.notes.append(
            f"One gas, the mean of the sources', flows at {kelvin:.2f} K throughout: {density:.4g} kg/m³, "
            f"with the compressibility {z:.3f} that Papay's formula gives at {bar:.1f} bar."
        )
        return GasNetwork(
            nodes=nodes,
            energy_mwh_per_m3=energy,
            density_kg_per_m3=density,
            temperature_k=kelvin,
            compressibility=z,
        )

    def _property(self, source: Item, tag: str) -> float:
        """The nomination may give a source another gas than the network does."""
        given = self.nominations.get(source.id)
        return (given if given and tag in given.unread else source).need(tag, _GAS[tag])

    def _connection(self, arc: Item, gas: GasNetwork) -> None:
        low, high = arc.limits("flow", _M3_PER_H)
        if math.isinf(low) and not math.isinf(high):
            arc.fault("flowMin is missing")
        start, end = (arc.element.get(key, "").strip() for key in ("from", "to"))
        base = {"id": arc.id, "from_node": start, "to_node": end}
        base_flow = base | {"min_flow_m3_per_h": low, "max_flow_m3_per_h": high}
        match arc.element.tag:
            case "pipe":
                self._pipe(arc, base_flow)
            case "shortPipe":
                self.parts["valves"] += arc.make(Valve, **base_flow, state="open")
            case "valve":
                drop = arc.get("pressureDifferentialMax", _DROP)
                self.parts["valves"] += arc.make(Valve, **base_flow, max_drop_bar=drop)
            case "resistor" if "pressureLoss" in arc.unread:
                self._fixed_loss(arc, base, low, high)
            case "resistor":
                self._drag(arc, base_flow, gas)
            case "compressorStation":
                arc.unread -= _STATION_LOSSES
                self.parts["compressors"] += arc.make(Compressor, **base_flow, **_station(arc))
            case "controlValve":
                losses = sum(arc.get(tag, _DROP) or 0.0 for tag in ("pressureLossIn", "pressureLossOut"))
                least, most = arc.limits("pressureDifferential", _DROP)
                drops = {"min_drop_bar": max(least, 0.0) + losses, "max_drop_bar": most + losses}
                self.parts["regulators"] += arc.make(Regulator, **base_flow, **_station(arc), **drops)
            case _:
                arc.fault("this kind of connection is not modelled")

    def _pipe(self, arc: Item, fields: dict[str, Any]) -> None:
        if (length := arc.need("length", _MM, positive=False)) == 0:
            arc.unread -= {"diameter", "roughness"}
            self.parts["valves"] += arc.make(Valve, **fields, state="open")
            return
        diameter, roughness = arc.need("diameter", _MM), arc.need("roughness", _MM)
        if roughness >= diameter:
            arc.fault("its roughness is not below its diameter")
        sizes = {"length_km": length / 1e6, "diameter_mm": diameter, "roughness_mm": roughness}
        self.parts["pipes"] += arc.make(Pipe, **fields, **sizes)

    def _drag(self, arc: Item, fields: dict[str, Any], gas: GasNetwork) -> None:
        drag, diameter = arc.need("dragFactor", _PLAIN, positive=False), arc.need("diameter", _MM) / 1e3
        if drag == 0:
            self.parts["valves"] += arc.make(Valve, **fields, state="open")
            return
        self.parts["pipes"] += arc.make(Pipe, **fields, **resistor(gas, drag, diameter))

    def _fixed_loss(self, arc: Item, base: dict[str, str], low: float, high: float) -> None:
        """A regulator for each direction of flow. A closed valve beside them caps the drop at no flow."""
        loss = arc.need("pressureLoss", _DROP, positive=False)
        if low > high:
            arc.fault("flowMin is above flowMax")
        back = {"id": f"{arc.id}:reverse", "from_node": base["to_node"], "to_node": base["from_node"]}
        for ends, least, most in ((base, low, high), (back, -high, -low)):
            flows = {"min_flow_m3_per_h": max(least, 0.0), "max_flow_m3_per_h": most, "can_close": least <= 0}
            if most > 0:
                self.parts["regulators"] += arc.make(
                    Regulator, **ends, **flows, min_drop_bar=loss, max_drop_bar=loss
                )
        self.parts["valves"] += arc.make(Valve, **base, state="closed", max_drop_bar=loss)

    def _nomination(self, node: Item, gas: GasNetwork) -> list[Device]:
        usual = {"source": "entry", "sink": "exit"}.get(node.element.tag)
        ranges, role = [node.limits("flow", _M3_PER_H)], usual
        given = self.nominations.get(node.id)
        if usual and not (given and any(tag.startswith(("flow", "power")) for tag in given.unread)):
            if self.idle_by_default:
                ranges.append((0.0, 0.0))
            else:
                self.free.append(node.id)
        if given:
            role = given.element.get("type", usual)
            low, high = given.limits("power", _MW)
            ranges += [
                given.limits("flow", _M3_PER_H),
                (low / gas.energy_mwh_per_m3, high / gas.energy_mwh_per_m3),
            ]
        lows, highs = zip(*ranges, strict=True)
        low, high = max(lows), min(highs)
        if usual is None and math.isinf(low) and math.isinf(high):
            return []
        low = 0.0 if math.isinf(low) else low
        if role != usual or usual is None:
            node.fault(f"a {node.element.tag} cannot be nominated as {role or 'having a flow'}")
        elif low > high:
            node.fault(f"its limits and nomination ask for at least {low:g} and at most {high:g} m³/h")
        place = {"name": f"{role}:{node.id}", "gas_node": node.id}
        if role == "exit" and low == high:
            return [*node.make(GasLoad, **place, flow_m3_per_h=low)]
        low, high = (low, high) if role == "entry" else (-high, -low)
        return [*node.make(GasSupply, **place, min_flow_m3_per_h=low, max_flow_m3_per_h=high)]

    def _note_simplifications(self) -> None:
        if self.free:
            self.notes.append(f"Not nominated, and so free within their flow limits: {listing(self.free)}.")
        if self.parts["compressors"]:
            self.notes.append(
                "Compressor stations are ideal as they are read: any pressure rise within their pressure and "
                "flow limits, with no machine map or inner resistance, and no power or fuel unless it is set."
            )
        if any(pipe.k_m3_per_h_per_bar for pipe in self.parts["pipes"]):
            self.notes.append(
                "Resistors with a drag factor take the density at the mean of their two pressures."
            )


def resistor(gas: GasNetwork, drag: float, diameter_m: float) -> dict[str, float]:
    """Δp = ζ ρ v² / 2 with ρ at the mean of the two pressures, which is a Weymouth pipe that holds no gas."""
    pa_per_density = ATMOSPHERE_BAR * 1e5 / gas.density_kg_per_m3 * gas.temperature_k / 273.15
    kg_per_s_per_pa = math.pi * diameter_m**2 / 4 / math.sqrt(drag * pa_per_density * gas.compressibility)
    k = kg_per_s_per_pa * 1e5 * 3600 / gas.density_kg_per_m3
    return {"k_m3_per_h_per_bar": k, "line_pack_m3_per_bar": 0.0, "segments": 1}


def _station(arc: Item) -> dict[str, Any]:
    return {
        "can_close": True,
        "can_bypass": arc.flag("internalBypassRequired", True),
        "min_inlet_pressure_bar": arc.get("pressureInMin", _BAR),
        "max_outlet_pressure_bar": arc.get("pressureOutMax", _BAR),
    }
