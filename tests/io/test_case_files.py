"""case.yaml, and the changes that set, scale and without make to a case."""

import re
import shutil
from collections import defaultdict

import pytest
from checkout import ROOT

import acnet
from acnet.case.case import Case
from acnet.case.devices import KINDS
from acnet.case.gas import Compressor, GasNetwork, GasNode, Pipe, Regulator, Valve
from acnet.case.grid import Source, Switching
from acnet.case.uncertainty import Uncertainty
from acnet.errors import InputError
from acnet.io.casefile import builtin
from acnet.io.formats.tables import BranchRow, BusRow
from acnet.io.load import load
from acnet.io.parsing import units
from acnet.io.parsing.text import squeeze

SAMPLE = ROOT / "tests/data/format1/case"
PAGE = (ROOT / "docs/reference/case-format.md").read_text(encoding="utf-8")
RECORDS = [*KINDS.values(), GasNetwork, GasNode, Pipe, Valve, Compressor, Regulator, Source, Switching]


def by_name(case):
    return {device.name: device for device in case.devices}


@pytest.fixture
def read(tmp_path):
    def read(text, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "case.yaml").write_text("format: 1\n" + text, encoding="utf-8")
        return load(tmp_path).case

    return read


def test_the_format_1_sample_opens_whole():
    loaded = load(SAMPLE)
    case, devices = loaded.case, by_name(loaded.case)
    assert (case.name, case.currency, case.periods, case.period_h, case.notes) == ("sample", "EUR", 4, 6, ())
    assert {file.name for file in loaded.files} == {file.name for file in SAMPLE.iterdir()}
    later = {"power_to_gas", "gas_store", "compressor_motor", "circulation_pump"}
    assert {device.kind for device in case.devices} | later >= {
        k for k, c in KINDS.items() if "acnet." in c.__module__
    }
    assert case.grid.branches[0].r_pu == pytest.approx(0.4 * 10 / 20**2)
    assert [branch.switchable for branch in case.grid.branches] == [False, True, True, True, True]
    assert (case.grid.sources[0].vm_pu, case.grid.buses[4].min_vm_pu) == (1.02, 0.92)
    assert devices["load 3"].p_mw == pytest.approx([1.2005 * share for share in (0.6, 1, 0.9, 0.7)])
    assert devices["load 3"].shed_price_per_mwh == 5000
    assert (devices["homes"].p_mw[0], devices["homes"].q_mvar[0]) == pytest.approx((0.6, 0.45))
    assert devices["homes"].shed_price_per_mwh == pytest.approx(3000)
    assert devices["exchange"].sell_price_per_mwh == pytest.approx((32, 68.4, -4, 96))
    assert devices["exchange"].emission_kg_per_mwh == pytest.approx(400)
    assert "external_grid 1" not in devices
    assert (devices["G1"].cost.per_h, devices["G1"].committable, devices["G2"].max_q_mvar) == (4, True, 0)
    assert devices["CHP"].region == ((0, 0.2), (0, 1), (0.9, 0.8), (0.5, 0.15))
    assert devices["hydro 3"].curve == ((0, 0), (1, 0.2), (2, 0.35))
    assert devices["B2"] == devices["B1"].replace(name="B2", bus=5)
    assert devices["gas_supply entry"].max_flow_m3_per_h == pytest.approx(1000)
    assert (case.gas.nodes[0].min_pressure_bar, case.gas.pressure_unit) == (pytest.approx(11.01325), "barg")
    assert (case.gas.energy_mwh_per_m3, case.gas.compressors[0].fuel_share) == (0.011, 0.01)
    assert (case.switching.max_operations, case.uncertainty.budget) == (4, 2)


def test_every_built_in_case_loads_with_no_note_and_can_be_copied(tmp_path):
    assert len(builtin.names()) >= 6
    for name in builtin.names():
        builtin.init(name, tmp_path / name)
        assert load(tmp_path / name).case == load(name).case
        assert load(name).case.notes == ()
    with pytest.raises(InputError, match="is not overwritten"):
        builtin.init("hub21", tmp_path / "hub21")
    with pytest.raises(InputError, match="did you mean hub21"):
        load("hub12")


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# Süd\n" + text).encode("cp1252"),
        lambda text: text.replace("  ", "\xa0\xa0").encode(),
        lambda text: text.replace("true", "Yes").replace("period_h: 6", "Period (min): '360'").encode(),
        lambda text: text.replace("battery:", "Batteries:").replace("error: 0.1", "error: 0,1").encode(),
    ],
)
def test_each_form_gives_the_clean_result(tmp_path, form):
    shutil.copytree(SAMPLE, tmp_path / "copy")
    (tmp_path / "copy/case.yaml").write_bytes(form((SAMPLE / "case.yaml").read_text(encoding="utf-8")))
    assert load(tmp_path / "copy").case.replace(notes=()) == load(SAMPLE).case


