import json
import math

import pytest
from derived_cases import one_pipe, three_buses, two_buses
from model_cases import case_of, device, gas_network, line, load, market

import acnet
from acnet.case.case import Case
from acnet.case.devices import Generator, Market
from acnet.case.gas import Compressor
from acnet.case.grid import Tap
from acnet.cli import main
from acnet.formulations.registry import MODELS
from acnet.io.stored import read_result


@pytest.fixture(scope="module")
def feeder():
    return acnet.validate(three_buses())


@pytest.fixture
def own_models():
    known = set(MODELS)
    yield
    for name in set(MODELS) - known:
        del MODELS[name]


def row(validation, name):
    return next(result for result in validation.models if result.model == name)


@pytest.mark.parametrize(
    ("name", "voltages"),
    [
        # With no losses, r p + x q is 0.04625 on the first branch and 0.045 on the second.
        ("lindistflow", (math.sqrt(1 - 0.0925), math.sqrt(1 - 0.0925 - 0.09))),
        ("taylor", (1 - 0.04625, 1 - 0.04625 - 0.045)),
    ],
)
def test_errors_on_three_buses_are_those_worked_out_on_paper(feeder, name, voltages):
    result, (near, far) = row(feeder, name), (voltages[0] - 0.95, voltages[1] - 0.9)
    expected = {
        "voltage": (far, math.sqrt((near**2 + far**2) / 3), "bus 2"),
        "flow": (0.06, math.sqrt((0.06**2 + 0.02**2) / 2), "branch 1"),
        "loss": (40, math.sqrt((40**2 + 20**2) / 2), "branch 1"),
    }
    for quantity, figures in expected.items():
        error = result.details["errors"][quantity]
        assert (error["max"], error["rms"], error["element"]) == pytest.approx(figures)
    assert (result.objective, result.details["real_objective"]) == pytest.approx((74, 80))
    assert result.details["objective_error_share"] == pytest.approx(-0.075)
    assert (result.details["is_bound"], result.details["regret"]) == (False, 0)


def test_a_model_has_errors_only_where_it_has_values(feeder):
    known = {r.model: [q for q, error in r.details["errors"].items() if error] for r in feeder.models}
    assert known["dc"] == ["flow", "loss", "price"] and known["copperplate"] == ["price"]


def test_a_tight_relaxation_has_no_slack(feeder):
    assert row(feeder, "soc").details["slacks"] == [] and row(feeder, "soc").bound == pytest.approx(80)


def test_a_negative_price_shows_where_the_cone_invents_loss():
    market = Market(name="grid", bus=0, buy_price_per_mwh=-10, max_buy_mw=1, min_q_mvar=-9, max_q_mvar=9)
    outcome = acnet.validate(two_buses(0.5, market, r_pu=0.05, x_pu=0.05), models="soc")
    cone = outcome.models[0]
    assert [(s["relation"], s["element"]) for s in cone.details["slacks"]] == [("current", "branch 1")]
    assert cone.details["claimed_loss_kw"] == pytest.approx(500, rel=1e-4)
    assert cone.loss_kw == pytest.approx(outcome.exact.loss_kw)


def test_regret_is_the_price_of_a_wrong_commitment():
    """The import limit covers the load but not the loss, so the cheap unit is not enough."""
    base = three_buses()
    market = base.devices[0].replace(max_buy_mw=0.75)
    unit = Generator(
        name="unit", bus=0, committable=True, max_p_mw=1, cost={"per_h": 5, "per_mwh": 120}, initial_on=False
    )
    peaker = Generator(name="peaker", bus=0, max_p_mw=1, cost={"per_mwh": 1000})
    outcome = acnet.validate(base.replace(devices=(market, unit, peaker, *base.devices[1:])), models="dc")
    details = outcome.models[0].details
    assert outcome.exact.objective == pytest.approx(75 + 5 + 0.05 * 120)
    assert details["regret"] == pytest.approx(0.05 * 1000 - 5 - 0.05 * 120)
    assert details["different_decisions"] == [
        {"element": "generator unit", "decision": "on", "period": 1, "value": 0, "exact": 1}
    ]


def test_a_broken_limit_is_given_with_its_size():
    outcome = acnet.validate(three_buses(min_vm_pu=0.902), models=["taylor", "soc"])
    (broken,) = outcome.models[0].details["broken_limits"]
    assert (broken["kind"], broken["element"], broken["excess"]) == ("voltage", "bus 2", pytest.approx(0.002))
    assert outcome.exact.status == outcome.models[1].status == outcome.models[0].details["redispatch"]
    assert "Bus 2 needs a voltage of 0.9 pu" in str(outcome)


def test_a_load_that_only_the_dc_model_can_serve_has_no_ac_solution():
    """A reactance of 0.5 carries at most 1 / (2 × 0.5) = 1."""
    outcome = acnet.validate(two_buses(1.2), models="dc")
    assert (outcome.models[0].status, outcome.models[0].verified) == ("optimal", False)
    assert outcome.models[0].details["real_objective"] is None
    assert "No AC solution was found for the plan" in str(outcome)


