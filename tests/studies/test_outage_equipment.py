"""What an outage takes, and what a restoration may touch, against pandapower's power flow."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from substations import breaks, follow, substation, switch_states

import acnet
from acnet.algorithms.restoration import search as restoration


def two_buses():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 3, 1)
    return net


@pytest.mark.parametrize("circuits", [2, 3])
def test_one_circuit_of_a_line_goes_out_alone(circuits):
    net = two_buses()
    pp.create_line_from_parameters(net, 0, 1, 8, 0.3, 0.3, 250, 0.3, parallel=circuits)
    rates = {"branches.failure_rate_per_year": 0.1, "branches.repair_h": 5}
    (result,) = acnet.contingency(net, outage=[0], set=rates, scheduler="serial").outages
    assert result.details["outage_h_per_year"] == pytest.approx(0.5 * circuits)
    assert acnet.check(net, result).verified
    assert acnet.reconfigure(net, outage=[0] * circuits).details["served_kw"] == 0
    net.line["parallel"] = circuits - 1
    pp.runpp(net, numba=False)
    (step,) = result.details["sequence"]
    assert (result.objective, step["setting"], step["value"]) == (0, "circuits", circuits - 1)
    assert step["max_loading_percent"] == pytest.approx(net.res_line.loading_percent[0])
    assert result.loss_kw == pytest.approx(1e3 * net.res_line.pl_mw[0])


@pytest.mark.parametrize("topology", ["radial", "meshed"])
def test_a_three_winding_transformer_goes_out_whole(topology):
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, hv)
    for name in "AB":
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", name=name)
    pp.create_loads(net, [mv, lv], [15, 8], [5, 4])
    study = acnet.contingency(net, topology=topology, scheduler="serial")
    labels = [(one.details["element"], one.details["element_name"]) for one in study.outages]
    assert labels == [("source 0", None), ("branch trafo3w:0", "A"), ("branch trafo3w:1", "B")]
    by_winding = acnet.reconfigure(net, outage=["trafo3w:0:lv"])
    net.trafo3w.loc[0, "in_service"] = False
    pp.runpp(net, numba=False)
    for result in (study.outages[1], by_winding):
        assert result.loss_kw == pytest.approx(1e3 * net.res_trafo3w.pl_mw.sum(), rel=1e-5)


def test_an_emergency_rating_applies_after_an_outage_only():
    net = two_buses()
    for _ in range(2):  # one alone is loaded to 114%
        pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.1, 10, 0.1, max_loading_percent=80)
    net.line["max_loading_percent_nminus1"] = 100.0
    options = {"outage": [0], "topology": "meshed", "scheduler": "serial"}
    (result,) = acnet.contingency(net, **options).outages
    assert (result.objective, result.details["broken_limits"]) == (0, []) and acnet.check(
        net, result
    ).verified
    (normal,) = acnet.contingency(net, ratings="normal", **options).outages
    net.line.loc[0, "in_service"], net.load["scaling"] = False, 1 - normal.objective / 3000
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent[1] == pytest.approx(80, abs=0.01)
    assert not acnet.check(net, scale={"load": 1.01}).verified


RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 110 1 1.1 0.9;
           3 1 30 0 0 0 1 1 0 110 1 1.1 0.9; 4 1 20 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 50 0 100 -100 1 100 1 120 10];
mpc.branch = [1 2 0 0.001 0 0 0 0 0 0 1 -360 360; 2 3 0 0.001 0 40 45 55 0 0 1 -360 360;
              3 4 0 0.001 0 0 0 0 0 0 1 -360 360; 2 4 0 0.001 0 40 45 55 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 20 0];
"""


@pytest.mark.parametrize(("ratings", "shed_mw"), [(None, 10), ("rate_b", 5), ("rate_c", 0)])
def test_matpowers_further_ratings_apply_when_they_are_named(ratings, shed_mw, tmp_path):
    (tmp_path / "ring.m").write_text(RING)
    (result,) = acnet.contingency(
        tmp_path / "ring.m", outage=[2], ratings=ratings, scheduler="serial"
    ).outages
    assert result.objective == pytest.approx(1e3 * shed_mw, abs=1) and result.verified
    assert any("RATE_" in note for note in result.notes)


