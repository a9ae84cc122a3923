"""PyPSA's export as a case and as a plan. PyPSA 1.4.0 wrote both folders, which are the reference."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import acnet
from acnet.io.plans.file import read_plan

RING, FLOW = (Path(__file__).parents[1] / "data" / "pypsa" / name for name in ("ring", "flow"))


def table(folder, stem):
    return pd.read_csv(folder / f"{stem}.csv", index_col=0)


def edit(folder, stem, **columns):
    table(folder, stem).assign(**columns).to_csv(folder / f"{stem}.csv")


@pytest.fixture
def ring(tmp_path):
    return shutil.copytree(RING, tmp_path / "ring")


def test_the_dc_optimum_is_pypsas():
    units = table(RING, "generators")
    running = table(RING, "network")["_objective"].item() - units.capital_cost @ units.p_nom_opt
    assert acnet.solve(RING, model="dc", gap=1e-8).objective == pytest.approx(running, rel=1e-7)


@pytest.mark.parametrize("plan", [None, FLOW])
def test_the_check_gives_pypsas_power_flow(plan):
    result = acnet.check(FLOW, plan)
    buses = result.tables["bus"]
    assert result.verified
    assert buses.vm_pu.to_numpy() == pytest.approx(table(FLOW, "buses-v_mag_pu").iloc[0], abs=1e-9)
    assert np.radians(buses.va_degree)[1:].to_numpy() == pytest.approx(
        table(FLOW, "buses-v_ang").iloc[0], abs=1e-9
    )


def test_a_linear_optimum_states_only_what_it_decided():
    plan = read_plan(RING, acnet.read_case(RING))
    columns = {column for rows in plan.values() for row in rows.values() for column in row}
    assert columns == {
        "p_mw",
        "on",
        "charge_mw",
        "discharge_mw",
        "e_mwh",
        "p_from_mw",
        "p_to_mw",
        "va_degree",
    }
    assert plan["generator"]["gas"]["on"].tolist() == [1, 1, 0] and "on" not in plan["generator"]["coal"]
    assert plan["generator"]["reserve"]["p_mw"].tolist() == [0, 0, 0]  # a column that the export leaves out
    assert plan["bus"][1]["va_degree"].tolist() == [0, 0, 0]
    assert np.radians(plan["bus"][3]["va_degree"][1]) == pytest.approx(-40 * 12 / 110**2)
    assert "vm_pu" in read_plan(FLOW, acnet.read_case(FLOW))["bus"][3]


def test_a_linear_optimum_breaks_only_the_rating_that_it_filled():
    assert {(v.kind, v.element) for v in acnet.check(RING, RING).violations} == {
        ("apparent_power", "branch 3")
    }


@pytest.mark.thorough
def test_a_linear_optimum_is_repaired():
    assert acnet.repair(RING, RING).verified


def test_assumed_limits_are_noted_and_can_be_set(tmp_path):
    notes = " ".join(acnet.read_case(RING).notes)
    assert "no reactive limits" in notes and "no voltage limits" in notes and "tank is cyclic" in notes
    (tmp_path / "case.yaml").write_text(f"format: 1\ngrid: {{file: '{RING}', min_vm_pu: 0.95}}\n")
    case = acnet.read_case(tmp_path, set={"devices.gas.max_q_mvar": 5})
    assert (case.periods, case.period_h, case.grid.buses[0].min_vm_pu) == (3, 2, 0.95)
    assert (case.devices[1].max_q_mvar, case.devices[1].min_up_h) == (5, 4)


def test_a_standard_line_type_is_known_before_pypsa_has_solved(ring):
    edit(ring, "lines", r=[0, 3, 4], x=[0, 10, 12], b=[0, 8e-5, 0])
    ours, theirs = (acnet.read_case(folder).grid.branches[0] for folder in (ring, RING))
    assert (ours.r_pu, ours.x_pu, ours.b_to_pu) == pytest.approx((theirs.r_pu, theirs.x_pu, theirs.b_to_pu))


def test_series_are_read_by_their_snapshots_in_the_old_layout(ring):
    times = table(ring, "snapshots").snapshot.tolist()
    pd.DataFrame({"weightings": 2.0}, pd.Index(times, name="name")).to_csv(ring / "snapshots.csv")
    table(ring, "loads-p_set").set_axis(times)[::-1].to_csv(ring / "loads-p_set.csv")
    assert acnet.read_case(ring) == acnet.read_case(RING)


@pytest.mark.parametrize(
    ("stem", "columns", "message"),
    [
        ("links", {"bus2": "3"}, r"links.csv, line 2 \(cable\): a link with a bus2 is not modelled"),
        ("storage_units", {"inflow": 1}, r"line 2 \(battery\): inflow is not modelled"),
        ("storage_units", {"efficiency_store": 0}, "efficiency_store must be above 0 .* unless p_min_pu"),
        (
            "stores",
            {"e_cyclic": False, "e_initial": 0, "e_min_pu": 0.3},
            "set e_initial, .* between e_min_pu",
        ),
        ("snapshots", {"stores": [2, 2, 3]}, "snapshots.csv, line 4, stores: is 3"),
        ("snapshots", {"timestep": 1}, "investment periods are not modelled"),
        ("buses", {"carrier": "DC"}, "carrier is not AC"),
        ("loads", {"bus": "twon"}, "there is no bus 'twon'; did you mean town"),
        ("lines", {"s_nom": "many"}, "lines.csv, line 2, s_nom: 'many' is not a number"),
        ("loads-p_set", {"town": [1, None, 2]}, "loads-p_set.csv, line 3, town: needs a finite number"),
        ("loads-p_set", {"mil": 1}, "column mil: is not in loads.csv; did you mean mill"),
        ("transformers", {"type": "mine", "x": 0}, "export with export_standard_types=True"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(ring, stem, columns, message):
    edit(ring, stem, **columns)
    with pytest.raises(acnet.InputError, match=message):
        acnet.read_case(ring)


def test_a_global_constraint_stops_the_case_but_not_the_plan(ring):
    (ring / "global_constraints.csv").write_text("name,sense,constant\nco2,<=,5\n")
    with pytest.raises(acnet.InputError, match=r"\(co2\): a global constraint is not modelled"):
        acnet.read_case(ring)
    assert "generator" in read_plan(ring, acnet.read_case(RING))


def test_an_unknown_column_is_named(ring):
    edit(ring, "generators", owner="us")
    assert next(note for note in acnet.read_case(ring).notes if "not read" in note).endswith(
        ": generators-owner."
    )


def renamed(case, names):
    return case.replace(devices=[d.replace(name=names.get(d.name, d.name)) for d in case.devices])


def test_a_name_that_matches_nothing_is_given_with_the_nearest():
    with pytest.raises(
        acnet.InputError, match=r"\(coal\): the case has no such generator; did you mean coal1"
    ):
        read_plan(RING, renamed(acnet.read_case(RING), {"coal": "coal1"}))


def test_an_imported_case_is_matched_by_its_buses():
    case = renamed(acnet.read_case(FLOW), {"grid": "ext_grid:0", "plant": "gen:0", "roof": "sgen:0"})
    # As in pandapower, whose buses are numbered from 0 and keep the names that PyPSA takes.
    grid = case.grid.replace(
        buses=[bus.replace(id=bus.id - 1, name=str(bus.id)) for bus in case.grid.buses],
        branches=[
            branch.replace(id=k, from_bus=branch.to_bus - 1, to_bus=branch.from_bus - 1)
            for k, branch in enumerate(case.grid.branches)
        ],
        sources=[case.grid.sources[0].replace(bus=0)],
    )
    plan = read_plan(FLOW, case.replace(grid=grid, devices=[d.replace(bus=d.bus - 1) for d in case.devices]))
    assert (plan["generator"]["gen:0"]["p_mw"], plan["generator"]["sgen:0"]["q_mvar"]) == (12, -1)
    assert plan["bus"][0]["vm_pu"] == 1.03
    assert plan["branch"][1]["p_to_mw"] == pytest.approx(table(FLOW, "lines-p0").b.item())


def test_a_plan_must_cover_the_periods_of_the_case():
    case = acnet.read_case(RING)
    with pytest.raises(acnet.InputError, match="last 2 h, but the case's periods last 1 h"):
        read_plan(RING, case.replace(period_h=1))
    with pytest.raises(acnet.InputError, match="runs from 2030-01-01 00:00:00 to"):
        read_plan(RING, case.replace(times=[time.replace("2030", "2031") for time in case.times]))


def test_what_a_spreadsheet_changed_is_read_or_noted(ring):
    units = table(ring, "generators").assign(p_nom=[150, 60, None, 0])
    units.rename(columns={"p_nom": "P nom"}).to_csv(ring / "generators.csv", sep=";", decimal=",")
    table(ring, "loads-p_set").rename(columns=str.upper).to_csv(ring / "loads-p_set.csv")
    edit(ring, "snapshots", snapshot=["01/01/2030 00:00", "01/01/2030 02:00", "01/01/2030 04:00"])
    case = acnet.read_case(ring)
    assert (case.devices[0].max_p_mw, case.devices[4].p_mw) == (150, (35, 70, 62))
    assert "The p_nom of generators reserve is blank, and taken as 0." in case.notes
    assert "only their order counts" in case.notes[0]


def two_buses(folder, **tables):
    """Two snapshots of an hour, with 80 MW of demand at bus b. A table's rows are parted by spaces."""
    usual = {
        "snapshots": ",snapshot 0,day 1,night",
        "buses": "name,v_nom a,110 b,110",
        "lines": "name,bus0,bus1,r,x,s_nom l,a,b,4,12,200",
        "loads": "name,bus,p_set d,b,80",
        "generators": "name,bus,p_nom,marginal_cost coal,a,200,20",
    }
    for stem, text in (usual | tables).items():
        (folder / f"{stem.replace('__', '-')}.csv").write_text(text.replace(" ", "\n") + "\n")
    return folder


