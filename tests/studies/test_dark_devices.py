"""A device that a restoration leaves dark has no duties, and what it misses is reported."""

import pytest
from model_cases import device

import acnet

STORE = {"max_e_mwh": 0.2, "initial_e_mwh": 0.1, "max_charge_mw": 0.05, "max_discharge_mw": 0.05}
RUNNING = {"committable": True, "initial_on": True, "initial_h": 1, "min_up_h": 4}
HEAT = {"kind": "heat_load", "name": "houses", "heat_mw": 0.15}
PUMP = {"kind": "heat_pump", "max_p_mw": 0.1, "cop": 3}
WATER = {"max_volume_m3": 1000, "initial_volume_m3": 900, "inflow_m3_per_s": 1, "max_spill_m3_per_s": 0.1}
# The device at bus 1, those on no bus, and the kinds of duty that are then missed.
DEVICES = {
    "vehicle": ({"kind": "ev", **STORE, "required_e_mwh": 0.15, "departure_h": 3}, [], {"required_energy"}),
    "leak": (
        {"kind": "battery", **STORE, "loss_per_h": 0.01, "min_e_mwh": 0.1},
        [],
        {"level", "final_level"},
    ),
    "up time": (
        {
            "kind": "generator",
            "min_p_mw": 0.1,
            "max_p_mw": 0.2,
            "initial_mw": 0.2,
            "stop_ramp_mw": 0.1,
            **RUNNING,
        },
        [],
        {"min_up_time"},
    ),
    "ramp": (
        {
            "kind": "generator",
            "min_p_mw": 0.1,
            "max_p_mw": 0.2,
            "initial_mw": 0.2,
            "ramp_down_mw_per_h": 0.01,
        },
        [],
        set(),
    ),
    "heat pump": (PUMP, [HEAT], {"heat_demand"}),
    "small boiler": (PUMP, [HEAT, {"kind": "boiler", "name": "boiler", "max_heat_mw": 0.1}], {"heat_demand"}),
    "large boiler": (PUMP, [HEAT, {"kind": "boiler", "name": "boiler", "max_heat_mw": 0.2}], set()),
    "chp and tank": (
        {"kind": "chp", "heat_to_power": 1.5, "min_p_mw": 0.05, "max_p_mw": 0.2},
        [HEAT, {"kind": "heat_store", "name": "tank", **STORE, "loss_per_h": 0.01}],
        {"heat_demand", "final_level"},
    ),
    "offtake": (
        {"kind": "hydrogen", **STORE, "initial_e_mwh": 0, "min_offtake_mw": 0.01, "max_offtake_mw": 0.02},
        [],
        {"offtake"},
    ),
    "river": ({"kind": "hydro", "curve": [(0.5, 0.05), (2, 0.2)], **WATER}, [], None),
    "link": (
        {"kind": "dc_line", "to_bus": 2, "min_p_mw": 0.01, "max_p_mw": 0.05, "loss_mw": 1e-3},
        [],
        set(),
    ),
}


def ring(name, town_mw=2.0, periods=3):
    """The tie can feed bus 2, but not a town of 2 MW at bus 1 as well."""
    ends = {"a": (0, 1), "b": (1, 2), "tie": (0, 2)}
    lines = [
        acnet.Branch(id=key, from_bus=a, to_bus=b, r_pu=1e-3, x_pu=1e-3, switchable=True)
        for key, (a, b) in ends.items()
    ]
    lines[2] = lines[2].replace(closed=False, max_s_mva=1.3)
    own, others, _ = DEVICES[name]
    devices = [
        acnet.ExternalGrid(name="grid", bus=0),
        acnet.Load(name="town", bus=1, p_mw=town_mw),
        acnet.Load(name="farm", bus=2, p_mw=1.0),
        device(**own, name="own", bus=1),
        *(device(**other) for other in others),
    ]
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(3)], branches=lines, sources=[acnet.Source(bus=0)]
    )
    return acnet.Case(periods=periods, grid=grid, devices=devices)


@pytest.mark.parametrize("outage", [["a"], ["a", "b"]], ids=["left dark", "cut off"])
@pytest.mark.parametrize("name", DEVICES)
def test_a_dark_device_never_makes_a_restoration_infeasible(name, outage):
    result = acnet.reconfigure(case := ring(name), outage=outage)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6000))
    assert result.details["unfed_buses"] == [1] and acnet.check(case, result).verified
    missed, duties = DEVICES[name][2], result.details["unmet_duties"]
    if missed is not None:
        assert {duty["kind"] for duty in duties} == missed
        assert ("for want of supply" in str(result)) == bool(missed)
    if name == "small boiler":
        assert (duties[0]["limit"], duties[0]["value"]) == pytest.approx((0.45, 0.3), abs=1e-5)


@pytest.mark.parametrize("name", ["vehicle", "heat pump"])
def test_no_device_is_left_dark_to_save_an_operation(name):
    case = ring(name, town_mw=0.0)
    lines = [b.replace(closed=b.id != "b") for b in case.grid.branches]
    result = acnet.reconfigure(case.replace(grid=case.grid.replace(branches=lines)), outage=["a"])
    assert ([action.branch for action in result.actions], result.details["unmet_duties"]) == (["b"], [])


def test_a_vehicle_that_is_dark_for_a_while_gets_what_it_can():
    case = ring("vehicle", town_mw=(2.0, 2.0, 0.1))
    vehicle = case.devices[3].replace(required_e_mwh=0.2)
    result = acnet.reconfigure(
        case.replace(devices=[*case.devices[:3], vehicle]), outage=["a"], per_period=True
    )
    assert result.objective == pytest.approx(4000)
    assert [duty["value"] for duty in result.details["unmet_duties"]] == [pytest.approx(0.15, abs=1e-5)]


def test_a_fed_device_keeps_its_duties():
    case = ring("vehicle", town_mw=0.1).replace(switching=acnet.Switching(restoration=True))
    assert [violation.kind for violation in acnet.check(case).violations] == ["required_energy"]


def test_a_load_may_wait_in_the_dark_while_it_has_no_demand():
    """One operation is enough, as bus 1 needs no supply in the period in which it would overload the tie."""
    ends = {"e0": (0, 1), "e1": (0, 2), "e2": (2, 3), "e3": (0, 4), "t1": (1, 2), "t2": (3, 4)}
    lines = [
        acnet.Branch(id=key, from_bus=a, to_bus=b, r_pu=0.01, x_pu=0.01, switchable=True, closed=key < "t")
        for key, (a, b) in ends.items()
    ]
    lines[4] = lines[4].replace(max_s_mva=1.0)
    devices = [acnet.ExternalGrid(name="grid", bus=0), acnet.Load(name="prosumer", bus=1, p_mw=(-2.0, 0.3))]
    devices += [acnet.Load(name=f"load {bus}", bus=bus, p_mw=0.2) for bus in (2, 3, 4)]
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(5)], branches=lines, sources=[acnet.Source(bus=0)]
    )
    result = acnet.reconfigure(
        acnet.Case(periods=2, devices=devices, grid=grid), outage=["e0"], per_period=True
    )
    assert [(action.branch, action.period) for action in result.actions] == [("t1", 2)]
