"""The check with line pack: against a fine simulation, on tampered plans, and from set points alone."""

import copy
import math
from functools import cache

import numpy as np
import pytest
from line_pack_cases import one_pipe, ring
from scipy.integrate import solve_ivp

import acnet
from acnet.verify import check

KM, MM, FRICTION, BEFORE, AFTER, HOURS = 80, 500, 0.012, 1e5, 2e5, 4


def fine_step_response():
    """The steady outlet pressure before the step, and that at each half hour after it, in bar.

    The isothermal flow equations without inertia, in SI units, on a staggered grid of 400 cells.
    """
    cells, diameter, sound_squared = 400, MM / 1e3, 0.9 * 283.15 * 101325 / (0.785 * 273.15)
    area, dx = math.pi * diameter**2 / 4, 1e3 * KM / cells
    resistance = FRICTION * sound_squared * dx / (diameter * area**2)
    volumes = area * dx * np.append(np.ones(cells - 1), 0.5)

    def rise(_, p):
        drops = -np.diff(np.append(60e5, p) ** 2)
        kg_per_s = np.append(np.sign(drops) * np.sqrt(np.abs(drops) / resistance), AFTER * 0.785 / 3600)
        return -np.diff(kg_per_s) * sound_squared / volumes

    first = np.sqrt(60e5**2 - resistance * (BEFORE * 0.785 / 3600) ** 2 * np.arange(1, cells + 1))
    times = 1800 * np.arange(1, 2 * HOURS + 1)
    run = solve_ivp(rise, (0, times[-1]), first, "LSODA", times, rtol=1e-8, lband=1, uband=1)
    return first[-1] / 1e5, run.y[-1] / 1e5


def test_a_step_in_demand_converges_to_a_fine_simulation():
    (start, fine), errors = fine_step_response(), []
    size = {"length_km": KM, "diameter_mm": MM, "friction_factor": FRICTION}
    size |= {"k_m3_per_h_per_bar": None, "line_pack_m3_per_bar": None}
    for finer in (1, 4, 16, 64):
        case = one_pipe([AFTER] * 2 * HOURS * finer, source=(60, 60), pipe=size | {"segments": finer})
        gas = case.gas.replace(initial_pressure_bar=start, final="free")
        verdict = check(case.replace(gas=gas, period_h=0.5 / finer), {})
        assert verdict.violations == []
        errors.append(np.abs(verdict.state["gas_node"]["b"]["pressure_bar"][finer - 1 :: finer] - fine).max())
    assert start - fine[-1] > 5
    assert (np.divide(errors[1:], errors[:-1]) < 0.4).all()  # of first order
    assert errors[-1] < 0.02


@cache
def solved(**keys):
    case = ring(1, segments=2, drive="motor", **keys)
    return case, acnet.solve(case, bound=False)._solutions[0].state


def set_points(plan):
    return {
        "gas_supply": plan["gas_supply"],
        "gas_load": plan["gas_load"],
        "compressor": {"k": {"ratio": plan["compressor"]["k"]["ratio"]}},
    }


@pytest.mark.parametrize("keys", [{}, {"initial_pressure_bar": 41, "final": "total"}])
def test_set_points_alone_give_the_whole_state(keys):
    case, plan = solved(**keys)
    contents = {name: {"line_pack_m3": row["line_pack_m3"]} for name, row in plan["pipe"].items()}
    verdict = check(case, set_points(plan) | ({} if keys else {"pipe": contents}))
    assert verdict.violations == []
    for table, column in (("gas_node", "pressure_bar"), ("compressor_motor", "p_mw")):
        for name, row in plan[table].items():
            assert verdict.state[table][name][column] == pytest.approx(row[column], rel=1e-5, abs=1e-8)


@pytest.mark.parametrize(
    ("table", "name", "column", "change", "kind"),
    [
        ("gas_supply", "west", "flow_m3_per_h", -1.0, "line_pack"),
        ("gas_node", 2, "pressure_bar", 0.01, "claimed_gas"),
        ("pipe", 1, "line_pack_m3", 1.0, "claimed_gas"),
        ("pipe", 2, "inflow_m3_per_h", 1.0, "claimed_gas"),
        ("pipe", 3, "outflow_m3_per_h", 1.0, "claimed_gas"),
        ("compressor_motor", "motor", "p_mw", -1e-3, "compressor_power"),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"initial_pressure_bar": 41, "final": "total"}])
