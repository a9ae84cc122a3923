"""Nodal and shadow prices, against pandapower's, against figures on paper, and against small changes."""

import pandapower as pp
import pandapower.networks
import pyomo.environ as pyo
import pytest
from derived_cases import random_network
from meshed_cases import pglib
from model_cases import case_of, column, device, line, load, market, near
from radial_cases import random_study

import acnet


def price(result, table, node, name="price_per_mwh", period=1):
    rows = result.tables[table]
    return rows[(rows[table] == node) & (rows.period == period)][name].item()


def slope(changed, step, **options):
    """Of the optimum, by a step to each side."""
    up, down = (acnet.solve(changed(side * step), gap=1e-8, **options).objective for side in (1, -1))
    return (up - down) / (2 * step)


def with_demand(case, kind, name, period=1, **place):
    """A function of the amount. The case at 0 has a little, so that the amount may be negative."""

    def changed(amount):
        profile = tuple((0.01 + amount) * (t == period) for t in range(1, case.periods + 1))
        fields = ({"p_mw": 0} if kind == "load" else {}) | {name: profile}
        return case.replace(devices=(*case.devices, device(kind, name="probe", **place, **fields)))

    return changed


@pytest.mark.parametrize("name", ["case9", "case30", "case39"])
def test_they_equal_pandapowers(name):
    net = getattr(pandapower.networks, name)()
    result = acnet.solve(net, bound=False)
    pp.runopp(net, numba=False, delta=1e-10, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-10)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-5)
    assert column(result, "bus", "price_per_mwh") == pytest.approx(net.res_bus.lam_p.tolist(), rel=2e-3)
    assert column(result, "bus", "price_per_mvarh") == near(net.res_bus.lam_q.tolist(), 0.01)


def congested(**fields):
    """Power costs 20 at bus 0 and 50 at bus 1, and the line between them carries 1 MW of the 1.5."""
    unit = device("generator", bus=1, max_p_mw=2, min_q_mvar=-1, max_q_mvar=1, cost={"per_mwh": 50})
    branch = line("tie", 0, 1, 0, 0.001, max_s_mva=1)
    return case_of(market(20), load(1.5, bus=1), unit, branches=(branch,), **fields)


@pytest.mark.parametrize("options", [{}, {"solver": "scip"}, {"model": "dc"}, {"model": "soc"}])
@pytest.mark.parametrize("hours", [1, 0.25])
def test_congestion_parts_the_prices_and_the_line_is_worth_the_difference(options, hours):
    result = acnet.solve(congested(period_h=hours), **options)
    assert column(result, "bus", "price_per_mwh") == near([20, 50], 0.01)
    (row,) = result.details["shadow_prices"]
    assert (row["element"], row["limit"], row["period"]) == ("branch tie", "max_s_mva", 1)
    assert row["shadow_price"] == pytest.approx(30 * hours, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("kind", "name", "table", "priced", "step"),
    [
        ("load", "p_mw", "bus", "price_per_mwh", 1e-3),
        ("load", "q_mvar", "bus", "price_per_mvarh", 1e-3),
        ("gas_load", "flow_m3_per_h", "gas_node", "price_per_m3", 1e-2),
    ],
)
def test_a_price_is_what_a_little_more_demand_costs(seed, kind, name, table, priced, step):
    case = random_network(seed).replace(switching=None)
    case = case.replace(devices=tuple(d for d in case.devices if d.kind not in ("shunt", "battery")))
    changed = with_demand(case, kind, name, **{table: 2})
    result = acnet.solve(changed(0), gap=1e-8, bound=False)
    assert price(result, table, 2, priced) == pytest.approx(
        slope(changed, step, bound=False), rel=5e-3, abs=2e-3
    )


@pytest.mark.parametrize(
    "features",
    [
        ("battery", "voltage limits"),
        ("ratings", "flexible loads"),
        ("gas and heat", "charging"),
        ("two sources", "dc line"),
    ],
    ids=" ".join,
)
def test_the_radial_search_gives_the_prices_of_the_general_one(features):
    case = random_study(2, features, "none", periods=3)
    radial, general = acnet.solve(case, gap=1e-7), acnet.solve(case, gap=1e-7, solver="ipopt")
    assert "radial" in radial.stages[-1].solver + radial.stages[-1].model
    for name in ("price_per_mwh", "price_per_mvarh"):
        assert column(radial, "bus", name) == near(column(general, "bus", name), 0.1)