SOLAR, COAL, SHED = "solar,b,50,0,", "coal,a,200,20,", "shed,b,1e6,1e4,"
OPTIMIZED = {
    "network": "name,_objective net,2200",
    "sub_networks": "name,slack_bus 0,b",
    "generators__p": ",solar,coal 0,50,30 1,0,80",
}


@pytest.mark.parametrize(
    ("rows", "tables", "bus", "noted"),
    [
        (f"{SOLAR} {SHED} {COAL}", {}, "a", True),
        (f"{COAL} {SHED} {SOLAR}", {}, "a", True),
        (f"{SOLAR}Slack {SHED} {COAL}", OPTIMIZED, "a", True),  # as PyPSA marks it by itself
        (f"{COAL} {SOLAR}Slack", OPTIMIZED, "b", False),
        (f"{SOLAR}Slack {COAL}", {}, "b", False),
        (f"{SOLAR} {COAL}", {"generators__p_set": ",coal 0,30 1,80"}, "b", True),  # for a power flow
    ],
)
def test_the_slack_has_room_unless_the_user_chose_it(tmp_path, rows, tables, bus, noted):
    units = {
        "generators": f"name,bus,p_nom,marginal_cost,control {rows}",
        "generators__p_max_pu": ",solar 0,1 1,0",
    }
    case = acnet.read_case(two_buses(tmp_path, **units, **tables))
    assert [source.bus for source in case.grid.sources] == [bus]
    assert [unit.bus for unit in case.of(acnet.Generator) if unit.vm_pu] == [bus]
    assert any("slack" in note and f"at bus {bus}" in note for note in case.notes) == noted