def test_a_tampered_plan_is_refused(keys, table, name, column, change, kind):
    case, plan = solved(**keys)
    plan = copy.deepcopy(plan)
    plan[table][name][column][0] += change
    assert kind in {violation.kind for violation in check(case, plan).violations}


def test_each_pipe_must_end_with_its_own_unless_the_total_is_asked_for():
    case, plan = solved(initial_pressure_bar=41, final="total")
    broken = check(case.replace(gas=case.gas.replace(final=None)), plan).violations
    assert broken
    assert {(violation.kind, violation.element[:4]) for violation in broken} == {("line_pack", "pipe")}


def test_a_limit_that_breaks_inside_a_pipe_is_blamed_on_it():
    case, plan = solved()
    broken = check(acnet.read_case(case, set={"pipes.1.max_flow_m3_per_h": 300}), plan).violations
    assert {violation.element for violation in broken} == {"pipe 1"}


def test_pressure_that_runs_out_is_named():
    case = one_pipe([600, 9000, 600], initial_pressure_bar=50)
    verdict = check(case, {})
    assert not verdict.solved
    (broken,) = verdict.violations
    assert (broken.kind, broken.element, broken.period) == ("no_gas_solution", "gas node b", 2)


@pytest.mark.parametrize("first", [None, 45])
@pytest.mark.parametrize("seed", range(4))
def test_mass_is_conserved_whatever_the_set_points(seed, first):
    """Also while closed arcs cut the network, and with supplies that are left open or make up a lack."""
    rng, periods = np.random.default_rng(seed), 48
    case = ring(seed, segments=3, drive="gas", switched=True, periods=periods, initial_pressure_bar=first)
    plan = {
        "valve": {"v": {"state": rng.integers(0, 2, periods)}},
        "compressor": {
            "k": {"state": 2 * (rng.random(periods) < 0.8), "ratio": rng.uniform(1.25, 1.3, periods)}
        },
        "gas_supply": [{}, {"east": {"flow_m3_per_h": 700}}, {"west": {"flow_m3_per_h": 0}}, {}][seed],
    }
    if seed == 3:
        west = 700.0 * plan["compressor"]["k"]["state"] / 2
        plan["gas_supply"] = {"west": {"flow_m3_per_h": west}, "east": {"flow_m3_per_h": 1350 - west}}
    verdict = check(case, plan, balance=seed == 3)
    assert verdict.solved

    def summed(table, column):
        return sum(row[column] for row in verdict.state[table].values())

    gained = summed("gas_supply", "flow_m3_per_h") - summed("gas_load", "flow_m3_per_h")
    gained, held = 0.5 * (gained - summed("compressor", "fuel_m3_per_h")), summed("pipe", "line_pack_m3")
    assert np.diff(held) == pytest.approx(gained[1:], abs=1e-3)
    per_bar = sum(pipe.line_pack_m3_per_bar for pipe in case.gas.pipes)
    assert held[0] - gained[0] == pytest.approx(first * per_bar if first else held[-1], abs=1e-2)


def test_a_public_network_is_simulated_as_it_stands(shared):
    verdict = check(acnet.read_case(shared / "coupled" / "gas40.yaml"), {}, balance=True)
    assert "no_gas_solution" not in {violation.kind for violation in verdict.violations}


def test_a_regulator_beside_a_pipe_at_rest_keeps_its_flow():
    """An error of 1e-8 in its ratio would send more than its tolerance through the pipe."""
    case = one_pipe([600, 900], pipe={"segments": 2, "k_m3_per_h_per_bar": 5000})
    regulator = acnet.Regulator(id=1, from_node="a", to_node="b", max_flow_m3_per_h=900)
    case = case.replace(gas=case.gas.replace(regulators=[regulator]))
    plan = {
        "gas_supply": {"well": {"flow_m3_per_h": [600, 900]}},
        "gas_node": {"a": {"pressure_bar": 50}, "b": {"pressure_bar": 50 * (1 + 2e-7)}},
        "regulator": {1: {"flow_m3_per_h": [600, 900]}},
    }
    assert check(case, plan).violations == []
    plan["gas_node"]["b"]["pressure_bar"] = 49.9
    assert check(case, plan).violations