def test_a_unit_that_loses_all_its_load_is_tripped(tmp_path):
    (tmp_path / "ring.m").write_text(RING)
    (result,) = acnet.contingency(tmp_path / "ring.m", outage=[1], scheduler="serial").outages
    assert (result.status, result.objective) == ("optimal", pytest.approx(50_000))
    assert result.details["curtailed_kw"] == pytest.approx(10_000)


@pytest.mark.parametrize(
    ("ratings", "words"), [("rate_b", "no branch has a RATE_B"), ("b", "no ratings 'b'")]
)
def test_ratings_that_the_grid_lacks_are_refused(ratings, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.contingency("feeder33", ratings=ratings)
    with pytest.raises(acnet.InputError, match="needs --outage"):
        acnet.reconfigure("feeder33", ratings="normal")


@pytest.mark.parametrize("share", [{"const_z_p_share": 0.6}, {"const_i_p_share": 1.0}])
def test_a_load_that_follows_the_voltage_is_shed_as_far_as_needed(share):
    line = {"r_pu": 0.02, "x_pu": 0.02, "max_s_mva": 1}
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(3)],
        sources=[acnet.Source(bus=0)],
        branches=[acnet.Branch(id=k, from_bus=k, to_bus=(k + 1) % 3, **line) for k in range(3)],
    )
    load, supply = acnet.Load(name="town", bus=1, p_mw=1.3, **share), acnet.ExternalGrid(name="grid", bus=0)
    case = acnet.Case(grid=grid, devices=[supply, load])
    (result,) = acnet.contingency(case, outage=[0], scheduler="serial").outages
    priced = load.replace(shed_price_per_mwh=100)
    opened = grid.replace(branches=grid.branches[1:])
    shed_mw = acnet.solve(acnet.Case(grid=opened, devices=[supply, priced])).objective / 100
    assert result.objective == pytest.approx(1e3 * shed_mw, rel=1e-3)
    for more, holds in ((1e-3, True), (-1e-3, False)):
        rest = acnet.Case(grid=opened, devices=[supply, load.replace(p_mw=1.3 - shed_mw - more)])
        assert acnet.check(rest).verified == holds


def test_a_coupler_stays_unless_it_is_named_and_a_switch_in_a_feeder_is_a_tie():
    net = substation(0, coupled=False)
    end = pp.create_bus(net, 20.0)
    pp.create_line_from_parameters(net, 5, end, 1, 0.3, 0.3, 0, 0.3)
    tie = pp.create_switch(net, end, 7, "b", closed=False)
    free = {b.id for b in acnet.read_case(net).grid.branches if b.kind == "switch" and b.switchable}
    assert free == {f"switch:{tie}"}
    freed = acnet.reconfigure(net, outage=["trafo:0"], candidates=["switch:1"])
    assert (freed.objective, [action.branch for action in freed.actions]) == (0, ["switch:1"])


def test_couplers_that_a_case_marks_as_switchable_stay_closed_on_their_loop():
    case = acnet.read_case(
        substation(0), set={"branches.switch:0.switchable": True, "branches.switch:1.switchable": True}
    )
    result = acnet.reconfigure(case, outage=[1])
    assert not any(str(action.branch).startswith("switch") for action in result.actions)
    assert any("left closed" in note for note in result.notes)


def best_by_enumeration(net, outage):
    """The least unserved kW with the plants as they are set, and the fewest lines to operate for that."""
    net = copy.deepcopy(net)
    for unserved, operations, closed in sorted(switch_states(net, outage)):
        net.switch["closed"] = closed
        if not breaks(net):
            return unserved, operations
    return np.inf, None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_restorations_behind_two_transformers_equal_enumeration_and_can_be_followed(seed):
    net = substation(seed, coupled=seed % 2 == 0, plant_mw=(0, 2, 6, 9)[seed % 4])
    assert not breaks(net)
    for outage in (0, 2):
        result = acnet.reconfigure(net, outage=[outage])
        least, operations = best_by_enumeration(net, outage)
        assert (result.status, result.verified) == ("optimal", True) and acnet.check(net, result).verified
        if result.details["curtailed_kw"]:
            assert result.objective < least
        else:
            assert result.objective == pytest.approx(least, abs=1e-6)
            assert len({action.branch for action in result.actions}) == operations
        assert not any(str(row["branch"]).startswith("switch") for row in result.details["sequence"])
        followed = follow(net, result)
        assert not breaks(followed)
        assert 1e3 * followed.res_load.p_mw.sum() == pytest.approx(result.details["served_kw"])


