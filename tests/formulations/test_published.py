"""LPAC, piecewise Weymouth flow and Shams's model, against their equations as published."""

import math

import numpy as np
import pytest
from derived_cases import one_pipe, random_network, three_buses, two_buses
from scipy.optimize import fsolve

import acnet
from acnet.case.devices import GasLoad, Load
from acnet.formulations.derive import derive
from acnet.formulations.registry import MODELS
from acnet.model.build import Model
from acnet.solvers import gateway
from acnet.solvers.catalogue import HIGHS
from acnet.solvers.job import Job


def claimed(case, model, quantity, **options):
    (result,) = acnet.validate(case, models=[model], **options).models
    rows = (row for row in result.details["compared"] if row["quantity"] == quantity)
    return {row["element"]: row["claimed"] for row in rows}, result


def test_lpac_solves_its_equations_in_admittance_form():
    r, x, p, q = 0.02, 0.2, 0.9, 0.2
    y = 1 / complex(r, x)
    g, b = y.real, y.imag

    def into(phi_here, phi_there, theta):
        along = 1 - math.cos(theta) + phi_here - phi_there
        return g * along - b * theta, -b * along - g * theta

    phi, theta = fsolve(lambda v: np.add(into(v[0], 0.0, -v[1]), (p, q)), [0.0, 0.0])
    case = two_buses(p, r_pu=r, x_pu=x)
    case = case.replace(devices=(case.devices[0], Load(name="load", bus=1, p_mw=p, q_mvar=q)))
    voltages, result = claimed(case, "lpac", "voltage", accuracy=1e-5)
    assert voltages["bus 1"] == pytest.approx([1 + phi], abs=1e-6)
    assert result.objective == pytest.approx(10 * into(0.0, phi, theta)[0], rel=1e-6)
    assert result.objective > 10 * p + 0.1  # it has a loss, which the first-order models lack


@pytest.mark.parametrize("seed", [1, 2])
def test_lpac_at_the_exact_answer_has_that_answer(seed):
    case = random_network(seed)
    near = acnet.solve(case, model="lpac", around="solved", gap=1e-6)
    assert near.objective == pytest.approx(acnet.solve(case, gap=1e-6, bound=False).objective, rel=2e-3)


@pytest.mark.parametrize("segments", [1, 2, 7])
def test_piecewise_flow_follows_the_chords_of_the_parabola(segments):
    case = one_pipe(100.0)
    flexible = GasLoad(name="idle", gas_node="town", flow_m3_per_h=200.0, shed_price_per_m3=0.0)
    case = case.replace(devices=(*case.devices, flexible))  # so that the pipe can carry 100 to 300 m³/h
    supply = case.devices[0].replace(min_flow_m3_per_h=170.0)
    pressures, _ = claimed(
        case.replace(devices=(supply, *case.devices[1:])), "piecewise", "pressure", segments=segments
    )
    knots = np.linspace(100, 300, segments + 1)
    drop = np.interp(170, knots, knots**2) / 10**2
    assert pressures["gas node town"] == pytest.approx([math.sqrt(50**2 - drop)], rel=1e-6)


def test_segments_are_a_whole_number():
    with pytest.raises(acnet.InputError, match="number of segments"):
        acnet.solve(one_pipe(1.0), model="piecewise", segments=0)


def test_shams_pipe_is_equation_37():
    case = one_pipe(200.0)
    model = Model([case.replace(devices=(case.devices[0], case.devices[1].replace(flow_m3_per_h=250.0)))])
    model.minimize(model.scenarios[0].system.total(model.scenarios[0].system.cost))
    near = math.sqrt(50**2 - 20**2)  # the pressure at 200 m³/h
    model.pyomo.pressure_squared["town", 1].set_value(near**2)
    derived = derive(model, lambda block: MODELS["shams"](block, solved=True))
    x = gateway.solve(HIGHS, Job(derived.compiled.program, derived.compiled.point(), 30)).x
    (pressure,) = derived.plans(x)[0]["gas_node"]["town"]["pressure_bar"]
    assert 10 * (50 * 50 - pressure * near) / math.sqrt(50**2 - near**2) == pytest.approx(250)


def test_shams_takes_its_pressures_from_the_exact_answer_unasked():
    pressures, _ = claimed(one_pipe(200.0), "shams", "pressure")
    assert pressures["gas node town"] == pytest.approx([math.sqrt(50**2 - 20**2)])
    assert acnet.solve(one_pipe(200.0), model="shams").stages[0].model != "shams"


@pytest.mark.parametrize(("rating", "status"), [(0.926, "optimal"), (0.924, "infeasible")])
def test_shams_rating_is_exact_at_the_power_factor_of_the_demand(rating, status):
    assert acnet.solve(three_buses(max_s_mva=rating), model="shams").status == status  # 0.925 MVA are drawn
