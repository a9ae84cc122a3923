"""Plans as mappings, DataFrames and Series."""

import numpy as np
import pandas as pd
import pytest
from checkout import ROOT

import acnet
from acnet.case.devices import Hydro, Load
from acnet.errors import InputError
from acnet.io.load import load
from acnet.io.plans.file import read_plan
from acnet.verify import check

SAMPLE = load(ROOT / "tests/data/format1/case").case
P, Q = [0.1, 0.25, 0.5, 0.0], [0.2, 0.3, 0.0, 0.1]
WIDE = pd.DataFrame({"G1": P, "G2": Q})
TIMES = pd.date_range("2024-01-15", periods=4, freq="6h")
LONG = pd.DataFrame({"name": ["G1"] * 4 + ["G2"] * 4, "period": [1, 2, 3, 4] * 2, "p_mw": P + Q})


def read(source, case=SAMPLE, notes=None):
    plan = read_plan(source, case, notes)
    return {
        t: {k: {c: v.tolist() for c, v in row.items()} for k, row in rows.items()} for t, rows in plan.items()
    }


def changed(name, /, **fields):
    return SAMPLE.replace(devices=[d.replace(**fields) if d.name == name else d for d in SAMPLE.devices])


SHAPES = {
    "nested": {"generator": {"G1": {"p_mw": P}, "G2": {"p_mw": np.array(Q)}}},
    "by column": {"generators": {"p_kw": {"G1": [1000 * x for x in P], "G2": 1000 * WIDE.G2}}},
    "by name": {"G1": P, "G2.p_mw": WIDE.G2},
    "to_dict": WIDE.to_dict(),
    "by name and period": {"p_mw": {(g, t + 1): WIDE[g][t] for g in WIDE for t in range(4)}},
    "bare": WIDE,
    "from 1, reversed": WIDE.set_axis(range(1, 5))[::-1],
    "t1 to t4": WIDE.set_axis(["t1", "t2", "t3", "t4"])[::-1],
    "times": WIDE.set_axis(TIMES).add_suffix(".p_mw"),
    "periods of time": WIDE.set_axis(TIMES.to_period("6h")),
    "a column of hours": WIDE.assign(hour=[0, 6, 12, 18]),
    "levels": pd.concat({("generator", "p_mw"): WIDE}, axis=1),
    "levels by name": pd.concat({"p_mw": WIDE}, axis=1).swaplevel(axis=1),
    "by kind": {"generator": WIDE},
    "by kind and column": {"generator": {"p_mw": WIDE.set_axis(TIMES)}},
    "a frame a device": {g: WIDE[[g]].set_axis(["p_mw"], axis=1) for g in WIDE},
    "long": LONG,
    "long, indexed": {"generator": LONG.set_index(["name", "period"])},
    "a long series": LONG.set_index(["name", "period"]).p_mw,
    "stacked": WIDE.stack(),
    "periods across": {"p_mw": WIDE.T},
}


def test_every_shape_gives_the_same_plan():
    for name, source in SHAPES.items():
        assert read(source) == {"generator": {"G1": {"p_mw": P}, "G2": {"p_mw": Q}}}, name


def test_a_series_is_one_device_or_one_figure_a_device():
    notes = []
    assert read(WIDE.G1, notes=notes) == {"generator": {"G1": {"p_mw": P}}}
    assert "G1" in notes[0] and "MW" in notes[0]
    assert read(WIDE.iloc[0]) == {"generator": {"G1": {"p_mw": [0.1] * 4}, "G2": {"p_mw": [0.2] * 4}}}
    assert read({"bus": pd.DataFrame({"vm_pu": [1.02]}, index=[3])}) == {"bus": {3: {"vm_pu": [1.02] * 4}}}


def test_a_device_may_be_named_as_a_kind_or_a_time_is():
    for name in ("generator", "wind", "load", "H"):
        frame = WIDE.rename(columns={"G1": name})
        for source in (frame, {"generator": frame}, {"p_mw": frame}, {"generator": {name: {"p_mw": P}}}):
            assert read(source, changed("G1", name=name))["generator"][name] == {"p_mw": P}, (name, source)


