"""From an MPNG gas case to a Case. Its pressures are in psia, and its flows in MMSCFD."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import CompressorMotor, Device, GasLoad, GasStore, GasSupply
from acnet.case.gas import BAR_PER_PSI, Compressor, GasNetwork, GasNode, Pipe, Regulator
from acnet.case.record import Array, Id
from acnet.io.formats.matpower.tables import MatpowerTable, limit, numbers
from acnet.io.formats.mpng.tables import DRIVES, MpngFile, every
from acnet.io.parsing.units import M3_PER_MMSCF

DAY_H = 24.0
M3_PER_H = M3_PER_MMSCF / DAY_H  # in an MMSCFD
_SAME_MMSCFD = 1e-3  # within which MPNG takes a node's demands to add up to its total


class NetworkReader:
    def __init__(self, path: Path) -> None:
        self.file = file = MpngFile(path, "mgc")
        self.found = file.found
        self.node, self.well, self.pipe, self.comp, self.sto = map(
            file.table, ("node.info", "well", "pipe", "comp", "sto")
        )
        if not len(self.node) and not self.found.problems:
            self.found.problems.append("node.info is missing")
        file.stop_at_problems()
        each = "a row for each node"
        self.demand = file.matrix("node.dem", len(self.node), None, each)
        self.shed_price = file.matrix(
            "node.demcost", len(self.node), self.demand.shape[1], f"{each}, and the columns of node.dem"
        )
        self._check()
        file.stop_at_problems()

    def _check(self) -> None:
        node, well, pipe, comp, sto = self.node, self.well, self.pipe, self.comp, self.sto
        ids = node["NODE_I"]
        node.refuse(~((ids >= 0) & (ids < 2**53) & (ids == np.floor(ids))), "NODE_I is no node number")
        node.refuse_repeats("NODE_I", "node")
        node.require(every(node), "PRMIN PRMAX GD")
        node.ordered(every(node), "PRMIN", "PRMAX")
        if self.demand.size:
            apart = np.abs(node["GD"] - self.demand.sum(axis=1)) > _SAME_MMSCFD
            node.refuse(apart, "GD is {}, which is not the sum of its row in node.dem", "GD")
        for table, ends in (
            (well, "WELL_NODE"),
            (pipe, "F_NODE T_NODE"),
            (comp, "F_NODE T_NODE"),
            (sto, "STO_NODE"),
        ):
            for end in ends.split():
                self.refuse_unknown_nodes(table, end)
        well.require(every(well), "GMIN WELL_STATUS COST_G", upper="GMAX")
        well.ordered(every(well), "GMIN", "GMAX")
        pipe.require(every(pipe), "K_O DIAM LNG FMAX_O FMIN_O COST_O")
        pipe.ordered(every(pipe), "FMIN_O", "FMAX_O")
        pipe.refuse(pipe["K_O"] <= 0, "K_O is {}, and must be above 0", "K_O")
        comp.require(every(comp), "RATIO_C B_C Z_C ALPHA BETA GAMMA COST_C", upper="FMAX_C")
        comp.refuse(~np.isin(comp["TYPE_C"], (1, 2)), "TYPE_C is {}, not 1 (power) or 2 (gas)", "TYPE_C")
        sto.require(every(sto), "STO_0 STOMAX STOMIN FSTOMAX FSTOMIN S_STATUS COST_STO COST_OUT COST_IN")
        sto.ordered(every(sto), "STOMIN STO_0", "STO_0 STOMAX")
        forced = (sto["FSTOMIN"] > 0) | (sto["FSTOMAX"] < 0)
        sto.refuse(forced, "a flow that is forced, by FSTOMIN above 0 or FSTOMAX below 0, is not modelled")

    def refuse_unknown_nodes(self, table: MatpowerTable, column: str) -> None:
        table.refuse(~np.isin(table[column], self.node["NODE_I"]), "there is no gas node {}", column)

    @property
    def electric(self) -> Array:
        return self.comp["TYPE_C"] == DRIVES["COMP_P"]

    def case(self, power: Case) -> Case:
        """The gas case, added to one that may have a grid and the motors of compressors."""
        with_motor = [motor.compressor for motor in power.of(CompressorMotor)]
        nodes, pipes, stations = self._nodes(), self._pipes(), self._stations(with_motor)
        devices = (*self._wells(), *self._demands(), *self._stores())
        self.file.stop_at_problems()
        self.found.notes.append("Pressure limits are firm, where MPNG lets them be passed at a price.")
        self.found.note(
            "With no connection file, nothing supplies or prices the electric power of compressor {}.",
            [row for row in numbers(self.electric & (self.comp["RATIO_C"] >= 1)) if row not in with_motor],
        )
        if self.file.take("wey_percent") is not None:
            self.found.notes.append("wey_percent has no effect, as Weymouth's equation is kept exactly.")
        gas = GasNetwork(nodes=nodes, pipes=pipes, **stations, pressure_unit="psi")
        return power.replace(
            gas=gas, devices=(*power.devices, *devices), notes=(*power.notes, *self.file.notes())
        )

    def _nodes(self) -> tuple[GasNode, ...]:
        names = self.file.take("nodenames")
        if not (isinstance(names, list) and len(names) == len(self.node) and {*map(type, names)} == {str}):
            self.found.note(
                "{} is not read, as it does not hold one name a node.", ["nodenames"] * (names is not None)
            )
            names = [None] * len(self.node)
        made = []
        for row, number, low, high in self.node.rows(every(self.node), "NODE_I PRMIN PRMAX"):
            limits = {"min_pressure_bar": low * BAR_PER_PSI, "max_pressure_bar": high * BAR_PER_PSI}
            made += self.node.make(GasNode, row, id=int(number), name=names[row - 1], **limits)
        return tuple(made)

    def _pipes(self) -> tuple[Pipe, ...]:
        made, columns = [], "F_NODE T_NODE K_O DIAM LNG FMIN_O FMAX_O COST_O"
        for row, start, end, k, inches, km, low, high, price in self.pipe.rows(every(self.pipe), columns):
            made += self.pipe.make(
                Pipe,
                row,
                **_arc(row, start, end, low, high, price),
                k_m3_per_h_per_bar=k * M3_PER_H / BAR_PER_PSI,
                diameter_mm=inches * 25.4 or None,
                length_km=km or None,
            )
        return tuple(made)

    def _stations(self, with_motor: Collection[Id]) -> dict[str, Any]:
        """A compressor with a ratio below 1 is a turboexpander."""
        comp, compressors, regulators = self.comp, [], []
        columns = "F_NODE T_NODE RATIO_C B_C Z_C BETA FMAX_C COST_C"
        for row, start, end, ratio, factor, exponent, fuel, high, price in comp.rows(every(comp), columns):
            fields = _arc(row, start, end, 0.0, high, price) | {"max_ratio": ratio}
            if ratio < 1:
                regulators += comp.make(Regulator, row, **fields)
                continue
            if factor and exponent:
                fields |= {"power_kwh_per_m3": 1e3 * factor / M3_PER_H, "ratio_exponent": exponent}
                if row not in with_motor:
                    fields["fuel_m3_per_mwh"] = 0.0 if self.electric[row - 1] else fuel * M3_PER_H
            compressors += comp.make(Compressor, row, **fields)
        expands = comp["RATIO_C"] < 1
        self.found.note(
            "The turboexpander in comp row {} is a regulator, and makes no power.", numbers(expands)
        )
        self.found.note(
            "Not modelled: the constant and quadratic fuel, ALPHA and GAMMA, of compressor {}.",
            numbers(~self.electric & ~expands & ((comp["ALPHA"] != 0) | (comp["GAMMA"] != 0))),
        )
        return {"compressors": tuple(compressors), "regulators": tuple(regulators)}

    def _in_service(self, table: MatpowerTable, status: str) -> Array:
        self.found.note(f"Left out as out of service: {table.name} row {{}}.", numbers(table[status] <= 0))
        return table[status] > 0

    def _wells(self) -> list[Device]:
        made: list[Device] = []
        on = self._in_service(self.well, "WELL_STATUS")
        for row, node, low, high, price in self.well.rows(on, "WELL_NODE GMIN GMAX COST_G"):
            made += self.well.make(
                GasSupply,
                row,
                name=f"well:{row}",
                gas_node=int(node),
                min_flow_m3_per_h=low * M3_PER_H,
                max_flow_m3_per_h=limit(high * M3_PER_H),
                price_per_m3=price / M3_PER_MMSCF,
            )
        return made

    def _demands(self) -> list[Device]:
        """One for each node and class of customer, which is a column of node.dem."""
        made: list[Device] = []
        for row, column in np.argwhere(self.demand).tolist():
            node = int(self.node["NODE_I"][row])
            made += self.node.make(
                GasLoad,
                row + 1,
                name=f"demand:{node}:{column + 1}",
                gas_node=node,
                flow_m3_per_h=self.demand[row, column] * M3_PER_H,
                shed_price_per_m3=self.shed_price[row, column] / M3_PER_MMSCF,
            )
        return made

    def _stores(self) -> list[Device]:
        """MPNG charges for what is left at the end and for outflow, and credits inflow."""
        sto, on = self.sto, self._in_service(self.sto, "S_STATUS")
        made: list[Device] = []
        columns = "STO_NODE STO_0 STOMIN STOMAX FSTOMIN FSTOMAX COST_STO COST_OUT COST_IN"
        for row, node, first, least, most, low, high, held, out, into in sto.rows(on, columns):
            made += sto.make(
                GasStore,
                row,
                name=f"store:{row}",
                gas_node=int(node),
                initial_volume_m3=first * M3_PER_MMSCF,
                min_volume_m3=least * M3_PER_MMSCF,
                max_volume_m3=most * M3_PER_MMSCF,
                max_injection_m3_per_h=abs(low) * M3_PER_H,
                max_withdrawal_m3_per_h=high * M3_PER_H,
                injection_price_per_m3=(held - into) / M3_PER_MMSCF,
                withdrawal_price_per_m3=(out - held) / M3_PER_MMSCF,
                final="free",
            )
        if constant := float((sto["COST_STO"] * sto["STO_0"])[on].sum()):
            self.found.notes.append(f"MPNG's cost has a further {constant:,.6g}, for the gas first in store.")
        return made


def _arc(row: int, start: float, end: float, low: float, high: float, price: float) -> dict[str, Any]:
    flows = {"min_flow_m3_per_h": low * M3_PER_H, "max_flow_m3_per_h": limit(high * M3_PER_H)}
    return {
        "id": row,
        "from_node": int(start),
        "to_node": int(end),
        "price_per_m3": price / M3_PER_MMSCF,
        **flows,
    }