def test_hydrogen_is_not_shown_as_power_or_with_a_voltage(tmp_path):
    two_buses(
        tmp_path,
        buses="name,v_nom,carrier a,110,AC b,110,AC h2,1,H2",
        stores="name,bus,e_nom,e_initial tank,h2,200,200",
        links="name,bus0,bus1,p_nom,efficiency cell,h2,b,30,0.5",
    )
    result = acnet.solve(tmp_path, model="dc")
    drawn = {trace.name: trace.y[0] for trace in result.figures()["power"].data}
    assert drawn["cell"] == pytest.approx(15) and "tank" not in drawn
    assert set(result.tables["bus"].dropna(subset="vm_pu").bus) == {"a", "b"}


def test_a_committable_unit_is_off_while_it_cannot_reach_its_least_output(tmp_path):
    two_buses(
        tmp_path,
        generators="name,bus,p_nom,marginal_cost,committable,p_min_pu,shut_down_cost "
        "coal,a,200,20,False,0,0 gas,b,60,10,True,0.4,7",
        generators__p_max_pu=",gas 0,1 1,0.2",
    )
    assert acnet.solve(tmp_path, model="dc").objective == pytest.approx(60 * 10 + (20 + 80) * 20 + 7)
    plan = {"generator": {"gas": {"on": [1, 1], "p_mw": [60, 0]}}}
    assert {(v.element, v.period) for v in acnet.check(tmp_path, plan).violations} == {("generator gas", 2)}


def test_a_storage_unit_needs_no_efficiency_for_what_it_cannot_do(ring):
    edit(ring, "storage_units", p_min_pu=0, efficiency_store=0)
    assert acnet.read_case(ring).of(acnet.Battery)[0].max_charge_mw == 0


def test_a_line_that_was_not_built_is_noted_as_a_difference(ring):
    edit(ring, "lines", s_nom_extendable=[True, False, False], s_nom_opt=0)
    assert any("less than PyPSA's objective" in note for note in acnet.read_case(ring).notes)