def test_every_name_that_matches_nothing_is_listed_once_with_the_nearest():
    for source in (
        {"generator": {"G11": {"p_mw": 1}, "turbine": {"p_mw": 1}, "G2": {"q_mvr": 1}}},
        {"generator": LONG.replace({"G1": "G11", "G2": "turbine"}), "G2": {"q_mvr": 1}},
    ):
        with pytest.raises(InputError) as error:
            read(source)
        first, second, third = error.value.problems
        assert "no generator 'G11'; did you mean G1?" in first
        assert "no generator 'turbine'; the nearest are G" in second
        assert "did you mean q_mvar?" in third


def test_refusals_name_the_place_and_the_cause():
    for source, message in (
        ({"generatr": {"G1": {"p_mw": 1}}}, r"plan\['generatr'\].*did you mean generator"),
        ({"generatr": LONG}, "did you mean generator"),
        ({"generator": {"G1": {"p_mw": [1, 2]}}}, "one for each of 4 periods"),
        ({"bus": {99: {"vm_pu": 1}}}, "no bus '99'; the nearest are"),
        (WIDE[:3], "has 3 periods, but the case has 4"),
        (WIDE.set_axis(pd.date_range("2024-01-15", periods=4, freq="h")), "1 h apart"),
        (WIDE.assign(G1=["a", 1, 1, 1]), "row 0, G1: 'a' is not a number"),
        (pd.concat([WIDE, WIDE], axis=1), "the column G1 is given twice"),
        (pd.DataFrame({"homes": [9] * 4}), "p_mw of load homes cannot be set"),
        (pd.DataFrame(), "holds no set point"),
        (pd.Series(P), "give the Series a device's name"),
        ({"generator": WIDE, "G7": pd.DataFrame({"p_mw": P})}, "no element 'G7'"),
        ([1, 2], "not a list"),
    ):
        with pytest.raises(InputError, match=message):
            read(source)


def test_what_a_load_is_served_tells_what_it_sheds():
    case = changed("homes", shed_price_per_mwh=500, p_mw=(1, 2, 3, 4))
    plan = read(pd.DataFrame({"homes": [1, 1.5, 3.00001, None]}), case)
    np.testing.assert_array_equal(plan["load"]["homes"]["shed_mw"], [0, 0.5, 0, np.nan])
    notes = []
    firm = next(d for d in SAMPLE.of(Load) if d.shed_price_per_mwh is None)
    assert read({"load": {firm.name: {"p_mw": 9}}}, notes=notes) == {}
    assert f"p_mw of load {firm.name} cannot be set" in notes[0]


def test_a_hydro_plant_delivers_the_power_that_is_stated():
    curve = ((0, 0), (1, 0.3), (2, 0.4))
    name = SAMPLE.of(Hydro)[0].name
    case = changed(name, curve=curve, max_pump_mw=0.1, pump_m3_per_mwh=100)
    verdict = check(case, read_plan({name: [0.15, 0.35, -0.1, 0.5]}, case), balance=True)
    assert verdict.state["hydro"][name]["p_mw"][:3] == pytest.approx([0.15, 0.35, -0.1])
    assert verdict.state["hydro"][name]["flow_m3_per_s"][:3] == pytest.approx([0.5, 1.5, 0])
    assert [v.period for v in verdict.violations if v.kind == "water_flow"] == [4]


def test_prices_alone_are_kept_as_claims():
    node = next(d.heat_node for d in SAMPLE.devices if vars(d).get("heat_node") is not None)
    prices = {"bus": {3: {"price_per_mwh": P}}, "heat_node": {node: {"price_per_mwh": Q}}}
    prices["gas_node"] = {"mid": {"price_per_m3": P}}
    frames = {
        k: {c: pd.DataFrame({e: v})} for k, rows in prices.items() for e in rows for c, v in rows[e].items()
    }
    assert read(prices) == read(frames) == prices
    assert check(SAMPLE, read_plan(prices, SAMPLE), balance=True).solved


def test_the_tables_of_a_result_read_back_together_and_alone():
    result = acnet.check(SAMPLE)
    tables, state = result.tables, result._solutions[0].state
    assert check(SAMPLE, read_plan(tables, SAMPLE)).costs == pytest.approx(result._solutions[0].costs)
    for kind, table in tables.items():
        if kind in state and kind not in ("load", "heat_load", "gas_load"):
            for key, row in read_plan(table, SAMPLE)[kind].items():
                for column, values in row.items():
                    np.testing.assert_array_equal(values, state[kind][key][column])
    assert read_plan(state, SAMPLE).keys() >= {"generator", "bus", "branch", "pipe"}
