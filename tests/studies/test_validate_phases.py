"""Three-phase LinDistFlow and the balanced equivalent, against the textbook and the exact physics."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import acnet
from acnet.case.devices import ExternalGrid, Load, Market, Pv
from acnet.multiphase.equivalent import Equivalent
from acnet.verify import check
from tests.support.opendss_feeders import ADDITIONS, master
from tests.support.unbalanced_cases import KV, feeder

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))


def claimed(result):
    rows = (row for row in result.details["compared"] if row["quantity"] == "voltage")
    return {row["element"]: row["claimed"][0] for row in rows}


def test_lindistflow_is_the_textbooks_on_a_radial_feeder():
    """w' = w − 2 Re(conj(Z) ∘ γ) S along a line, and w' = ratio² w at a regulator (Gan and Low)."""
    case, ratios = feeder(3, 9), {"reg1": 1.05, "reg2": 0.975, "reg3": 1.0}
    loads = [
        Load(name=d.name, bus=d.bus, phases=d.phases, p_mw=d.p_mw, q_mvar=d.q_mvar) for d in case.of(Load)
    ]
    loads = [load for load in loads if len(load.phases) == 1]
    branches = [
        b.replace(ratio=ratios[b.id])
        if b.id in ratios
        else b.replace(conductors=b.conductors.replace(b_siemens=()))
        for b in case.grid.branches
    ]
    grid = case.grid.replace(branches=branches, sources=[acnet.Source(bus=0, vm_pu=1.02)])
    (result,) = acnet.validate(
        case.replace(grid=grid, devices=(case.devices[0], *loads)), models="lindistflow"
    ).models
    beyond = np.zeros((9, 3), dtype=complex)
    for load in loads:
        beyond[load.bus, load.phases[0] - 1] += complex(load.p_mw, load.q_mvar) / (KV**2 / 3)
    for line in reversed(branches[3:]):
        beyond[line.from_bus] += beyond[line.to_bus]
    w, loss = {1: np.square(list(ratios.values())) * (1.02**2 - 2 * ((0.002 - 0.01j) * beyond[1]).real)}, 0.0
    for line in branches[3:]:
        z, own = np.zeros((3, 3), dtype=complex), np.array(line.conductors.from_nodes) - 1
        z[np.ix_(own, own)] = line.conductors.impedance
        current = np.conj(beyond[line.to_bus] / ROTATION)
        w[line.to_bus] = w[line.from_bus] - 2 * (z @ current / ROTATION).real
        loss += np.vdot(current, z @ current).real
    said = claimed(result)
    for bus in case.grid.buses[1:]:
        for k in bus.phases:
            assert said[f"bus {bus.id} phase {'abc'[k - 1]}"] == pytest.approx(
                math.sqrt(w[bus.id][k - 1]), abs=1e-6
            )
    loss += 0.002 * np.sum(np.abs(beyond[1]) ** 2)
    assert result.objective == pytest.approx(1e3 * loss * KV**2 / 3, rel=1e-6)


@pytest.mark.parametrize(
    "addition",
    [
        "split phase",
        "open wye-open delta",
        *(
            pytest.param(name, marks=pytest.mark.thorough)
            for name in (
                "delta-wye",
                "wye-delta",
                "delta-delta",
                "three windings",
                "four wires",
                "load model 4",
            )
        ),
    ],
)
def test_the_error_of_lindistflow_is_of_second_order_on_any_connection(addition, tmp_path):
    pytest.importorskip("dss")
    case = acnet.read_case(master(tmp_path, ADDITIONS[addition]))
    source = case.grid.sources[0].replace(vm_pu=1.0)
    devices = [
        case.of(ExternalGrid)[0],
        *(d.replace(band_pu=None, impedance_below_pu=0) for d in case.of(Load)),
    ]
    case = case.replace(grid=case.grid.replace(sources=[source]), devices=devices)
    full, half = (
        acnet.validate(case.scaled("load", share), models="lindistflow", bound=False)
        .models[0]
        .details["errors"]["voltage"]
        for share in (1.0, 0.5)
    )
    assert full["max"] < 0.01 and full["max"] / half["max"] > 3


def test_lindistflow_around_the_exact_answer_reproduces_it():
    case = feeder(1, 8, inverters=3, band=(0.8, 1.2))
    validation = acnet.validate(case, models="lindistflow", around="solved")
    (result,) = validation.models
    assert result.objective == pytest.approx(validation.exact.objective, rel=1e-3)
    assert result.details["errors"]["voltage"]["max"] < 1e-4


def test_lindistflow_chooses_the_taps_and_banks_that_are_its_own_best():
    case = feeder(2, 6, taps=(-2, 0, 2), banks=1, band=None)
    branches = [case.grid.branches[0], *(b.replace(taps=()) for b in case.grid.branches[1:])]
    case = case.replace(grid=case.grid.replace(branches=branches))
    best, fixed = acnet.solve(case, model="lindistflow"), {}
    for position, step in itertools.product((-2, 0, 2), range(3)):
        tapped = branches[0].replace(taps=(), ratio=1 + 0.0125 * position)
        bank = case.devices[-1].replace(step=step, controllable=False)
        own = case.replace(
            grid=case.grid.replace(branches=[tapped, *branches[1:]]), devices=(*case.devices[:-1], bank)
        )
        fixed[position, step] = acnet.solve(own, model="lindistflow").objective
    chosen = best.tables["branch"]["tap_position"].iloc[0], best.tables["shunt"]["step"].iloc[0]
    assert fixed[chosen] == min(fixed.values()) == pytest.approx(best.objective, rel=0.01)


def exporting(**limits):
    """A large plant on phase a, whose power is worth more the more of it the grid takes."""
    case = feeder(0, 5, band=None)
    market = Market(
        name="market", bus=0, buy_price_per_mwh=50.0, max_sell_mw=99.0, min_q_mvar=-9, max_q_mvar=9
    )
    buses = [bus.replace(**limits.get("bus", {})) for bus in case.grid.buses]
    branches = [branch.replace(**limits.get("branch", {})) for branch in case.grid.branches]
    devices = (market, *case.of(Load), Pv(name="pv", bus=3, phases=(1,), available_mw=2.0))
    return case.replace(grid=case.grid.replace(buses=buses, branches=branches), devices=devices)


@pytest.mark.parametrize(
    ("kind", "limits"),
    [
        ("voltage", {"bus": {"max_vm_pu": 1.04}}),
        ("unbalance", {"bus": {"max_unbalance_percent": 1.5}}),
        ("current", {"branch": {"max_i_to_pu": 1.5}}),
    ],
)
def test_lindistflow_sees_the_limit_of_one_phase_that_the_balanced_equivalent_breaks(kind, limits):
    validation = acnet.validate(exporting(**limits), models="lindistflow,balanced", bound=False)
    linear, balanced = validation.models
    exact, *others = (result.tables["pv"]["p_mw"].iloc[0] for result in (validation.exact, linear, balanced))
    assert exact < 1.9 and others[0] == pytest.approx(exact, rel=0.15) and others[1] > 1.2 * exact
    assert kind in [row["kind"] for row in balanced.details["broken_limits"]]


BALANCED = """
New Transformer.t buses=[b x] conns=[{}] kvs=[12.47 .48] kvas=[500 500] xhl=4 taps=[1 1.025] %imag=1
New Load.x bus1=x conn=delta kv=.46 kw=300 pf=.9 model=5
New Capacitor.x bus1=x conn=delta kv=.5 kvar=60
New Vsource.two bus1=x basekv=.48 pu=1.02 angle={} z1=[.01 .05] z0=[.01 .05]
Load.a1.enabled=no
Edit Line.sa r1=.2 x1=.4 r0=.5 x0=1.2 c1=10 c0=5 units=km
Edit Line.ab r1=.2 x1=.4 r0=.5 x0=1.2 c1=10 c0=5 units=km
"""


@pytest.mark.parametrize(("connection", "angle"), [("delta wye", -21), ("wye wye", 9)])
def test_the_equivalent_of_a_balanced_feeder_is_exact(connection, angle, tmp_path):
    pytest.importorskip("dss")
    case = acnet.read_case(master(tmp_path, BALANCED.format(connection, angle)))
    real, same = check(case, {}), check(Equivalent(case).case, {})
    assert same.loss_mw == pytest.approx(real.loss_mw, rel=2e-3)
    for bus in (bus.id for bus in case.grid.buses if bus.limited):
        assert same.state["bus"][bus]["vm_pu"] == pytest.approx(real.state["bus"][bus]["vm_pu"], abs=2e-5)


def test_the_equivalent_moves_the_regulators_of_a_bank_together():
    result = acnet.solve(feeder(2, 6, taps=(-2, 0, 2), band=None), model="balanced", gap=0.01)
    assert result.tables["branch"]["tap_position"].iloc[:3].nunique() == 1 and result.bound is None


def test_a_validation_gives_the_errors_by_phase(tmp_path):
    validation = acnet.validate(feeder(0, 6, band=(0.8, 1.2)), out=tmp_path)
    assert [result.model for result in validation.models] == ["sdp", "lindistflow", "balanced"]
    real = validation.exact.tables["node"].set_index("node")["service_vm_pu"]
    for result in validation.models:
        rows = result.details["phase_errors"]
        assert [row["phase"] for row in rows] == ["a", "b", "c"]
        assert max(row["max"] for row in rows) == result.details["errors"]["voltage"]["max"]
        assert rows[1]["lowest_real"] == pytest.approx(real[real.index.str.endswith(".2")].min())
    assert "on phase b" in str(validation) and (tmp_path / "phase_errors.csv").exists()
    assert "Voltage errors by phase" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_users_limit_on_a_voltage_holds_in_lindistflow():
    model = acnet.build_model(exporting())
    model.mine = pyo.Constraint(expr=model.w[3, 1, 1] <= 1.03**2)
    result = acnet.solve(model, model="lindistflow")
    assert result.tables["node"].set_index("node")["service_vm_pu"]["3.1"] == pytest.approx(1.03, abs=0.005)


def test_lindistflow_refuses_a_wye_whose_neutral_floats():
    case = feeder(0, 4)
    buses = [bus.replace(nodes=(1, 2, 3, 4)) if bus.id == 3 else bus for bus in case.grid.buses]
    star = [Load(name=f"star {k}", bus=3, phases=(k,), neutral=4, p_mw=0.1 * k) for k in (1, 2, 3)]
    case = case.replace(
        grid=case.grid.replace(buses=buses), devices=(ExternalGrid(name="supply", bus=0), *star)
    )
    with pytest.raises(acnet.InputError, match=r"star .*neutral floats"):
        acnet.solve(case, model="lindistflow")


def buying(case):
    market = Market(name="market", bus=0, buy_price_per_mwh=50.0, min_q_mvar=-9, max_q_mvar=9)
    return case.replace(devices=(market, *case.devices[1:]))


def test_the_relaxation_prices_the_source_at_what_the_market_asks():
    result = acnet.solve(buying(feeder(1, 4, inverters=1, band=None)), model="sdp")
    assert result.tables["bus"].price_per_mwh[0] == pytest.approx(50, rel=1e-3)


def test_a_plan_from_the_search_over_switches_is_priced():
    case = buying(feeder(1, 6, ties=1, band=None)).replace(switching=acnet.Switching())
    prices = acnet.validate(case, models="balanced", bound=False).exact.tables["bus"].price_per_mwh
    assert prices.between(49.9, 52).all()


def test_the_relaxation_is_not_tight_by_the_power_that_it_fails_to_buy():
    validation = acnet.validate(buying(feeder(1, 5, inverters=2)), models="sdp", bound=False)
    (result,) = validation.models
    invented = sum(row["slack"] for row in result.details["slacks"] if row["relation"] == "active supply")
    claimed_kw, real_kw = (1e3 * cost / 50 for cost in (result.objective, result.details["real_objective"]))
    assert invented == pytest.approx(claimed_kw - real_kw, abs=0.005)
    assert invented < 0 and "Not tight: 1 active supply equation" in str(validation)