def test_heat_costs_what_its_boiler_burns_until_that_is_full():
    devices = (
        device("boiler", max_heat_mw=1, cost={"per_mwh": 30}),
        device("heat_market", buy_price_per_mwh=70),
    )
    result = acnet.solve(case_of(market(1), device("heat_load", heat_mw=(0.5, 1.5)), *devices))
    assert column(result, "heat_node", "price_per_mwh") == near([30, 70], 0.01)
    (row,) = result.details["shadow_prices"]
    assert (row["limit"], row["period"], row["shadow_price"]) == (
        "max_heat_mw",
        2,
        pytest.approx(40, rel=1e-3),
    )


def test_a_shadow_price_is_what_easing_its_limit_saves():
    case = acnet.read_case(pglib("5_pjm"))
    rows = acnet.solve(case, bound=False).details["shadow_prices"]
    assert {"max_s_mva", "max_vm_pu", "max_p_mw", "max_q_mvar", "min_p_mw"} <= {row["limit"] for row in rows}
    for row in rows:
        kind, _, name = row["element"].partition(" ")

        def eased(members, by, key, row=row, name=name):
            limit, by = row["limit"], by if row["limit"].startswith("max") else -by
            return tuple(
                m.replace(**{limit: getattr(m, limit) + by}) if str(getattr(m, key)) == name.strip("'") else m
                for m in members
            )

        def changed(by, kind=kind):
            if kind == "generator":
                return case.replace(devices=eased(case.devices, by, "name"))
            table = {"bus": "buses", "branch": "branches"}[kind]
            return case.replace(grid=case.grid.replace(**{table: eased(getattr(case.grid, table), by, "id")}))

        saved = -slope(changed, 1e-4 if kind == "bus" else 0.05, bound=False)
        assert row["shadow_price"] == pytest.approx(saved, rel=0.02, abs=2e-3), row


def test_the_integers_are_held():
    """The unit that had to start sets the price, and its start is in no price."""
    unit = device("generator", max_p_mw=2, committable=True, start_cost=500, cost={"per_mwh": 50})
    result = acnet.solve(case_of(market(20, max_buy_mw=1), load((0.5, 1.5)), unit))
    assert column(result, "bus", "price_per_mwh") == near([20, 50], 0.01)


def test_a_study_of_loss_has_none():
    result = acnet.solve(congested(), objective="loss")
    assert "price_per_mwh" not in result.tables["bus"] and "shadow_prices" not in result.details


def test_a_dual_suffix_is_filled():
    model = acnet.build_model(congested())
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.must_run = pyo.Constraint(expr=model.generator_p_mw["generator", 1] >= 0.8)
    result = acnet.solve(model)
    assert model.dual[model.must_run] == pytest.approx(30, rel=1e-3)
    assert column(result, "bus", "price_per_mwh") == near([20, 20], 0.01)


def test_validate_compares_them():
    models = {r.model: r for r in acnet.validate(congested(), models=["dc", "copperplate"]).models}
    assert models["dc"].details["errors"]["price"]["max"] < 0.01
    error = models["copperplate"].details["errors"]["price"]
    assert (error["max"], error["element"]) == (pytest.approx(30, abs=0.01), "bus 1")


def test_they_are_stored_drawn_and_no_obstacle_to_a_check(tmp_path):
    case = random_study(0, ("gas and heat", "ratings"), "none")
    result = acnet.solve(case, out=tmp_path)
    again = acnet.read_result(tmp_path)
    for table in ("bus", "gas_node", "heat_node", "shadow_prices"):
        assert again.tables[table].equals(result.tables[table]) and (tmp_path / f"{table}.csv").exists()
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        words in page for words in ("Price of power", "Price of gas", "Price of heat", "Binding limits")
    )
    assert acnet.check(case, tmp_path).verified
    (tmp_path / "result.json").unlink()
    assert acnet.check(case, tmp_path).verified
