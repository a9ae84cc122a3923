"""What a model claims, beside what its plan does in the real network."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.plan import Plan, Violation
from acnet.case.record import Array

COMPARED = ("voltage", "flow", "loss", "pressure", "temperature", "price", "gas price", "heat price")


@dataclass(frozen=True)
class Pair:
    """One quantity by element and period. `real` is NaN where the plan has no solution."""

    quantity: str
    unit: str
    elements: list[str]
    claimed: Array
    real: Array
    phases: tuple[str, ...] = ()  # of each element, for the voltages of an unbalanced grid

    def errors(self) -> dict[str, Any] | None:
        error = self.claimed - self.real
        if np.isnan(error).all():
            return None
        k, t = np.unravel_index(np.nanargmax(np.abs(error)), error.shape)
        return {
            "max": abs(error[k, t]),
            "rms": np.sqrt(np.nanmean(error**2)),
            "unit": self.unit,
            "element": self.elements[k],
            "period": t + 1,
            "claimed": self.claimed[k, t],
            "real": self.real[k, t],
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        """For plots, so seven digits are enough."""
        for element, *both in zip(self.elements, self.claimed.tolist(), self.real.tolist(), strict=True):
            claimed, real = ([float(f"{x:.7g}") for x in values] for values in both)
            yield {"quantity": self.quantity, "element": element, "unit": self.unit} | {
                "claimed": claimed,
                "real": real,
            }


def pairs(case: Case, claimed: Plan, real: Plan) -> Iterator[Pair]:
    """Each quantity that the model has values for."""
    readers: list[tuple[str, str, str, str, Callable[[dict[str, Array]], Array]]] = [
        ("voltage", "pu", "bus", "vm_pu", lambda row: row["vm_pu"]),
        ("flow", "MW", "branch", "p_from_mw", lambda row: row["p_from_mw"]),
        ("loss", "kW", "branch", "p_to_mw", lambda row: 1e3 * (row["p_from_mw"] + row["p_to_mw"])),
    ]
    if case.unbalanced:
        yield from _phase_voltages(case, claimed, real)
        del readers[0]
    if gas := case.gas:
        shown = np.vectorize(gas.shown)
        readers.append(
            (
                "pressure",
                gas.pressure_unit,
                "gas_node",
                "pressure_bar",
                lambda row: shown(row["pressure_bar"]),
            )
        )
    if case.heat:
        supply = "supply_temperature_c"
        readers.append(("temperature", "°C", "heat_node", supply, lambda row: row[supply]))
    for quantity, unit, table, column, read in readers:
        needs = ["p_from_mw"] if quantity == "loss" else []
        if names := [name for name, row in claimed.get(table, {}).items() if {column, *needs} <= row.keys()]:
            said, true = (np.array([read(plan[table][name]) for name in names]) for plan in (claimed, real))
            yield Pair(quantity, unit, [f"{table.replace('_', ' ')} {name}" for name in names], said, true)


def _phase_voltages(case: Case, claimed: Plan, real: Plan) -> Iterator[Pair]:
    """Each voltage that is limited: a phase's, or in a three-wire section that between two."""
    assert case.grid
    places = [
        (bus.id, node, "".join("abc"[end - 1] for end in pair[: 2 - bus.grounded]))
        for bus in case.grid.buses
        for pair in bus.limited
        if "service_vm_pu" in claimed.get("node", {}).get(node := bus.node_id(pair[0]), ())
    ]
    if places:
        said, true = (
            np.array([plan["node"][node]["service_vm_pu"] for _, node, _ in places])
            for plan in (claimed, real)
        )
        elements = [f"bus {bus} phase {phase}" for bus, _, phase in places]
        yield Pair("voltage", "pu", elements, said, true, tuple(phase for *_, phase in places))


def phase_errors(compared: Sequence[Pair]) -> list[dict[str, Any]]:
    """For each phase, the errors in its voltages, and its lowest voltage as claimed and as it really is."""
    rows = []
    for pair in compared:
        for phase in sorted(set(pair.phases), key=lambda name: (len(name), name)):
            own = [k for k, name in enumerate(pair.phases) if name == phase]
            part = Pair(
                pair.quantity, pair.unit, [pair.elements[k] for k in own], pair.claimed[own], pair.real[own]
            )
            if errors := part.errors():
                lowest = {"lowest_claimed": np.nanmin(part.claimed), "lowest_real": np.nanmin(part.real)}
                rows.append({"phase": phase, **errors, **lowest})
    return rows


def price_pairs(case: Case, claimed: Plan, exact: Plan) -> Iterator[Pair]:
    """A model's nodal prices beside those of the exact answer."""
    for quantity, table, column, unit in (
        ("price", "bus", "price_per_mwh", "MWh"),
        ("gas price", "gas_node", "price_per_m3", "m³"),
        ("heat price", "heat_node", "price_per_mwh", "MWh"),
    ):
        names = [name for name in claimed.get(table, {}) if name in exact.get(table, {})]
        # A model that prices only the sources of an unbalanced grid would seem to have no error.
        if names and not (case.unbalanced and len(names) < len(exact[table]) / 2):
            said, true = (
                np.array([plan[table][name][column] for name in names]) for plan in (claimed, exact)
            )
            elements = [f"{table.replace('_', ' ')} {name}" for name in names]
            yield Pair(quantity, f"{case.currency}/{unit}", elements, said, true)


def joined(scenarios: Sequence[Sequence[Pair]], names: Sequence[str] = ()) -> list[Pair]:
    """One pair a quantity, with each scenario's elements as rows of their own."""
    if len(scenarios) == 1:
        return list(scenarios[0])
    names = names or [f"scenario {k}" for k in range(1, len(scenarios) + 1)]
    return [
        Pair(
            own[0].quantity,
            own[0].unit,
            [f"{element}, {names[k]}" for k, pair in enumerate(own) for element in pair.elements],
            np.vstack([pair.claimed for pair in own]),
            np.vstack([pair.real for pair in own]),
            tuple(phase for pair in own for phase in pair.phases),
        )
        for own in zip(*scenarios, strict=True)
    ]


def claimed_loss_kw(case: Case, claimed: Plan) -> float | None:
    """The mean over the periods. A balanced model with no flows has no loss."""
    if case.grid is None:
        return None
    if case.unbalanced and not any("p_to_mw" in row for row in claimed.get("branch", {}).values()):
        return None
    rows = (claimed.get("branch", {}).get(b.id, {}) for b in case.grid.branches if b.kind != "equivalent")
    return 1e3 * float(sum(np.mean(row.get("p_from_mw", 0.0) + row.get("p_to_mw", 0.0)) for row in rows))


def broken_limits(violations: Sequence[Violation]) -> list[dict[str, Any]]:
    """For each kind of violation, how many there are and the worst."""
    by_kind = defaultdict(list)
    for violation in violations:
        by_kind[violation.kind, violation.unit].append(violation)
    rows = []
    for (kind, unit), alike in by_kind.items():
        worst = max(alike, key=lambda violation: _excess(violation) or 0.0)
        place = {"element": worst.element, "period": worst.period, "message": worst.message}
        rows.append({"kind": kind, "count": len(alike), "excess": _excess(worst), "unit": unit, **place})
    return rows


def _excess(violation: Violation) -> float | None:
    return (
        None if violation.limit is None or violation.value is None else abs(violation.value - violation.limit)
    )
