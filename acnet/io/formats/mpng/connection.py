"""MPNG's connection file: the day's periods and loads, the generators' limits, and the links to gas."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from acnet.case.case import Case, check_case_size
from acnet.case.devices import CompressorMotor, Device, Load
from acnet.case.gas import GasNetwork
from acnet.case.record import Array, Profile, as_profile
from acnet.io.formats.matpower import LinkedGrid
from acnet.io.formats.matpower.tables import MatpowerTable, numbers
from acnet.io.formats.mpng.network import DAY_H, NetworkReader
from acnet.io.formats.mpng.tables import MpngFile, every
from acnet.io.parsing.units import M3_PER_MMSCF

# MPNG counts fuel by volume. This heating value cancels out of each flow that is worked out with it.
_MWH_PER_M3 = GasNetwork.model_fields["energy_mwh_per_m3"].default
_MOST_PERIODS = 1440  # that the day is split into


class Connection:
    def __init__(self, path: Path, network: NetworkReader, grid: LinkedGrid, period_h: float | None) -> None:
        self.file, self.network, self.grid = MpngFile(path, "connect"), network, grid
        self.found = self.file.found
        self.units = grid.generators
        self.changes: dict[int, dict[str, Any]] = defaultdict(dict)  # of the generators, by their rows
        self.hours = self.file.matrix("power.time", 1, None, "one row of hours").ravel()
        self.file.stop_at_problems()
        self.period_h, self.parts = self._split(period_h)

    def _split(self, wanted_h: float | None) -> tuple[float, Array]:
        """A case's periods have one length. So that length, and how many of them each of MPNG's lasts."""
        hours, problems = self.hours, self.found.problems
        if hours.min() <= 0 or not math.isclose(hours.sum(), DAY_H, rel_tol=1e-4):
            problems.append(f"power.time needs hours above 0 that sum to 24, but they sum to {hours.sum():g}")
            self.file.stop_at_problems()
        counts = [DAY_H / wanted_h] if wanted_h else range(len(hours), _MOST_PERIODS + 1)
        for count in counts:
            parts = hours * count / DAY_H
            if np.allclose(parts, np.round(parts), rtol=1e-4, atol=0) and count <= _MOST_PERIODS:
                break
        else:
            length = f"the case's periods of {wanted_h:g} h" if wanted_h else "one length of a minute or more"
            problems.append(f"power.time: its periods cannot be split into {length}")
            self.file.stop_at_problems()
        if parts.max() > 1.5:
            self.found.notes.append(
                f"MPNG's periods are split into {count:.0f} of {DAY_H / count:g} h, with the same loads. "
                "Set points may differ between the parts of one."
            )
        return DAY_H / count, np.round(parts).astype(int)

    def case(self) -> Case:
        periods = int(self.parts.sum())
        check_case_size(self.grid.case, periods)
        loads, motors = self._loads(), self._motors()
        self._fuel()
        self._energy()
        self._ramps(self._commitment())
        self._reserves()
        self.file.stop_at_problems()
        changed = {unit.name: unit.replace(**self.changes[row]) for row, unit in self.units.items()}
        kept = [changed.get(d.name, d) for d in self.grid.case.devices if not isinstance(d, Load)]
        day = {"periods": periods, "period_h": self.period_h, "devices": (*kept, *loads, *motors)}
        notes = (*self.grid.case.notes, *self.file.notes())
        return self.network.case(self.grid.case.model_copy(update=day | {"notes": notes}))

    def _profile(self, values: Array) -> Profile:
        return float(values[0]) if (values == values[0]).all() else as_profile(np.repeat(values, self.parts))

    def _by_period(self, name: str, rows: int | None, each: str, needed: bool = False) -> Array:
        what = f"a row for each {each} and a column for each of the {len(self.hours)} periods"
        return self.file.matrix(f"power.{name}", rows, len(self.hours), what, needed)

    def _loads(self) -> list[Device]:
        """They take the place of the MATPOWER case's."""
        bus, grid = self.grid.bus, self.grid.case.grid
        p, q = (
            self._by_period(f"demands.{name}", len(bus), f"of the {len(bus)} buses", True)
            for name in ("pd", "qd")
        )
        price = self.file.matrix("power.cost", 1, 1, "one number")
        if price.size and price.item() < 0:
            self.found.problems.append("power.cost cannot be negative")
        self.file.stop_at_problems()
        if (self.hours != 1).any():
            self.found.notes.append(
                f"Shed load costs {price.item():,g} a MWh, as in MPNG's manual. "
                "Its code charges that for each MW and period, however long."
            )
        assert grid
        live = {one.id for one in grid.buses}
        rows = [(int(number), own_p, own_q) for number, own_p, own_q in zip(bus["BUS_I"], p, q, strict=True)]
        rows = [row for row in rows if row[1].any() or row[2].any()]
        self.found.note(
            "Left out at an isolated bus: the load of bus {}.", [n for n, *_ in rows if n not in live]
        )
        self.found.note(
            "Kept, though MPNG drops a load in a period in which it draws no active power: that of bus {}.",
            [n for n, own_p, own_q in rows if ((own_p < 0) | ((own_p == 0) & (own_q != 0))).any()],
        )
        return [
            Load(
                name=f"load:{number}",
                bus=number,
                p_mw=self._profile(own_p),
                q_mvar=self._profile(own_q),
                shed_price_per_mwh=price.item() if own_p.max() > 0 else None,
            )
            for number, own_p, own_q in rows
            if number in live
        ]

    def _motors(self) -> list[CompressorMotor]:
        table, network, grid = self.file.table("interc.comp"), self.network, self.grid.case.grid
        electric, ids = numbers(network.electric), table["COMP_ID"]
        assert grid
        table.refuse(
            ~np.isin(ids, electric), "compressor {} is not one with TYPE_C 1, driven by power", "COMP_ID"
        )
        table.refuse(
            ~np.isin(table["BUS_ID"], [bus.id for bus in grid.buses]), "there is no bus {}", "BUS_ID"
        )
        table.refuse_repeats("COMP_ID", "compressor")
        self.found.problems += [
            f"interc.comp gives no bus for compressor {row}, which is driven by power"
            for row in electric
            if row not in ids
        ]
        self.file.stop_at_problems()
        comp = network.comp
        drawing = numbers((comp["RATIO_C"] >= 1) & (comp["B_C"] != 0) & (comp["Z_C"] != 0))
        return [
            CompressorMotor(name=f"motor:{number:.0f}", bus=int(bus), compressor=int(number))
            for _, number, bus in table.rows(np.isin(ids, drawing), "COMP_ID BUS_ID")
        ]

    def _of_generators(self, name: str, column: str) -> tuple[MatpowerTable, Array]:
        """A table that gives some generators a figure, and its rows for those that are in service."""
        table = self.file.table(name)
        known = np.isin(table["GEN_ID"], range(1, len(self.grid.gen) + 1))
        table.refuse(~known, f"{self.grid.path.name} has no gen row {{}}", "GEN_ID")
        table.refuse_repeats("GEN_ID", "gen")
        table.require(every(table), column)
        table.refuse(table[column] < 0, f"{column} is negative")
        return table, np.isin(table["GEN_ID"], list(self.units))

    def _fuel(self) -> None:
        table, on = self._of_generators("interc.term", "EFF")
        self.network.refuse_unknown_nodes(table, "NODE_ID")
        self.file.stop_at_problems()
        evenly = bool(self.parts.sum() > 1)
        for _, row, node, mmscf_per_mwh in table.rows(on, "GEN_ID NODE_ID EFF"):
            rate = mmscf_per_mwh * M3_PER_MMSCF * _MWH_PER_M3
            self.changes[int(row)] |= {"gas_node": int(node), "heat_rate": rate, "even_gas_draw": evenly}
        if evenly and on.any():
            self.found.notes.append(
                "As in MPNG, the gas network carries each generator's mean fuel of the day. "
                "For the fuel of each period, set generator.even_gas_draw to false."
            )

    def _energy(self) -> None:
        table, on = self._of_generators("power.energy", "MAX_ENER")
        for _, row, most in table.rows(on, "GEN_ID MAX_ENER"):
            self.changes[int(row)]["max_energy_mwh"] = most

    def _commitment(self) -> set[int]:
        """Holds each generator at 0 while the schedule has it off. Gives the rows of those that ever are."""
        states = self._by_period("UC", len(self.grid.gen), "generator")
        if not np.isin(states, (0, 1)).all():
            self.found.problems.append("power.UC may hold only 0 and 1")
        switched = {row for row in numbers((states == 0).sum(axis=1)) if row in self.units}
        for row in switched:
            for key in ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "p_mw", "q_mvar"):
                if (value := getattr(self.units[row], key)) is None:
                    self.found.problems.append(f"power.UC row {row}: a unit that stops needs finite limits")
                    break
                self.changes[row][key] = self._profile(value * states[row - 1])
        return switched

    def _ramps(self, switched: set[int]) -> None:
        """Between two periods, MPNG lets a unit move by RAMP_30 for each half hour of its ramp time."""
        times = self._by_period("ramp_time", len(self.grid.gen), "generator")[:, 1:]
        if not times.size:
            return
        steps = 2 * self.grid.gen["RAMP_30"][:, None] * times
        if not (np.isfinite(steps) & (steps >= 0)).all():
            self.found.problems.append("power.ramp_time and RAMP_30 must be finite, and cannot be negative")
        ramped = [row for row in self.units if row not in switched]
        for row in ramped:
            rate = float(steps[row - 1].max()) / self.period_h
            self.changes[row] |= {"ramp_up_mw_per_h": rate, "ramp_down_mw_per_h": rate}
        self.found.note("Not modelled, as power.UC stops it: the ramp limit of gen row {}.", sorted(switched))
        self.found.note(
            "The longest of its ramp times holds all day: gen row {}.",
            [row for row in ramped if np.ptp(steps[row - 1])],
        )

    def _reserves(self) -> None:
        if self._by_period("sr", None, "area").any():
            self.found.notes.append(
                "Not modelled: the spinning reserves of power.sr, so a plan may leave less than they ask."
            )
