"""Results as pandas tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from acnet.case.case import Case
from acnet.case.devices import Trade
from acnet.case.plan import DISCRETE, HEAT_TABLES, NETWORK_TABLES, Plan
from acnet.case.record import Array, Id, series
from acnet.case.tariffs import billing_periods

_WHOLE = set(DISCRETE) - {"step"}  # a shunt that is not switched may stand at any step


def element_tables(case: Case, solutions: Sequence[tuple[Plan, dict[Any, float]]]) -> dict[str, pd.DataFrame]:
    """From each scenario's state and costs: a table a kind, with a row an element, period and scenario."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for number, (state, costs) in enumerate(solutions, start=1):
        frames = {kind: _elements(case, kind, rows) for kind, rows in state.items() if rows}
        items = [(*key, money) for key, money in costs.items()]
        frames["cost"] = pd.DataFrame(items, columns=["kind", "name", "item", "cost"])
        frames["peaks"] = pd.DataFrame(peaks(case, state))
        for kind, frame in frames.items():
            if len(solutions) > 1:
                frame.insert(0, "scenario", number)
            parts.setdefault(kind, []).append(frame)
    return _filled({kind: pd.concat(frames, ignore_index=True) for kind, frames in parts.items()})


def peaks(case: Case, state: Plan) -> Iterator[dict[str, Any]]:
    """A row for each billing period of each market that charges for its peak."""
    for market in case.of(Trade):
        if (row := state.get(market.kind, {}).get(market.name)) is None:
            continue
        for name, periods in billing_periods(market, case).items():
            t = periods[int(row["buy_mw"][periods].argmax())]
            peak, free = row["buy_mw"][t], series(market.free_peak_mw, case.periods)[periods].max()
            yield {"kind": market.kind, "name": market.name, "billing_period": name, "period": t + 1} | {
                "peak_mw": peak,
                "free_peak_mw": free,
                "cost": market.peak_price_per_mw * max(peak - free, 0.0),
            }