def test_periods_are_not_seconds(read):
    case = read("periods: 2\nperiod_s: 900\ndevices: {load: {p_mw: [1, 2]}}")
    assert (case.periods, case.period_h) == (2, 0.25)


@pytest.mark.parametrize("record", [*RECORDS, Case, Uncertainty, BusRow, BranchRow])
def test_no_two_keys_are_spelled_alike(record):
    meanings = defaultdict(set)
    for field in record.model_fields:
        for spelling, unit in units.spellings(field).items():
            meanings[squeeze(spelling)].add((field, unit.size, unit.offset))
    assert {key for key, found in meanings.items() if len(found) > 1} == set()


def test_names_stay_as_they_are_written(read):
    case = read("devices: {load: [{name: no, p_mw: 1}, {name: 007, p_mw: 1}, {name: 1.10, p_mw: 1}]}")
    assert list(by_name(case)) == ["no", "007", "1.10"]


def test_all_mistakes_show_at_once(read):
    text = """profiles: [day.csv, {short: [1, 2]}]
grid: feeder33
devices:
  generator:
    - {name: G, bus: 99, max_p_mw: 1}
    - {name: G, bus: 1, min_p_mw: 2, max_p_mw: 1}
    - {name: H, bus: 1}
  load: [{bus: 1, p_mw: [1, 2]}, {bus: 2, p_mw: demnd, shed_prize_per_mwh: 3}]
  batery: []
uncertainty:
  scenario_table: [{scenario: a, probability: 0.5}, {scenario: b, probability: 0.4}]
currency: EUR
currency: USD
"""
    with pytest.raises(InputError) as error:
        read(text, day="hour,demand\n1,1\n2,1\n3,1\n")
    expected = [
        "line 2, short: has 2 periods, but the case has 3",
        "line 6, bus: there is no bus '99'",
        "line 7, name: the name G is given twice",
        "line 7: G: min_p_mw is above max_p_mw",
        "line 8: max_p_mw is missing",
        "line 9, p_mw: has 2 values, but the case has 3 periods",
        "line 9, p_mw: there is no profile 'demnd'; did you mean demand?",
        "line 9, shed_prize_per_mwh: unknown key; did you mean shed_price_per_mwh?",
        "line 10, batery: there is no such kind of device; did you mean battery?",
        "line 12, scenario_table: the probabilities sum to 0.9, not to 1",
        "line 14: currency is given twice",
    ]
    assert [part for part in expected if f"case.yaml, {part}" not in str(error.value)] == []
    assert len(error.value.problems) == len(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid:\n\tfile: feeder33", "line 3.*indented with a tab"),
        ("grid:\nfile: feeder33", "grid: has no value; indent"),
        ("battery: []", "belongs under devices"),
        ("grid: nothing.json", "there is no such file"),
        ("name: !!python/object/apply:os.getcwd []", "the tag .* is not allowed"),
        ("devices: {load: {p_mw: 2 MW}}", "the unit belongs in the key"),
        ("devices: {load: {p_mw: 1, p_kw: 2}}", "is also given as p_mw"),
        ("devices: {load: {p_mw: .nan}}", "is not a number"),
        ("profiles: {use_kv: [1]}\ndevices: {load: {p_mw: use_kv}}", "is in kv, which is no unit of p_mw"),
        ("profiles: {t_bar: [1]}\ndevices: {load: {p_mw: t_bar}}", "is no unit of p_mw"),
        ("", "has no grid, no gas network and no devices"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "case.yaml").write_text("format: 2\nnew_key: 1")
    with pytest.raises(InputError, match=r"format 2 needs a newer acnet[^\n]*$"):
        load(tmp_path)


def test_the_uncertainty_section_follows_its_fields(read):
    text = """grid: feeder33
periods: 2
uncertainty:
  uncertain: [load]
  error_of: {load: 5%}
  distributions: {load: {std: 0.1}}
  scenario_table: cases.csv
"""
    case = read(text, cases="Scenario;Probability;Demand\nlow;0,25;0,9\nhigh;0,75;1,1\n")
    changed = load(
        case, set={"uncertainty.budget_of.load": "2", "uncertainty.distributions.load.within": 0.3}
    )
    section = changed.case.uncertainty
    assert (section.uncertain, section.error_of, section.budget_of) == (
        ("load",),
        {"load": 0.05},
        {"load": 2},
    )
    assert (section.distributions.load.std, section.distributions.load.within) == (0.1, 0.3)
    assert [(row.scenario, row.load) for row in section.scenario_table] == [("low", 0.9), ("high", 1.1)]


def test_set():
    case = load(
        SAMPLE,
        set={
            "devices.G1.max_p_kw": "300",
            "devices.G1.cost.per_mwh": 45,
            "battery.max_e_mwh": "2",
            "devices.load 5.p_kw": "[80, 120, 0, 1]",
            "grid.min_vm_pu": "0.95",
            "buses.3.min_vm_pu": "0.93",
            "sources.1.vm_pu": "1.03",
            "branches.2.closed": "no",
            "branches.3.r_ohm": "4",
            "gas.nodes.mid.min_pressure_barg": "3",
            "switching.max_operations": "null",
            "uncertainty.error": "0.2",
            "period_h": "6",
        },
    ).case
    devices = by_name(case)
    assert (devices["G1"].max_p_mw, devices["G1"].cost.per_mwh, devices["G1"].cost.per_h) == (0.3, 45, 4)
    assert (devices["B1"].max_e_mwh, devices["B2"].max_e_mwh) == (2, 2)
    assert devices["load 5"].p_mw == (0.08, 0.12, 0, 0.001)
    assert [bus.min_vm_pu for bus in case.grid.buses] == [0.95, 0.95, 0.93, 0.95, 0.95]
    assert (case.grid.sources[0].vm_pu, case.grid.branches[1].closed) == (1.03, False)
    assert case.grid.branches[2].r_pu == pytest.approx(0.1)
    assert case.gas.nodes[1].min_pressure_bar == pytest.approx(4.01325)
    assert (case.switching.max_operations, case.switching.per_period) == (None, True)
    assert (case.uncertainty.error, case.uncertainty.budget) == (0.2, 2)


def test_scale_and_without():
    before = load(SAMPLE).case
    case = load(before, scale={"load": "2", "wind": 0.5}, without=["battery", "g2", "switching"]).case
    old, new = by_name(before), by_name(case)
    assert old.keys() - new.keys() == {"B1", "B2", "G2"}
    assert case.switching is None
    assert new["homes"].q_mvar == pytest.approx([2 * q for q in old["homes"].q_mvar])
    assert new["wind 5"].available(4) == pytest.approx(old["wind 5"].available(4) / 2)
    assert new["wind 5"].speed_m_per_s == old["wind 5"].speed_m_per_s
    assert before == load(SAMPLE).case


def test_all_faulty_changes_show_at_once():
    changes = {"devices.G11.max_p_mw": 1, "battery.max_e_mhw": 1, "buses.9.min_vm_pu": 1, "G1.max_p_kw": 1}
    with pytest.raises(InputError) as error:
        load(SAMPLE, set=changes, scale={"lod": 2, "load": -1}, without=["batery"])
    expected = ["did you mean G1?", "did you mean max_e_mwh?", "there is no bus '9'", "min_p_mw is above"]
    expected += ["did you mean load?", "cannot be negative", "did you mean battery?"]
    assert [part for part in expected if part not in str(error.value)] == []
    assert len(error.value.problems) == len(expected)


def test_the_first_example_of_the_manual_loads(read):
    text = re.findall(r"```yaml\nformat: 1\n(.*?)```", PAGE, re.DOTALL)[0]
    case = read(text, profiles="hour,demand,price_per_mwh,sun_kw\n1,0.5,30,0\n2,1,50,80\n")
    assert by_name(case)["roof"].available_mw == (0, 0.08)
    assert by_name(case)["load 17"].p_mw == (0.045, 0.09)


def test_a_case_extends_another_section_by_section(tmp_path):
    (tmp_path / "case.yaml").write_text(
        "format: 1\ncurrency: EUR\nprofiles: {demand: [1, 2]}\n"
        "devices:\n  load: [{name: town, p_mw: demand}]\n  market: [{buy_price_per_mwh: 10}]\n"
    )
    variant = tmp_path / "dear.yaml"
    variant.write_text(
        "format: 1\nextends: case.yaml\nprofiles: {demand: [3, 4, 5]}\nset: {market.buy_price_per_mwh: 20}\n"
    )
    result = acnet.solve(variant)
    assert (result.name, result.objective, result.objective_unit) == ("dear", pytest.approx(240), "EUR")
    assert acnet.solve(tmp_path).objective == pytest.approx(30)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("other.yaml", "in the same folder"),
        ("../case.yaml", "in the same folder"),
        ("case.yaml", "only one step"),
    ],
)
def test_a_case_extends_only_a_plain_neighbour(tmp_path, name, message):
    (tmp_path / "case.yaml").write_text(f"format: 1\nextends: {name}\n")
    with pytest.raises(acnet.InputError, match=f"case.yaml, line 2, extends: .*{message}"):
        acnet.read_case(tmp_path)


def test_a_built_in_cases_other_file_is_found_by_name():
    assert acnet.read_case("hub21/paper.yaml").uncertainty.budget_by == "node"
