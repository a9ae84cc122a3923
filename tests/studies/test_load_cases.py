"""Load cases from the case file to the report, with pandapower's power flow as the reference."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from planning_nets import fed_graph, feeder, keeps_limits, open_lines

import acnet
from acnet import LoadCase

TWO = """
format: 1
grid: net.json
load_cases:
  peak load: {scale: {generation: 0}, vm_pu: 1.03, min_vm_pu: 0.96, weight: 3}
  peak generation: {scale: {load: 20%, reactive_load: 0.3, pv: 0.8}, vm_pu: 1.0, rating_percent: 80}
"""
NAMES = ["peak load", "peak generation"]
SERIAL = {"scheduler": "serial"}


def network(seed=0):
    net = feeder(seed, buses=6, generation=True)
    pp.create_sgen(net, 3, 1.0, type="PV", name="roof")
    net.line["c_nf_per_km"] = 0.0  # so that it does not matter at which end a line is open
    net.line.loc[5:, "length_km"] = 0.5  # so that a tie is the better way
    return net


def loaded(net, name):
    net = copy.deepcopy(net)
    if name == "peak load":
        net.sgen["p_mw"], net.ext_grid["vm_pu"], net.bus["min_vm_pu"] = 0.0, 1.03, 0.96
    else:
        net.load[["p_mw", "q_mvar"]] *= [0.2, 0.3]
        net.sgen.loc[1, "p_mw"], net.ext_grid["vm_pu"] = 0.8, 1.0
        net.line["max_i_ka"] *= 0.8
    return net


def loss_kw(net):
    return 1e3 * net.res_line.pl_mw.sum() if keeps_limits(net) else np.inf


def written(folder, text=TWO, net=None):
    pp.to_json(net or network(), str(folder / "net.json"))
    (folder / "case.yaml").write_text(text)
    return folder


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return acnet.read_case(written(tmp_path_factory.mktemp("case")))


@pytest.fixture(scope="module")
def result(case):
    return acnet.reconfigure(case, **SERIAL)


def test_the_topology_is_the_best_that_pandapower_finds_in_both(result):
    nets, losses = [loaded(network(), name) for name in NAMES], {}
    for lines in itertools.combinations(nets[0].line.index, 2):
        for net in nets:
            open_lines(net, lines)
        if len(graph := fed_graph(nets[0])) == 6 and nx.is_tree(graph):
            losses[lines] = [loss_kw(net) for net in nets]
    best = min(losses, key=lambda lines: np.average(losses[lines], weights=(3, 1)))
    assert (result.status, result.open_branches) == ("optimal", list(best))
    assert result.objective == pytest.approx(np.average(losses[best], weights=(3, 1)), rel=1e-6)
    assert [result.load_case(name).loss_kw for name in NAMES] == pytest.approx(losses[best], rel=1e-6)


def test_each_step_of_each_order_is_pandapowers_power_flow_in_that_load_case(result):
    steps = result.tables["sequence"]
    assert list(steps.load_case.unique()) == NAMES and len(steps) == 2 * len(result.actions)
    for name, rows in steps.groupby("load_case"):
        net = loaded(network(), name)
        for row in rows.itertuples():
            net.switch.loc[row.switch, "closed"] = row.action == "close"
            keeps_limits(net)
            assert row.min_vm_pu == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-4)


def test_results_are_shown_stored_and_checked_by_name(case, result, tmp_path):
    result.save(tmp_path)
    again = acnet.read_result(tmp_path)
    assert repr(again) == repr(result) and all(f"In {name}" in repr(result) for name in NAMES)
    assert list(again.tables["bus"].load_case.unique()) == NAMES
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"The switching sequence in load case {name}" in page for name in NAMES)
    assert "scenario" not in repr(result) and all("scenario" not in table for table in again.tables.values())
    for plan in (tmp_path, again.tables["branch"][["load_case", "branch", "closed"]]):
        checked = acnet.check(case, plan)
        assert checked.verified and checked.objective == pytest.approx(result.objective)
    alone = acnet.check(case, again, without=["peak load"])
    assert alone.loss_kw == pytest.approx(result.load_case("peak generation").loss_kw)
    with pytest.raises(acnet.InputError, match=r"no load case 'peak lod'.*peak load"):
        result.load_case("peak lod")


def test_a_plan_is_checked_in_a_load_case_that_it_was_not_made_for(case, result):
    more = case.replace(load_cases=[*case.load_cases, LoadCase(name="cold", scale={"load": 3})])
    checked = acnet.check(more, result)
    assert [row["verified"] for row in checked.details["load_cases"]] == [True, True, False]
    assert all(v.message.startswith("In load case cold: ") for v in checked.violations)
    assert checked.open_branches == result.open_branches


def test_a_plan_cannot_switch_each_load_case_its_own_way(case, result):
    rows = result.tables["branch"][["load_case", "branch", "closed"]]
    rows = rows.assign(closed=np.where(rows.load_case == "peak load", rows.closed, rows.branch < 5))
    with pytest.raises(acnet.InputError, match="in load case peak load and another in peak generation"):
        acnet.check(case, rows)


def test_the_hosting_capacity_is_where_pandapower_meets_a_limit_in_some_load_case(case):
    case = acnet.read_case(
        case, set={"load_cases.peak load.min_vm_pu": 0.9, "load_cases.peak load.scale.load": 0.7}
    )
    rows = acnet.hosting(case, buses=[2, 5], profile=[0.5, 1], **SERIAL).details["buses"]
    for row, share in itertools.product(rows, (0.999, 1.001)):
        nets = {name: loaded(network(), name) for name in NAMES}
        nets["peak load"].load[["p_mw", "q_mvar"]] *= 0.7
        nets["peak load"].bus["min_vm_pu"] = 0.9
        for net, output in zip(nets.values(), (0.5, 1), strict=True):
            pp.create_sgen(net, row["bus"], output * share * row["capacity_kw"] / 1e3)
        assert [name for name, net in nets.items() if not keeps_limits(net)] == [row["load_case"]] * (
            share > 1
        )


@pytest.mark.thorough
def test_hosting_finds_one_topology_for_all_load_cases(case):
    own = [one.replace(min_vm_pu=None, rating_percent=None) for one in case.load_cases]
    case, sizes = case.replace(load_cases=own), []
    for opened in itertools.combinations(range(7), 2):
        branches = [branch.replace(closed=branch.id not in opened) for branch in case.grid.branches]
        if acnet.check(case, open=opened).verified:
            switched = case.replace(grid=case.grid.replace(branches=branches))
            sizes.append(acnet.hosting(switched, buses=[5], **SERIAL).objective)
    found = acnet.hosting(case, buses=[5], control="switching", **SERIAL)
    assert found.objective == pytest.approx(max(sizes), rel=2e-3) and found.bound >= max(sizes) * (1 - 1e-5)


@pytest.mark.slow
def test_each_outage_is_restored_in_each_load_case(case):
    failing = {"branches.failure_rate_per_year": 0.1, "branches.repair_h": 5, "load.p_mw": 1.3}
    both = acnet.contingency(case, outage=[0], set=failing, **SERIAL)
    alone = [acnet.contingency(case, outage=[0], set=failing, without=[o], **SERIAL) for o in NAMES[::-1]]
    unserved = {one.details["load_case"]: one.objective for one in both.outages}
    assert [unserved[name] for name in NAMES] == pytest.approx([one.outages[0].objective for one in alone])
    mean = np.average([one.eens_kwh_per_year for one in alone], weights=(3, 1))
    assert mean > 0 and both.eens_kwh_per_year == pytest.approx(mean)
    assert acnet.check(case, both).verified


@pytest.mark.slow
def test_models_are_validated_and_a_weight_is_swept(case, result):
    case = case.replace(switching=acnet.Switching())
    judged = acnet.validate(case, models="soc", **SERIAL)
    assert [judged.exact.objective, judged.models[0].objective] == pytest.approx(
        [result.objective] * 2, rel=1e-3
    )
    assert "load case peak" in judged.models[0].details["compared"][0]["element"]
    swept = acnet.sweep(case, set={"load_cases.peak load.weight": [0, 3]}, **SERIAL)
    assert swept.points[1].objective == pytest.approx(result.objective, rel=1e-4)
    assert swept.points[0].objective == pytest.approx(swept.points[0].load_case(NAMES[1]).loss_kw)


def town(*devices, **fields):
    grid = acnet.Grid(buses=[acnet.Bus(id=1)], sources=[acnet.Source(bus=1)])
    return acnet.Case(grid=grid, devices=[acnet.Load(name="town", bus=1, p_mw=1), *devices], **fields)


@pytest.mark.slow
def test_no_energy_is_carried_from_one_load_case_into_the_next():
    size = {"max_e_mwh": 1, "initial_e_mwh": 0, "max_charge_mw": 1, "max_discharge_mw": 1}
    devices = (
        acnet.Market(name="grid", bus=1, buy_price_per_mwh=10),
        acnet.Battery(name="store", bus=1, **size),
    )
    result = acnet.solve(
        town(*devices, load_cases=[LoadCase(name="cheap"), LoadCase(name="dear", scale={"price": 9})])
    )
    assert result.objective == pytest.approx((10 + 90) / 2)


@pytest.mark.slow
def test_what_is_built_serves_the_worst_load_case_and_is_paid_for_once():
    """The market gives 1 MW, so 0.5 MW must be built for a load case that has no weight."""
    market = acnet.Market(name="grid", bus=1, buy_price_per_mwh=10, max_buy_mw=1)
    rules = acnet.Candidate(cost_per_mw=100)
    unit = acnet.Generator(name="unit", bus=1, max_p_mw=2, cost={"per_mwh": 50}, candidate=rules)
    cases = [
        LoadCase(name="usual", scale={"load": 0.8}),
        LoadCase(name="peak", scale={"load": 1.5}, weight=0),
    ]
    result = acnet.solve(town(market, unit, load_cases=cases))
    assert result.details["sites"][0]["size_mw"] == pytest.approx(0.5, rel=1e-4)
    assert result.objective == pytest.approx(0.8 * 10 + 0.5 * 100, rel=1e-4)


@pytest.mark.thorough
def test_the_load_case_that_has_no_plan_is_named(case):
    result = acnet.solve(case, set={"load_cases.peak load.min_vm_pu": 1.02})
    assert result.status == "infeasible" and "The load case peak generation alone has a plan." in result.notes
    assert result.violations and all("load case peak load" in v.message for v in result.violations)


def test_the_narrowest_factor_counts_and_storage_is_no_generation(tmp_path):
    net = network()
    pp.create_storage(net, 2, -0.3, 1.0)
    pp.create_load(
        net, 2, 0.5, 0.1, controllable=True, min_p_mw=0.5, max_p_mw=0.5, min_q_mvar=0.1, max_q_mvar=0.1
    )
    scale = "{generation: 0.5, roof: 0.1, load: 0.2, 'load:*': 0.4, 'load:1': 0.6}"
    written(tmp_path, f"format: 1\ngrid: net.json\nload_cases: {{only: {{scale: {scale}}}}}", net)
    net.sgen["p_mw"] *= [0.5, 0.1]
    net.load[["p_mw", "q_mvar"]] *= np.where(net.load.index == 1, 0.6, 0.4)[:, None]
    assert acnet.check(tmp_path).loss_kw == pytest.approx(loss_kw(net), rel=1e-6)
    given = copy.deepcopy(net)
    net.sgen["p_mw"] *= 2
    assert acnet.check(given, scale={"generation": 2}).loss_kw == pytest.approx(loss_kw(net), rel=1e-6)


def test_a_source_takes_its_voltage_from_a_profile(tmp_path):
    text = "format: 1\nprofiles: {tap: [1.04, 1.02]}\ngrid: net.json\nset: {grid.vm_pu: tap}"
    net, expected = network(), []
    for net.ext_grid["vm_pu"] in (1.04, 1.02):
        expected.append(loss_kw(net))
    assert acnet.check(written(tmp_path, text)).loss_kw == pytest.approx(np.mean(expected), rel=1e-6)
    assert acnet.solve(tmp_path, window=1).objective == pytest.approx(sum(expected), rel=1e-4)


@pytest.mark.parametrize(
    ("section", "error"),
    [
        ("{a: {scale: {lod: 1}}}", "line 3.*no kind or device is called 'lod'.*load"),
        ("{a: {scale: {load: -1}}}", "line 3.*scale"),
        ("{a: {vm: 1.0}}", "line 3.*unknown key"),
        ("{a: {vm_pu: {3: 1.0}}}", "no source is called '3'"),
        ("{a: {max_vm_pu: {10 kV: 1.0}}}", "no bus is called '10 kV'"),
        ("{a: {min_vm_pu: {20 kV: 1.06}}}", "min_vm_pu is above max_vm_pu at bus 0"),
        ("{a: {rating_percent: {transformer: 50}}}", "no branch with a rating is called 'transformer'"),
        ("{a: {scale: {'ext_grid:0': 2}}}", "has no load or output"),
        ("{a: 0.5}", "needs keys such as"),
        ("[{name: a}, {name: a}]", "given twice"),
        ("[{weight: 1}]", "name is missing"),
        ("{a: {weight: 0}, b: {weight: 0}}", "every load case has a weight of 0"),
    ],
)
def test_a_mistake_is_named_with_its_place(section, error, tmp_path):
    with pytest.raises(acnet.InputError, match=f"case.yaml.*{error}"):
        acnet.read_case(written(tmp_path, f"format: 1\ngrid: net.json\nload_cases: {section}"))


def test_load_cases_may_stand_in_a_table(case, tmp_path):
    rows = "peak load;;;0;;1,03;0,96;;3", "peak generation;0,2;0,3;;0,8;1;;80;"
    head = "Name;Load;Reactive load;Generation;scale_pv;vm_pu;min_vm_pu;rating_percent;Weight"
    (tmp_path / "cases.csv").write_text("\n".join([head, *rows]))
    read = acnet.read_case(written(tmp_path, "format: 1\ngrid: net.json\nload_cases: cases.csv"))
    assert read.load_cases == case.load_cases


def test_a_setting_that_a_load_case_overrules_is_noted(case):
    assert "load_cases.peak load.vm_pu" in " ".join(acnet.read_case(case, set={"grid.vm_pu": 1.02}).notes)


@pytest.mark.thorough
@pytest.mark.parametrize("code", ["1-MV-rural--0-sw", "1-MV-comm--2-sw", "1-LV-rural1--2-sw"])
def test_simbenchs_study_cases_are_those_of_its_own_package(code):
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net(code)
    values, names = simbench.get_absolute_values(net, False), list(net.loadcases.index)
    result = acnet.reconfigure(f"simbench:{code}@hL,lW") if "MV-rural" in code else None
    results = [acnet.check(f"simbench:{code}@{','.join(names)}"), *[result] * bool(result)]
    assert result is None or result.status == "optimal"
    for one in results:
        for action in one.actions:
            net.switch.loc[action.switch, "closed"] = action.action == "close"
        for name in one.tables["load_cases"].load_case:
            for (element, column), table in values.items():
                net[element][column] = table.loc[name]
            pp.runpp(net, numba=False, tolerance_mva=1e-10)
            buses = one.load_case(name).tables["bus"].set_index("bus")
            assert buses.vm_pu.tolist() == pytest.approx(net.res_bus.vm_pu[buses.index].tolist(), abs=1e-6)
