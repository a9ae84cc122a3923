"""MPNG's gas cases and connection files, against days that are worked out on paper."""

import pytest
from gas_files import CONNECTION, GRID, MPNG, edited, written

import acnet

MMSCFD = 28316.846592 * 273.15 / 288.70556 / 24
# The town's 30 MMSCFD need 500 psia at the station, a ratio of 1.25.
POWER_MW = 4 * 30 * (1.25**0.25 - 1)


def gas_case(folder, *changes):
    return acnet.read_case(*written(folder, gas=edited(MPNG, *changes)))


def day(folder, *changes, grid=GRID):
    return acnet.read_case(written(folder, gas=MPNG, grid=grid, day=edited(CONNECTION, *changes)))


def solved(case):
    result = acnet.solve(case, gap=1e-5)
    assert result.verified, result
    return result


def test_a_gas_case_alone_costs_a_day(tmp_path):
    case = gas_case(tmp_path, "[1 2 1 ", "[1 2 2 ")
    result = solved(case)
    assert result.objective == pytest.approx(3000 * (30 + 0.002 * POWER_MW) + 30 * (10 + 20), rel=1e-6)
    assert [node.name for node in case.gas.nodes] == ["Field", "Station", "Town"]
    assert (case.gas.pipes[0].diameter_mm, case.gas.pipes[0].length_km) == (508, 50)


def test_the_cheaper_class_of_demand_is_shed(tmp_path):
    result = solved(gas_case(tmp_path, "400 90", "400 26"))
    assert result.objective == pytest.approx(26 * 3030 + 4 * 2e4, rel=1e-6)
    assert any("nothing supplies or prices the electric power of compressor 1" in n for n in result.notes)


def test_a_store_gives_what_it_holds_above_its_least(tmp_path):
    result = solved(gas_case(tmp_path, "sto = []", "sto = [3 0 9 20 4 0 0 0 8 -8 1 100 700 50]"))
    assert result.objective == pytest.approx(25 * 3030 + 5 * (700 - 100), rel=1e-6)
    assert "MPNG's cost has a further 900, for the gas first in store." in result.notes


def test_a_day_of_unequal_periods_with_an_energy_limit(tmp_path):
    """Gas makes the second unit cost 40 a MWh against the first's 90, until its 1,000 MWh are used."""
    case = day(tmp_path, "energy = []", "energy = [2 1000]")
    assert (case.periods, case.period_h, case.of(acnet.Load)[0].p_mw) == (3, 8, (40, 40, 80))
    result = solved(case)
    rest = 16 * 40 + 8 * 80 + 24 * POWER_MW - 1000
    assert result.objective == pytest.approx(30 * 3030 + 40 * 1000 + 90 * rest, rel=1e-5)
    assert (result.tables["gas_supply"].flow_m3_per_h / MMSCFD).tolist() == pytest.approx([40] * 3, rel=1e-5)


def test_a_schedule_and_ramp_times(tmp_path):
    case = day(tmp_path, "UC = []", "UC = [1 1; 0 1]", "ramp_time = []", "ramp_time = [9 4; 9 4]")
    first, second = case.of(acnet.Generator)
    assert first.ramp_up_mw_per_h * case.period_h == first.ramp_down_mw_per_h * case.period_h == 2 * 5 * 4
    assert (second.max_p_mw, second.min_q_mvar, second.ramp_up_mw_per_h) == ((0, 0, 100), (0, 0, -90), None)
    assert "Not modelled, as power.UC stops it: the ramp limit of gen row 2." in case.notes


def test_what_is_not_modelled_is_named(tmp_path):
    more = "mgc.sto = []; mgc.wey_percent = 0.1; mgc.node.colour = 3; mgc.well(2, :) = [2 0 0 9 0 0 1];"
    comp = "[1 2 2 0 0 0 1.25 4 0.25 0.1 0 0 80 20; 2 3 1 0 0 0 0.9 4 0.25 0 0.002"
    case = gas_case(tmp_path, "mgc.sto = [];", more, "[1 2 1 0 0 0 1.25 4 0.25 0 0.002", comp)
    notes = " ".join((*case.notes, *day(tmp_path, "sr = []", "sr = [10 20]").notes))
    for part in (
        "wey_percent",
        "node.colour",
        "well row 2",
        "GAMMA, of compressor 1",
        "comp row 2",
        "power.sr",
    ):
        assert part in notes
    assert [(arc.id, arc.max_ratio) for arc in case.gas.regulators] == [(2, 0.9)]


def test_the_names_of_columns_can_be_used(tmp_path):
    case = gas_case(tmp_path, "mgc.sto = [];", "define_constants_gas; mgc.well(1, GMAX) = 24;")
    assert case.devices[0].max_flow_m3_per_h == pytest.approx(24 * MMSCFD)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[2 3 0 0.1", "[2 4 0 0.1", "pipe row 1: there is no gas node 4"),
        ("[2 3 0 0.1", "[2 3 0 0", "pipe row 1: K_O is 0, and must be above 0"),
        ("-80 10]", "-80]", "pipe has 8 columns, but needs 9"),
        ("20 10]", "20 11]", "node.info row 3: GD is 30, which is not the sum of its row in node.dem"),
        ("[0 0; 0 0; 20 10]", "[0 0; 20 10]", "node.dem is 2 by 2, but needs a row for each node"),
        ("600 300", "200 300", "node.info row 2: PRMIN is above PRMAX"),
        ("\n2 1 400", "\n1 1 400", "node.info row 1, 2: node 1 is given more than once"),
        ("[1 2 1 ", "[1 2 3 ", "comp row 1: TYPE_C is 3"),
        ("sto = []", "sto = [3 0 9 20 4 0 0 0 8 1 1 0 0 0]", "sto row 1: a flow that is forced"),
        ("1 3000]", "1 price]", "line 11: cannot take"),
    ],
)
def test_a_fault_in_the_gas_case_is_reported_with_its_place(tmp_path, old, new, message):
    with pytest.raises(acnet.InputError, match=rf"gas\.m[,:] {message}"):
        gas_case(tmp_path, old, new)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[16 8]", "[16 9]", "power.time needs hours above 0 that sum to 24"),
        ("[0 0; 40 80]", "[40 80]", "power.demands.pd is 1 by 2, but needs a row for each of the 2 buses"),
        ("connect.power.cost = 5000;", "", "power.cost is missing"),
        ("comp = [1 2]", "comp = []", "interc.comp gives no bus for compressor 1"),
        ("comp = [1 2]", "comp = [1 7]", "interc.comp row 1: there is no bus 7"),
        ("[2 1 0.01]", "[3 1 0.01]", "interc.term row 1: grid.m has no gen row 3"),
        ("[2 1 0.01]", "[2 9 0.01]", "interc.term row 1: there is no gas node 9"),
        ("energy = []", "energy = [2 -1]", "power.energy row 1: MAX_ENER is negative"),
        ("UC = []", "UC = [1 2; 1 1]", "power.UC may hold only 0 and 1"),
    ],
)
def test_a_fault_in_the_connection_is_reported_with_its_place(tmp_path, old, new, message):
    with pytest.raises(acnet.InputError, match=rf"day\.m: {message}"):
        day(tmp_path, old, new)
