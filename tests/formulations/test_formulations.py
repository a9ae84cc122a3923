import csv
import math
from functools import cache

import numpy as np
import pytest
from derived_cases import one_pipe, random_network, three_buses, two_buses

import acnet
from acnet.case.devices import Generator
from acnet.formulations.derive import derive
from acnet.formulations.polyhedral import touching
from acnet.formulations.registry import MODELS
from acnet.io.load import load
from acnet.model.build import Model
from acnet.objectives import OBJECTIVES

LINEAR = ("polyhedral", "lindistflow", "taylor", "dc", "copperplate", "lpac", "piecewise", "shams")


def model_of(case):
    model = Model([case])
    model.minimize(OBJECTIVES["cost"].expression(model.scenarios[0].system))
    return model


@pytest.mark.parametrize("name", ["hydrogen6", "microgrid10"])
@pytest.mark.slow
def test_linear_models_are_linear(name):
    model = model_of(load(name).case)
    assert all(derive(model, MODELS[linear]).compiled.program.linear for linear in LINEAR)


def test_a_formulation_leaves_nothing_behind():
    model = model_of(random_network(2))
    before = derive(model, MODELS["exact"]).compiled.program
    for name in LINEAR:
        derive(model, MODELS[name])
        after = derive(model, MODELS["exact"]).compiled.program
        assert np.array_equal(before.lower, after.lower) and np.array_equal(before.upper, after.upper)
        assert (before.rows.matrix != after.rows.matrix).nnz == 0


@pytest.mark.parametrize("accuracy", [0.5, 0.01, 1e-4])
def test_tangents_keep_their_accuracy(accuracy):
    x, points = np.linspace(-2, 7, 5001), np.array(touching(-2, 7, 0.7, accuracy))[:, None]
    error = x**2 - (2 * points * x - points**2).max(axis=0)
    assert error.min() > -1e-12 and (error <= accuracy * (x**2 + 0.7**2)).all()


@pytest.mark.parametrize("seed", range(6))
def test_polyhedral_is_below_soc_is_below_exact(seed):
    case = random_network(seed)
    planes, cones = (acnet.solve(case, model=name, gap=1e-7) for name in ("polyhedral", "soc"))
    exact = acnet.solve(case, bound=False)
    assert exact.verified and planes.status == "optimal"
    assert planes.objective <= cones.objective * (1 + 1e-6) <= exact.objective * (1 + 2e-6)
    assert planes.objective > 0.98 * cones.objective


def test_finer_planes_come_closer_to_the_cone():
    for accuracy in (0.1, 0.01, 1e-4):
        result = acnet.solve(three_buses(), model="polyhedral", objective="loss", accuracy=accuracy)
        assert 60 * (1 - 1.5 * accuracy) <= result.bound <= 60


@pytest.mark.parametrize("limits", [(-1.0, 2.0), (0.1, 1.0), (None, None)])
def test_a_quadratic_cost_is_followed_closely_from_below(limits):
    loads = tuple(np.linspace(0.11, 0.97, 12).tolist())
    unit = Generator(name="unit", bus=0, min_p_mw=limits[0], max_p_mw=limits[1], cost={"per_mw2h": 1})
    error = sum(load**2 for load in loads) - acnet.solve(two_buses(loads, unit), model="dc").objective
    assert -1e-9 <= error <= 12 * (2e-4 if limits[0] is None else 1e-6 * (limits[1] - limits[0]) ** 2)


@pytest.mark.parametrize("name", LINEAR[1:])
def test_an_approximation_has_no_bound(name):
    result = acnet.solve(random_network(5), model=name)
    assert (result.status, result.bound, result.gap) == ("optimal", None, None)
    assert all(stage.bound is None for stage in result.stages if stage.model == name)


@pytest.mark.parametrize("name", ["lindistflow", "taylor"])
def test_a_model_is_exact_where_it_is_linearized(name):
    for case, cost in ((three_buses(), 80), (one_pipe(200), 200)):
        row = acnet.validate(case, models=name, around="solved").models[0]
        assert row.objective == pytest.approx(cost)
        errors = row.details["errors"] | (
            {"price": None} if name == "lindistflow" else {}
        )  # its loss is held
        assert max(error["max"] for error in errors.values() if error) < 1e-4


@pytest.mark.slow
def test_taylor_at_the_optimum_of_a_mesh_has_that_optimum():
    exact = acnet.solve("pandapower:case9")
    assert acnet.solve("pandapower:case9", model="taylor", around="solved").objective == pytest.approx(
        exact.objective, rel=1e-5
    )


@pytest.mark.slow
def test_dc_agrees_with_pandapower():
    import pandapower as pp
    from pandapower.networks import case9

    net = case9()
    net.line.loc[3, "max_loading_percent"] = 20.0
    row = acnet.validate(net, models="dc").models[0]
    free = acnet.solve(net, model="copperplate")
    pp.rundcopp(net)
    assert row.objective == pytest.approx(net.res_cost, rel=1e-5) and free.objective < net.res_cost - 10
    flows = [pair["claimed"][0] for pair in row.details["compared"] if pair["quantity"] == "flow"]
    assert flows == pytest.approx(net.res_line.p_from_mw.tolist(), abs=0.5)


def test_lindistflow_switches_for_its_estimate_of_the_loss():
    case = random_network(2)
    linear, exact = acnet.reconfigure(case, model="lindistflow"), acnet.reconfigure(case, bound=False)
    assert linear.objective == pytest.approx(exact.objective, rel=0.1)


def test_the_chord_of_a_pipe_meets_it_at_a_known_flow():
    pressures = acnet.validate(one_pipe(200), models="lindistflow").models[0].details["compared"]
    assert pressures[1]["claimed"] == pytest.approx([math.sqrt(50**2 - 20**2)])


@cache
def hydrogen6(heat):
    result = acnet.solve("hydrogen6", model="dc", without="hydrogen", gap=1e-6, scale={"heat": heat})
    return result, result._solutions[0].state


def test_hydrogen6_costs_what_the_paper_says():
    assert hydrogen6(1.0)[0].objective == pytest.approx(95_667.33, abs=1)


def test_hydrogen6_with_more_heat_runs_as_the_paper_says():
    result, state = hydrogen6(1.1)
    units = sum(money for (kind, _, _), money in result._solutions[0].costs.items() if kind == "generator")
    wind = next(device for device in result._case.devices if device.kind == "wind")
    assert units == pytest.approx(12_447.45, abs=1)
    assert sum(wind.available(24) - state["wind"]["wind"]["p_mw"]) == pytest.approx(249.207, abs=0.1)


def test_hydrogen6_has_the_published_dispatch(shared):
    with (shared / "papers/hydrogen6/published_dispatch.csv").open() as file:
        rows = list(csv.DictReader(file))
    errors = []
    for suffix, factor in (("", 1.0), ("_heat110", 1.1)):
        state = hydrogen6(factor)[1]
        ours = [state["chp"]["CHP"]["p_mw"], *(state["generator"][name]["p_mw"] for name in ("G1", "G2"))]
        theirs = [[float(row[f"{name}_mw{suffix}"]) for row in rows] for name in ("chp", "g1", "g2")]
        errors += np.abs(np.subtract(ours, theirs)).max(axis=0).tolist()
    assert sorted(errors)[-2] < 0.05 and max(errors) < 0.6