def weak_tie(plant):
    """After line a fails, the tie can carry the load, but not what the plant exports."""
    ends = {"a": (0, 1), "tie": (0, 1), "b": (1, 2)}
    branches = [
        acnet.Branch(id=name, from_bus=a, to_bus=b, r_pu=1e-4, x_pu=1e-4, switchable=name != "b")
        for name, (a, b) in ends.items()
    ]
    branches[1] = branches[1].replace(closed=False, max_s_mva=1.0)
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(3)], branches=branches, sources=[acnet.Source(bus=0)]
    )
    devices = [acnet.ExternalGrid(name="grid", bus=0), acnet.Load(name="town", bus=1, p_mw=0.5), plant]
    return acnet.Case(grid=grid, devices=devices)


@pytest.mark.parametrize(
    ("plant", "left_mw"),
    [
        (acnet.Wind(name="plant", bus=2, available_mw=3, curtailable=False), 1.5),
        (acnet.Generator(name="plant", bus=2, p_mw=3, min_p_mw=3, max_p_mw=3), 1.5),
        (acnet.Generator(name="plant", bus=2, p_mw=3, min_p_mw=2, max_p_mw=4), 0.0),
    ],
    ids=["wind", "fixed", "must run"],
)
def test_generation_gives_way_to_load_by_no_more_than_it_must(plant, left_mw):
    result = acnet.reconfigure(case := weak_tie(plant), outage=["a"])
    assert (result.status, result.objective) == ("optimal", 0) and acnet.check(case, result).verified
    assert result.tables[plant.kind].p_mw[0] == pytest.approx(left_mw, abs=1e-3)
    assert "curtailed or tripped" in str(result)
    steps = result.details["sequence"]
    assert all(row["within_limits"] for row in steps) and steps[-1]["branch"] == "tie"
    assert [row["value"] for row in steps if row["setting"] == "p_mw"] == [pytest.approx(left_mw, abs=1e-3)]


@pytest.mark.parametrize("fault", ["voltage", "current"])
def test_a_healthy_feeder_that_breaks_a_limit_already_is_left_alone(fault):
    net = substation(0)
    weak = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    line = pp.create_line_from_parameters(net, 3, weak, 40 if fault == "voltage" else 1, 0.5, 0.3, 0, 0.05)
    pp.create_switch(net, 3, line, "l")
    pp.create_load(net, weak, 1.4 if fault == "voltage" else 2.5)
    result, sound = (acnet.reconfigure(grid, outage=[1]) for grid in (net, substation(0)))
    assert (result.objective, result.actions) == (sound.objective, sound.actions) and result.actions
    assert [row["kind"] for row in result.details["broken_before"]] == [fault]
    assert "already broken" in str(result) and acnet.check(net, result).verified


def test_load_on_a_busbar_is_shed_in_part_if_no_switch_can_relieve_its_transformer():
    net = substation(0)
    pp.create_load(net, 2, 30)
    result = acnet.reconfigure(net, outage=["trafo:0"])
    assert result.verified and "shed in part" in str(result)
    followed = follow(net, result)
    assert followed.res_trafo.loading_percent.max() == pytest.approx(100, abs=0.01)


def test_an_outage_with_no_answer_leaves_the_energy_not_supplied_unknown(monkeypatch):
    rates = {"branches.failure_rate_per_year": 0.1, "branches.repair_h": 5}
    calls, quick_plans = itertools.count(), restoration._try_quick_plans

    def fails_once(problem):
        if not next(calls):
            raise RuntimeError("the machine ran out of memory")
        return quick_plans(problem)

    monkeypatch.setattr(restoration, "_try_quick_plans", fails_once)
    study = acnet.contingency("feeder33", outage=[16, 0], set=rates, scheduler="serial")
    assert study.eens_kwh_per_year is None
    assert "no answer for branch 16. The other outages give 1,857.50 kWh" in str(study)