def test_a_users_model_gets_the_same_report(own_models):
    acnet.register_model("steep", weymouth=lambda w: 300 * w.flow == w.k**2 * (w.squared_from - w.squared_to))
    error = acnet.validate(one_pipe(200), models="steep").models[0].details["errors"]["pressure"]
    assert (error["claimed"], error["real"]) == pytest.approx((math.sqrt(1900), math.sqrt(2100)))
    assert error["element"] == "gas node town"


def test_a_users_model_is_no_bound_whatever_its_base(own_models):
    acnet.register_model("lossy", base="soc", branch_current=lambda f: [f.current == 1.5 * f.p])
    result = acnet.solve(three_buses(min_vm_pu=0.5), model="lossy")
    assert result.objective > 80 and result.bound is None


def test_a_model_that_fails_is_a_row(own_models):
    acnet.register_model("typo", branch_current=lambda f: f.amps == 0)
    acnet.register_model("curved", branch_current=lambda f: f.current == f.p**2)
    outcome = acnet.validate(three_buses(), models="typo, curved dc")
    assert [result.status for result in outcome.models] == ["unknown", "unknown", "optimal"]
    assert "amps" in str(outcome) and "neither linear nor a cone" in str(outcome)


@pytest.mark.parametrize(
    "arguments",
    [{"name": "dc"}, {"name": "x", "base": "exact"}, {"name": "x", "ohm": print}, {"name": "a b"}],
)
def test_a_bad_registration_is_refused(arguments):
    with pytest.raises(acnet.InputError):
        acnet.register_model(**arguments)


def test_a_validation_is_stored_with_its_tables(feeder, tmp_path):
    feeder.save(tmp_path)
    assert str(read_result(tmp_path)) == str(feeder)
    table = feeder.tables["compared"].query(
        "model == 'taylor' and element == 'bus 2' and quantity == 'voltage'"
    )
    assert table[["period", "claimed", "real"]].to_numpy().tolist() == [[1, 0.90875, 0.9]]


def test_the_command_prints_the_models_that_are_asked_for(capsys):
    assert main(["validate", "feeder33", "--models", "taylor,dc", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [model["model"] for model in printed["models"]] == ["taylor", "dc"]
    assert printed["models"][0]["real_objective"] == pytest.approx(202.677, abs=1e-3)
    assert main(["validate", "feeder33", "--models", "ac"]) == 2


def test_a_compressor_that_the_dc_model_leaves_open_is_named_with_its_assumed_ratio():
    """At a ratio of 1, 400 m³/h leave sqrt(50² - 40²) = 30 bar. A ratio of 1.2 would keep the limit."""
    stations = (Compressor(id="C", from_node=1, to_node=2, max_ratio=1.4),)
    gas = gas_network({1: (50, 50), 2: (30, 70), 3: (40, 70)}, [(2, 3, 10)], compressors=stations)
    devices = (
        device("gas_supply", gas_node=1, price_per_m3=1),
        device("gas_load", gas_node=3, flow_m3_per_h=400),
    )
    outcome = acnet.validate(Case(gas=gas, devices=devices), models=["dc", "soc"])
    blind, seeing = outcome.models
    assert outcome.exact.verified and blind.violations[0].value == pytest.approx(30)
    assert blind.details["assumed"] == [
        {"element": "compressor C", "quantity": "pressure ratio", "min": 1, "max": 1, "unit": ""}
    ]
    assert "leaves open: pressure ratio 1 at compressor C." in str(outcome) and not seeing.details["assumed"]
    assert "Holds once the quantities that it leaves open are set: dc." in outcome._repr_html_()


def test_taps_banks_and_reactive_power_are_assumed_as_they_stand_and_bring_no_regret():
    """The voltage holds only with the tap at -1, which the dc model has no reason to choose."""
    taps = tuple(Tap(position=k, x_pu=0.1, ratio=1 + 0.05 * k) for k in (-1, 0, 1))
    branch = line("T", 0, 1, 0.0, 0.1, tap_position=0, taps=taps)
    bank = device("shunt", bus=1, q_mvar=-0.01, step=0, controllable=True)
    plant = device("pv", bus=1, rated_mw=0.1, available_mw=0.1, min_q_mvar=-0.01, max_q_mvar=0.01)
    source = market(10, min_q_mvar=-9, max_q_mvar=9)
    case = case_of(source, load(1, bus=1, q_mvar=0.5), bank, plant, branches=(branch,), band=(0.97, 1.1))
    result = acnet.validate(case, models="dc").models[0]
    assert [(row["element"], row["quantity"], row["max"]) for row in result.details["assumed"]] == [
        ("branch T", "tap position", 0),
        ("shunt shunt", "step", 0),
        ("pv pv", "reactive power", 0),
    ]
    assert (result.details["regret"], result.details["different_decisions"]) == (0, [])
    assert "tap position 0 at branch T" in acnet.solve(case, model="dc").notes[-1]
