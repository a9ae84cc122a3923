"""After an outage, load comes before the duties of a fed device. The values are worked out on paper."""

import pytest
from model_cases import device

import acnet

VEHICLE = {"kind": "ev", "max_e_mwh": 1, "initial_e_mwh": 0, "required_e_mwh": 0.2, "max_charge_mw": 0.3}
VEHICLE |= {"departure_h": 1}
STORE = {"max_e_mwh": 2, "max_charge_mw": 1, "max_discharge_mw": 1}
FORMER = {"kind": "battery", **STORE, "grid_forming": True, "min_q_mvar": -1, "max_q_mvar": 1}
UNIT = {"kind": "generator", "min_p_mw": 1.5, "max_p_mw": 2, "p_mw": 1.5, "committable": True}
# The device, the heat that is asked of it, and the duty's kind with what is owed and what is done.
DUTIES = {
    "vehicle": (VEHICLE, 0, ("required_energy", 0.2, 0.1)),
    "heat pump": ({"kind": "heat_pump", "max_p_mw": 0.5, "cop": 3}, 0.6, ("heat_demand", 0.6, 0.3)),
    "heat pump that must run": (
        {"kind": "heat_pump", "min_p_mw": 0.15, "max_p_mw": 0.5, "cop": 3},
        0.6,
        ("heat_demand", 0.6, 0),
    ),
    "chp": (
        {"kind": "chp", "heat_to_power": 1, "min_p_mw": 1.4, "max_p_mw": 2},
        1.5,
        ("heat_demand", 1.5, 0),
    ),
    "hydrogen": (
        {"kind": "hydrogen", **STORE, "initial_e_mwh": 0, "min_offtake_mw": 0.2, "max_offtake_mw": 0.2}
        | {"charge_efficiency": 0.5},
        0,
        ("offtake", 0.2, 0.05),
    ),
    "up time": (UNIT | {"initial_on": True, "initial_h": 1, "min_up_h": 4}, 0, ("min_up_time", 4, 1)),
}


def homes(own, *ties_mva, heat_mw=0, closed=False):
    """Homes of 0.5 MW and a device are at the end of the line "out". Ties of these ratings lead there too."""
    line = acnet.Branch(id="out", from_bus=0, to_bus=1, r_pu=1e-5, x_pu=1e-5, switchable=True)
    ties = [line.replace(id=f"tie {mva}", closed=closed, max_s_mva=mva) for mva in ties_mva]
    devices = [
        acnet.ExternalGrid(name="grid", bus=0),
        acnet.Load(name="homes", bus=1, p_mw=0.5),
        device(**own, name="own", bus=1),
        *[acnet.HeatLoad(name="heat", heat_mw=heat_mw)] * bool(heat_mw),
    ]
    buses = [acnet.Bus(id=0), acnet.Bus(id=1)]
    grid = acnet.Grid(buses=buses, branches=[line, *ties], sources=[acnet.Source(bus=0)])
    return acnet.Case(grid=grid, devices=devices)


def missed(result):
    duties = result.details["unmet_duties"]
    return [(d["kind"], pytest.approx(d["limit"]), pytest.approx(d["value"], abs=1e-3)) for d in duties]


@pytest.mark.parametrize("name", DUTIES)
def test_a_fed_device_misses_as_little_as_serves_the_load(name):
    own, heat_mw, duty = DUTIES[name]
    result = acnet.reconfigure(case := homes(own, 0.6, heat_mw=heat_mw), outage=["out"])
    assert (result.status, result.objective, missed(result)) == ("optimal", 0, [duty])
    assert (checked := acnet.check(case, result)).verified and missed(checked) == [duty]


@pytest.mark.parametrize("ties", [(0.55, 0.65, 0.6), (0.55, 0.8, 0.6)])
def test_the_tie_is_chosen_that_lets_a_device_do_most(ties):
    result = acnet.reconfigure(homes(VEHICLE, *ties), outage=["out"])
    assert [action.branch for action in result.actions] == [f"tie {max(ties)}"]
    assert missed(result) == [("required_energy", 0.2, 0.15)] * (max(ties) < 0.7)


@pytest.mark.parametrize(("held_mwh", "unserved_kw"), [(2, 0), (0.4, 500)])
def test_a_battery_feeds_an_island_with_what_it_holds_and_no_more(held_mwh, unserved_kw):
    own = FORMER | {"initial_e_mwh": held_mwh, "discharge_efficiency": 1}
    result = acnet.reconfigure(homes(own), outage=["out"])
    assert (result.status, result.objective) == ("optimal", pytest.approx(unserved_kw))
    assert missed(result) == [("final_level", 2, 1.5)] * (not unserved_kw)


def test_a_plant_is_curtailed_before_a_duty_is_missed():
    case = homes({"kind": "battery", **STORE, "initial_e_mwh": 1, "final": "initial"}, 0.6)
    plant = acnet.Pv(name="roof", bus=1, available_mw=1.5, curtailable=False)
    result = acnet.reconfigure(case.replace(devices=[*case.devices, plant]), outage=["out"])
    assert (result.objective, missed(result)) == (0, [])
    assert result.details["curtailed_kw"] == pytest.approx(400, abs=1)


def test_a_redispatch_in_a_mesh_sheds_no_load_for_a_duty():
    case = homes(VEHICLE, 0.6, closed=True)
    (result,) = acnet.contingency(case, outage=["out"], scheduler="serial").outages
    assert (result.objective, result.details["mended"]) == (0, True)
    assert missed(result) == [("required_energy", 0.2, 0.1)]