def list_tables(lists: Mapping[str, Any], details: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """A table for each list of records, and for each of the details that is a list of mappings."""
    tables = {name: pd.DataFrame([asdict(row) for row in rows]) for name, rows in lists.items()}
    return _filled(
        tables | {name: pd.json_normalize(rows) for name, rows in details.items() if _is_table(rows)}
    )


def with_times(case: Case, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Where the case has times, each column of periods is followed by one of times."""
    times = dict(enumerate(case.starts, start=1))
    for table in tables.values():
        for column in ("period", "period_of_min", "period_of_max") if times else ():
            if column in table and (added := column.replace("period", "time")) not in table:
                table.insert(list(table).index(column) + 1, added, table[column].map(times))
    return tables


def _filled(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    return {name: table for name, table in tables.items() if len(table)}


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _elements(case: Case, kind: str, rows: dict[Id, dict[str, Array]]) -> pd.DataFrame:
    periods = case.periods
    labels = {
        kind if kind in NETWORK_TABLES else "name": list(rows),
        **_descriptions(case, kind, list(rows)),
    }
    table = {name: np.repeat(np.array(values, dtype=object), periods) for name, values in labels.items()}
    table["period"] = np.tile(np.arange(1, periods + 1), len(rows))
    missing = np.full(periods, np.nan)
    for column in dict.fromkeys(column for row in rows.values() for column in row):
        values = np.concatenate([row.get(column, missing) for row in rows.values()]).astype(float)
        whole = column in _WHOLE and np.all(values == np.round(values))
        table[column] = values.astype(int) if whole else values + 0.0  # adding 0 turns -0.0 into 0.0
    return pd.DataFrame(table).infer_objects()


def _descriptions(case: Case, kind: str, ids: list[Id]) -> dict[str, list[Any]]:
    """The names and ends of network elements, where they have any."""
    grid, gas = case.grid, case.gas
    if grid and kind == "node":
        places = {bus.node_id(node): (bus.id, bus.letter(node)) for bus in grid.buses for node in bus.nodes}
        return {key: [places[str(node)][k] for node in ids] for k, key in enumerate(("bus", "phase"))}
    records: Sequence[Any] = ()
    if grid and kind in ("bus", "branch"):
        records = grid.buses if kind == "bus" else grid.branches
    elif case.heat and kind in HEAT_TABLES:
        records = case.heat.nodes if kind == "heat_node" else case.heat.pipes
    elif gas and kind in NETWORK_TABLES:
        records = gas.nodes if kind == "gas_node" else [arc for arc in gas.arcs if arc.kind == kind]
    by_id = {record.id: record for record in records}
    keys = ("name", "from_bus", "to_bus", "from_node", "to_node")
    columns = {key: [getattr(by_id.get(element), key, None) for element in ids] for key in keys}
    return {key: values for key, values in columns.items() if any(value is not None for value in values)}


def side_by_side(label: str, results: Sequence[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """From results as `to_dict` gives them: one row a result, and all their violations."""
    rows, violations = [], []
    for number, result in enumerate(results):
        own = {label: result["model"] if label == "model" else number}
        fields = {k: v for k, v in result.items() if k not in ("format", "study", "provenance")}
        rows.append(own | {key: value for key, value in fields.items() if not isinstance(value, list)})
        violations += [own | violation for violation in result["violations"]]
    return _filled({f"{label}s": pd.json_normalize(rows), "violations": pd.DataFrame(violations)})


def by_point_and_model(points: Sequence[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """From the points of a sweep that validates models, as `to_dict` gives them."""
    rows = [
        {"point": number, **{f"parameters.{name}": value for name, value in point["parameters"].items()}}
        | {
            "model": row["model"],
            "exact_status": point["status"],
            "exact_objective": point["objective"],
            **row,
        }
        for number, point in enumerate(points)
        for row in point.get("models", ())
    ]
    return _filled({"models": pd.DataFrame(rows)})


def by_model(details: Mapping[str, dict[str, Any]], periods: int) -> dict[str, pd.DataFrame]:
    """The tables in a validation's details by model, each with all models. `compared` gets a row a period."""
    rows: dict[str, list[dict[str, Any]]] = {}
    for model, own in details.items():
        for name in (name for name, value in own.items() if _is_table(value)):
            when = {"period": list(range(1, periods + 1))} if name == "compared" else {}
            rows.setdefault(name, []).extend({"model": model, **when, **row} for row in own[name])
    tables = {name: pd.DataFrame(listed) for name, listed in rows.items()}
    if "compared" in tables:
        long = tables["compared"].explode(["period", "claimed", "real"], ignore_index=True)
        tables["compared"] = long.astype({"period": int, "claimed": float, "real": float})
    return tables


def by_outage(results: Sequence[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """From results as `to_dict` gives them: one row an outage, and the lists of all."""
    columns: tuple[str, ...] = (
        "element",
        "element_name",
        "load_case",
        "status",
        "unserved_kw",
        "unserved_heat_kw",
        "unserved_gas_m3_per_h",
        "served_for_h",
        "served_kw",
        "objective",
        "bound",
        "gap",
        "verified",
    )
    columns += ("mended", "outage_h_per_year", "eens_kwh_per_year", "seconds", "same_as")
    rows = [
        {"rank": rank} | {key: one.get(key) for key in columns} | {"operations": len(one["actions"])}
        for rank, one in enumerate(results, start=1)
    ]
    lists = {
        name: pd.DataFrame(
            [{"outage": one["element"], **row} for one in results for row in one.get(name, ())]
        )
        for name in ("sequence", "actions", "broken_limits")
    }
    before: list[dict[str, Any]] = next(
        (one["dispatch_before"] for one in results if "dispatch_before" in one), []
    )
    lists["dispatch_before"] = pd.DataFrame(before)
    return _filled({"outages": pd.DataFrame(rows).dropna(axis="columns", how="all"), **lists})
