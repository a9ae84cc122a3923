"""What the result of an outage says is what happens in the grid, against pandapower's power flow."""

from dataclasses import replace

import pandapower as pp
import pytest

import acnet

SERIAL = {"scheduler": "serial"}


def ring_and_spur(closed, spur_ka=0.02):
    """Buses 1 and 2 are on a ring, whose line 2 may be open. At 20 A, line 3 is at 151% whatever is done."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    for k, (a, b) in enumerate([(0, 1), (0, 2), (1, 2), (0, 3)]):
        pp.create_line_from_parameters(net, a, b, 1, 0.4, 0.35, 0, spur_ka if k == 3 else 0.2)
        pp.create_switch(net, a, k, "l", closed=closed or k != 2)
        pp.create_switch(net, b, k, "l")
    pp.create_loads(net, [1, 2, 3], 1, 0.3)
    return net


@pytest.mark.parametrize("meshed", [False, True])
def test_an_overload_that_may_stay_is_shown_against_its_true_rating(meshed):
    (result,) = acnet.contingency(net := ring_and_spur(meshed), outage=[0], **SERIAL).outages
    after, last = ring_and_spur(closed=True), result.details["sequence"][-1]
    after.line.loc[0, "in_service"] = False
    pp.runpp(after, numba=False)
    true = pytest.approx(after.res_line.loading_percent[3], abs=1e-3)
    assert (result.objective, last["max_loading_percent"], last["within_limits"]) == (0, true, False)
    assert "limit of 0.02 kA" in last["violation"] and "on the way" not in str(result)
    assert [row["element"] for row in result.details["broken_before"]] == ["branch 3"]
    assert (checked := acnet.check(net, result)).verified
    assert [one.tables["branch"].loading_percent.max() for one in (result, checked)] == [true, true]


def test_a_mesh_starts_from_a_dispatch_that_mends_what_it_can_and_says_so():
    net = ring_and_spur(closed=True)
    net.line.loc[1, "max_i_ka"] = 0.025
    pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=2, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "sgen"], [10, 50])
    study = acnet.contingency(net, outage=[2], **SERIAL)
    (result,) = study.outages
    assert [row["element"] for row in result.details["broken_before"]] == ["branch 3"]
    (moved,) = study.tables["dispatch_before"].itertuples()
    assert moved.setting == "p_mw" and "from the optimal dispatch" in str(study)
    net.sgen["p_mw"] = moved.value
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent[1] == pytest.approx(100, abs=0.01)


def test_a_source_is_cut_out_before_its_load_is_picked_up():
    net = ring_and_spur(closed=False, spur_ka=0.2)
    pp.create_ext_grid(net, 3)
    net.switch.loc[6, "closed"] = False
    result = acnet.reconfigure(net, outage=["source:3"])
    steps = [(row["action"], row["branch"], row["purpose"]) for row in result.details["sequence"]]
    assert steps == [("open", "source:3", "isolate"), ("close", 3, "pick up")]
    assert "open the breaker of the source at bus 3: isolates" in str(result)


def test_the_outage_of_the_only_source_names_no_candidates():
    result = acnet.reconfigure("feeder33", outage=["source:0"])
    assert result.objective == pytest.approx(3715) and "candidates" not in str(result)


def test_a_switch_with_no_impedance_is_operated_though_a_generator_has_no_limit():
    net = ring_and_spur(closed=False, spur_ka=0.2)
    pp.create_gen(net, 3, 0.5, vm_pu=1.0)
    pp.create_load(net, beyond := pp.create_bus(net, 20), 0.5)
    pp.create_switch(net, 1, beyond, "b")
    result = acnet.reconfigure(net, outage=[0], warm_start=False)
    assert (result.status, result.details["served_kw"]) == ("optimal", pytest.approx(3500))


def test_served_load_is_at_the_nominal_voltage_in_every_step():
    net = ring_and_spur(closed=False, spur_ka=0.2)
    net.load["const_z_p_percent"] = 100.0
    result = acnet.reconfigure(net, outage=[0])
    assert [row["served_kw"] for row in result.details["sequence"]] == pytest.approx([2000, 2000, 3000])
    assert result.details["served_kw"] == pytest.approx(3000)


def test_shedding_interrupts_and_is_not_blamed_for_the_overload_that_it_mends():
    net = ring_and_spur(closed=True, spur_ka=0.2)
    net.line.loc[1, "max_i_ka"] = 0.04
    net.load["p_mw"], net.load["q_mvar"] = [0.5, 0.5, 1], 0.0
    pp.create_loads(net, [1, 1], 0.5)
    (result,) = acnet.contingency(net, outage=[0], **SERIAL).outages
    moves = [row for row in result.details["sequence"] if row["action"] == "set"]
    assert {(row["setting"], row["purpose"]) for row in moves} == {("shed_mw", "interrupt")}
    assert [moves[0]["within_limits"], moves[-1]["within_limits"]] == [False, True]
    assert "on the way" not in str(result)


def test_curtailment_in_a_later_period_is_a_step():
    case = acnet.read_case(ring_and_spur(closed=False, spur_ka=0.2))
    plant = acnet.Pv(name="roof", bus=1, available_mw=[0, 12, 1], curtailable=False)
    result = acnet.reconfigure(case.replace(periods=3, devices=[*case.devices, plant]), outage=[0])
    moves = [(row["period"], row["value"]) for row in result.details["sequence"] if row["action"] == "set"]
    planned = result.tables["pv"].p_mw.tolist()
    assert moves == [(2, pytest.approx(planned[1]))] and planned[1:] == pytest.approx([8, 1], abs=0.1)


def test_a_line_that_is_named_more_often_than_it_has_circuits_gets_a_note():
    net = ring_and_spur(closed=False, spur_ka=0.2)
    net.line.loc[3, "parallel"] = 2
    assert "named 3 times, but has only 2 circuits" in str(acnet.reconfigure(net, outage=[3, 3, 3]))


def test_energy_not_supplied_from_an_unproven_answer_is_an_upper_estimate():
    rates = {"branches.failure_rate_per_year": 0.1, "branches.repair_h": 5}
    study = acnet.contingency(ring_and_spur(closed=False, spur_ka=0.2), outage=[3], set=rates, **SERIAL)
    unproven = replace(study, points=[replace(study.outages[0], status="feasible")])
    assert ["upper estimate" in str(one) for one in (study, unproven)] == [False, True]
