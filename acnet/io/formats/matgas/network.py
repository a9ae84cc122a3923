"""From the tables of a matgas file to a Case, as GasModels' steady-state problems read them."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from acnet.case.case import Case
from acnet.case.devices import Device, GasLoad, GasStore, GasSupply
from acnet.case.gas import (
    ArcSetting,
    Compressor,
    Decision,
    DecisionGroup,
    GasNode,
    Pipe,
    Regulator,
    Station,
    Valve,
)
from acnet.errors import listing
from acnet.io.formats.gaslib.network import resistor
from acnet.io.formats.matgas.tables import MatgasFile, Row
from acnet.io.formats.matgas.units import units_of

_ENDS = ("fr_junction", "to_junction")
_FLOWS = {"receipt": "injection", "delivery": "withdrawal", "transfer": "withdrawal"}
_NO_LIMIT_M3_PER_H = 1e15  # for a lower limit, which would otherwise be minus the upper one
_NOT_MODELLED = {
    "ne_pipe": "Left out, as expansion is not modelled: the {} candidate pipes of ne_pipe.",
    "ne_compressor": "Left out, as expansion is not modelled: the {} candidate compressors of ne_compressor.",
    "price_zone": "Not modelled, so not in the cost: the prices of demand and pressure in price_zone.",
}


class NetworkReader:
    def __init__(self, file: MatgasFile) -> None:
        self.file, self.units = file, units_of(file.top)
        self.parts: dict[str, list[Any]] = defaultdict(list)
        self.remarks: dict[str, list[object]] = defaultdict(list)  # each note, and the elements that it names
        self.junctions = {row.id for row in file.rows["junction"]}
        self.nodes: dict[int, GasNode] = {}
        self.live = {"junction": self._in_service("junction")}
        self.nodes = {row.id: node for row in self.live["junction"] for node in self._node(row)}
        file.stop_at_problems()
        self.live |= {table: self._in_service(table) for table in file.rows if table != "junction"}
        file.stop_at_problems()

    def case(self, linked: Collection[int] = ()) -> Case:
        """The deliveries in `linked` are left to the generators that they feed."""
        arcs = {
            "pipe": self._pipe,
            "short_pipe": self._short_pipe,
            "valve": self._valve,
            "resistor": self._resistor,
            "loss_resistor": self._loss_resistor,
            "regulator": self._regulator,
            "compressor": self._compressor,
        }
        for table, read in arcs.items():
            for row in self.live[table]:
                read(row)
        traded = [row for table in _FLOWS for row in self.live[table]]
        traded = [row for row in traded if not (row.table == "delivery" and row.id in linked)]
        priced = any(row.has("offer_price") | row.has("bid_price") for row in traded)
        devices = [device for row in traded for device in self._trade(row, priced)]
        devices += [store for row in self.live["storage"] for store in self._store(row)]
        notes = tuple(self._notes())
        self.file.stop_at_problems()
        gas = self.units.gas.replace(nodes=(*self.nodes.values(), *self.parts.pop("nodes", ())), **self.parts)
        return Case(name=self.file.path.stem, gas=gas, devices=tuple(devices), notes=notes)

    def _in_service(self, table: str) -> list[Row]:
        kept = []
        for row in self.file.rows[table]:
            keys = () if table == "junction" else ("junction_id",) if table in (*_FLOWS, "storage") else _ENDS
            ends = [row.whole(key) for key in keys]
            for end in (end for end in ends if end not in self.junctions and row.sound):
                row.fault(f"there is no junction {end}")
            if not row.flag("status"):
                self.remarks["Left out as out of service: {}."].append(row.label)
            elif not all(end in self.nodes for end in ends):
                self.remarks["Left out at a junction that is out of service: {}."].append(row.label)
            else:
                kept.append(row)
        return kept

    def _node(self, row: Row) -> list[GasNode]:
        low, high = row.number("p_min", least=0), row.positive("p_max")
        row.has("p_nominal")
        if low > high:
            row.fault("p_min is above p_max")
        elif row.whole("junction_type", 0, (0, 1)) == 1:
            if not low <= (held := row.positive("p_nominal")) <= high and row.sound:
                row.fault("is a slack junction, whose p_nominal must lie between p_min and p_max")
            low = high = held
        place = {key: row.number(column) for key, column in (("x", "lon"), ("y", "lat")) if row.has(column)}
        limits = {"min_pressure_bar": low * self.units.bar, "max_pressure_bar": high * self.units.bar}
        return row.make(GasNode, id=row.id, **limits, **place)

    def _flow_range(self, row: Row) -> tuple[float, float]:
        low, high = row.limit("flow_min", -math.inf), row.limit("flow_max", math.inf)
        direction = row.whole("flow_direction", 0, (-1, 0, 1))
        if not row.flag("is_bidirectional", True) or direction == 1:
            low = max(low, 0.0)
        if direction == -1:
            high = min(high, 0.0)
        if low > high:
            row.fault("flow_min, flow_max and its direction allow no flow")
        return low * self.units.m3_per_h, high * self.units.m3_per_h

    def _arc(
        self, row: Row, flows: tuple[float, float] | None = None, reverse: bool = False
    ) -> dict[str, Any]:
        """An arc has its row's id, with its table in front where two tables become one kind of arc."""
        (low, high), ends = flows or self._flow_range(row), [row.whole(key) for key in _ENDS]
        key = row.id if row.table in ("pipe", "valve", "regulator", "compressor") else row.name
        if reverse:
            key, ends, low, high = f"{key}:reverse", ends[::-1], -high, -low
        low = -_NO_LIMIT_M3_PER_H if math.isinf(low) and not math.isinf(high) else low
        limits = {"min_flow_m3_per_h": low, "max_flow_m3_per_h": high}
        return {"id": key, "from_node": ends[0], "to_node": ends[1], **limits}

    def _pipe(self, row: Row) -> None:
        sizes = {
            "diameter_mm": row.positive("diameter") * self.units.diameter_mm,
            "length_km": row.positive("length") * self.units.km,
        }
        self._note_pressures(row, "", "")
        if (friction := row.number("friction_factor", least=0)) == 0:
            self.remarks["Taken as open valves, as they have no friction: {}."].append(row.label)
            self.parts["valves"] += row.make(Valve, **self._arc(row) | {"id": row.name}, state="open")
        else:
            self.parts["pipes"] += row.make(Pipe, **self._arc(row), **sizes, friction_factor=friction)

    def _note_pressures(self, row: Row, *prefixes: str) -> None:
        """Name an arc whose own pressure limits are tighter than those of its junctions."""
        for end, prefix in zip(_ENDS, prefixes, strict=True):
            node, bar = self.nodes[row.whole(end)], self.units.bar
            low, high = row.limit(f"{prefix}p_min", 0.0) * bar, row.limit(f"{prefix}p_max", math.inf) * bar
            if low > node.min_pressure_bar or high < node.max_pressure_bar:
                text = (
                    "As in GasModels, only junctions limit the pressure. Not kept: the tighter limits of {}."
                )
                self.remarks[text].append(row.label)
                return

    def _short_pipe(self, row: Row) -> None:
        self.parts["valves"] += row.make(Valve, **self._arc(row), state="open")

    def _valve(self, row: Row) -> None:
        low, high = self._flow_range(row)
        self.parts["valves"] += row.make(Valve, **self._arc(row, (min(low, 0.0), max(high, 0.0))))

    def _resistor(self, row: Row) -> None:
        drag, diameter = row.number("drag", least=0), row.positive("diameter") * self.units.diameter_mm / 1e3
        if drag == 0:
            self._short_pipe(row)
            return
        self.parts["pipes"] += row.make(Pipe, **self._arc(row), **resistor(self.units.gas, drag, diameter))
        text = "The density at the mean pressure is taken, where GasModels takes the standard one, in {}."
        self.remarks[text].append(row.label)

    def _loss_resistor(self, row: Row) -> None:
        loss = row.number("p_loss", least=0) * self.units.bar
        self._either_way(row, Regulator, self._flow_range(row), min_drop_bar=loss, max_drop_bar=loss)

    def _regulator(self, row: Row) -> None:
        low, high = self._flow_range(row)
        ratios = _ratios(row, "reduction_factor")
        self._forward(row, Regulator, (min(low, 0.0), max(high, 0.0)), can_close=True, **ratios)

    def _compressor(self, row: Row) -> None:
        (low, high), fields = self._flow_range(row), _ratios(row, "c_ratio")
        self._note_pressures(row, "inlet_", "outlet_")
        gas, factor = self.units.gas, self.units.compression_kwh_per_m3
        most = row.limit("power_max", math.inf) * self.units.mw
        # A limit that cannot bind is left out, and with it the equation of the power.
        lift = fields["max_ratio"] ** (1 - 1 / gas.heat_capacity_ratio) - 1
        if most < factor / 1e3 * max(-low, high) * lift:
            if fields["min_ratio"] < 1:
                self.remarks["With a limit on the power, c_ratio_min is taken as 1: {}."].append(row.label)
            fields |= {"power_kwh_per_m3": factor, "max_power_mw": most, "fuel_m3_per_mwh": 0.0}
            fields["min_ratio"] = max(fields["min_ratio"], 1.0)
        match row.whole("directionality", 0, (0, 1, 2)):
            case 0:
                self._either_way(row, Compressor, (low, high), **fields)
            case 1:
                self._forward(row, Compressor, (max(low, 0.0), high), **fields)
            case _:
                self._forward(row, Compressor, (low, high), **fields)

    def _forward(self, row: Row, kind: type[Station], flows: tuple[float, float], **fields: Any) -> None:
        """A station that works forward. Gas that flows back, if any may, passes at one pressure."""
        made = row.make(kind, **self._arc(row, flows), can_bypass=flows[0] < 0, **fields)
        self.parts[f"{kind.kind}s"] += made
        if made and flows[0] < 0 and not fields["min_ratio"] <= 1 <= fields["max_ratio"]:
            ways = [{"state": "active"}, {"state": "open", "direction": "backward"}]
            ways += [{"state": "closed"}] * made[0].can_close
            self._one_of(row, [[(made[0], way)] for way in ways])

    def _either_way(self, row: Row, kind: type[Station], flows: tuple[float, float], **fields: Any) -> None:
        """A station for each direction in which gas may flow, of which exactly one is at work."""
        low, high = flows
        ways = {False: (max(low, 0.0), high)} if high > 0 or low == 0 else {}
        ways |= {True: (low, min(high, 0.0))} if low < 0 else {}
        made = [
            arc
            for reverse, own in ways.items()
            for arc in row.make(kind, **self._arc(row, own, reverse), can_close=len(ways) > 1, **fields)
        ]
        self.parts[f"{kind.kind}s"] += made
        if len(made) > 1:
            pairs = made, made[::-1]
            self._one_of(row, [[(on, {"state": "active"}), (off, {"state": "closed"})] for on, off in pairs])

    def _one_of(self, row: Row, ways: list[list[tuple[Station, Any]]]) -> None:
        decisions = (
            Decision(
                id=number,
                settings=tuple(ArcSetting(id=arc.id, **how | {"kind": arc.kind}) for arc, how in way),
            )
            for number, way in enumerate(ways, 1)
        )
        self.parts["decision_groups"].append(DecisionGroup(id=row.name, decisions=tuple(decisions)))

    def traded_range(self, row: Row) -> tuple[float, float]:
        """What a receipt injects, or a delivery or transfer withdraws, in m³/h."""
        word = _FLOWS[row.table]
        for end in ("min", "max", "nominal"):
            row.has(f"{word}_{end}")
        if row.flag("is_dispatchable"):
            low, high = row.limit(f"{word}_min"), row.limit(f"{word}_max")
        else:
            low = high = row.number(f"{word}_nominal")
        if low > high:
            row.fault(f"{word}_min is above {word}_max")
        return low * self.units.m3_per_h, high * self.units.m3_per_h

    def _trade(self, row: Row, priced: bool) -> list[Device]:
        (low, high), free = self.traded_range(row), row.flag("is_dispatchable")
        place = {"name": row.name, "gas_node": row.whole("junction_id")}
        column = (
            "offer_price" if row.table == "receipt" or (row.table == "transfer" and low < 0) else "bid_price"
        )
        row.has("bid_price"), row.has("offer_price")
        if not (free or row.table == "receipt" or low < 0):
            return [*row.make(GasLoad, **place, flow_m3_per_h=low)]
        price = 0.0
        if free and priced:
            price = row.number(column, 1.0) * self.units.per_m3
            self.remarks["With no price, and so at GasModels' 1: {}."] += [row.label] * (not row.has(column))
            if row.table == "transfer" and low < 0:
                text = "Gas that a transfer brings in costs its offer_price, where GasModels earns it: {}."
                self.remarks[text].append(row.label)
            if row.table == "transfer" and low < 0 < high:
                if (bid := row.number("bid_price", 1.0) * self.units.per_m3) < price:
                    return _both_ways(row, place, (low, high), price, bid)
                text = "A bid_price above the offer_price is taken as that, or gas would circle: {}."
                self.remarks[text] += [row.label] * (bid > price)
        low, high = (low, high) if row.table == "receipt" else (-high, -low)
        return [
            *row.make(GasSupply, **place, min_flow_m3_per_h=low, max_flow_m3_per_h=high, price_per_m3=price)
        ]

    def _store(self, row: Row) -> list[GasStore]:
        most = row.positive("total_field_capacity") * self.units.m3
        flows = {
            f"{end}_{way}_m3_per_h": row.number(f"flow_{way}_rate_{end}", least=0) * self.units.m3_per_h
            for way in ("injection", "withdrawal")
            for end in ("min", "max")
        }
        self.remarks["Limited by volume and flow alone, with no well or reservoir pressure: {}."].append(
            row.label
        )
        return row.make(
            GasStore,
            name=row.name,
            gas_node=row.whole("junction_id"),
            min_volume_m3=row.number("base_gas_capacity", least=0) * self.units.m3,
            max_volume_m3=most,
            initial_volume_m3=row.number("initial_field_capacity_percent", least=0) * most,  # it is a share
            final="free",
            **flows,
        )

    def _notes(self) -> Iterator[str]:
        file, gas = self.file, self.units.gas
        yield from file.notes
        yield (
            f"Gas has {gas.density_kg_per_m3:.4g} kg/m³ at 0 °C by its molar mass, "
            f"so 1 kg/s is {3600 / gas.density_kg_per_m3:,.0f} m³/h."
        )
        if self.units.is_customary:
            yield (
                "Diameters are taken in inches and power_max in hp, as GasModels' manual has them. "
                "Its code does not convert them so."
            )
        yield from (text.format(listing(names)) for text, names in self.remarks.items() if names)
        yield from (
            text.format(file.others.pop(key)) for key, text in _NOT_MODELLED.items() if key in file.others
        )
        heights = [row.number("elevation", 0.0) for row in self.live["junction"]]
        if rise := (max(heights, default=0.0) - min(heights, default=0.0)) * self.units.km * 1e3:
            yield f"Pipes are taken as level, though the junctions' heights span {rise:,.0f} m."
        if (weight := file.top.number("economic_weighting", 1.0)) != 1:
            yield f"Not modelled: the compressors' power in the cost, by economic_weighting = {weight:g}."
        file.asked.add(("junction", "price_zone"))
        if unread := file.unread():
            yield f"Not read from {file.path.name}: {listing(unread, 30)}."


def _ratios(row: Row, stem: str) -> dict[str, float]:
    low, high = row.number(f"{stem}_min", least=0), row.positive(f"{stem}_max")
    if low > high:
        row.fault(f"{stem}_min is above {stem}_max")
    return {"min_ratio": low, "max_ratio": high}


def _both_ways(
    row: Row, place: dict[str, Any], withdrawn: tuple[float, float], offer: float, bid: float
) -> list[Device]:
    """One supply brings gas in at the offer, and a second takes it out at the bid."""
    out = place | {"name": f"{row.name} out", "min_flow_m3_per_h": -withdrawn[1], "max_flow_m3_per_h": 0.0}
    return [
        *row.make(GasSupply, **place, max_flow_m3_per_h=-withdrawn[0], price_per_m3=offer),
        *row.make(GasSupply, **out, price_per_m3=bid),
    ]
