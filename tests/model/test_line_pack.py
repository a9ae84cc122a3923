"""Line pack and compressor power against optima on paper, and against a separate model in CasADi."""

import math

import numpy as np
import pytest
from line_pack_cases import least_cost, one_pipe, ring
from scipy.optimize import brentq

import acnet

QUICK = {"gap": 0.5, "time_limit": 20}


def test_a_pipe_serves_a_peak_that_the_supply_cannot():
    case = one_pipe([600, 1400], most=1000, source=(40, 60))
    assert acnet.solve(case).objective == pytest.approx(2000)
    steady = acnet.solve(case, model="steady")
    assert steady.objective == pytest.approx(600 + 1000 + 10 * 400)
    assert steady.verified


def test_a_pipe_is_filled_to_one_limit_and_drawn_to_the_other():
    def stored(s):
        full = 50 + math.sqrt(50**2 - ((3000 + s / 2) / 200) ** 2)
        empty = 40 + math.sqrt(40**2 + ((3000 - s / 2) / 200) ** 2)
        return 200 * (full - empty) / 2

    shifted = brentq(lambda s: stored(s) - s, 0, 2000)
    case = one_pipe([3000] * 2, [1, 3], source=(40, 50), end=(40, 50), pipe={"k_m3_per_h_per_bar": 200})
    result = acnet.solve(case)
    assert (result.status, result.objective) == ("optimal", pytest.approx(12000 - 2 * shifted))
    pipe = result.tables["pipe"]
    assert list(pipe.inflow_m3_per_h) == pytest.approx([3000 + shifted, 3000 - shifted])
    assert list(pipe.outflow_m3_per_h) == pytest.approx([3000, 3000])
    assert pipe.line_pack_m3[0] - pipe.line_pack_m3[1] == pytest.approx(shifted)


@pytest.mark.parametrize(
    ("drive", "burnt_per_mwh"), [("drive_efficiency", 1 / 0.35 / 0.0111), ("fuel_m3_per_mwh", 0.35)]
)
def test_a_compressor_takes_the_isentropic_power_of_its_mass_flow(drive, burnt_per_mwh):
    kg_per_s, gas_constant = 1e5 * 0.785 / 3600, 101325 / (0.785 * 273.15)
    mw = kg_per_s * 0.9 * gas_constant * 283.15 * 1.3 / 0.3 * (1.5 ** (0.3 / 1.3) - 1) / 0.8 / 1e6
    nodes = [{"id": 1, "min_pressure_bar": 30, "max_pressure_bar": 40}]
    nodes.append({"id": 2, "min_pressure_bar": 60, "max_pressure_bar": 70})
    compressor = {"id": 1, "from_node": 1, "to_node": 2, "efficiency": 0.8, drive: 0.35, "price_per_m3": 0.01}
    devices = [
        acnet.GasSupply(name="well", gas_node=1, price_per_m3=1),
        acnet.GasLoad(name="town", gas_node=2, flow_m3_per_h=1e5),
    ]
    result = acnet.solve(acnet.Case(gas={"nodes": nodes, "compressors": [compressor]}, devices=devices))
    assert result.tables["compressor"].power_mw[0] == pytest.approx(mw, rel=1e-4)
    assert result.objective == pytest.approx(1.01e5 + burnt_per_mwh * mw)


RINGS = {
    "segments and a gas drive": {"segments": 3, "drive": "gas"},
    "a motor and transport": {"segments": 2, "drive": "motor", "transport": 0.03},
    "total": {"segments": 2, "initial_pressure_bar": 41, "final": "total"},
    "each pipe": {"segments": 2, "initial_pressure_bar": 41},
    "free": {"initial_pressure_bar": 46, "final": "free"},
    "exactly": pytest.param({"initial_pressure_bar": 46, "final": "initial"}, marks=pytest.mark.thorough),
    "states": pytest.param({"switched": True, "periods": 2, "drive": "gas"}, marks=pytest.mark.thorough),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in (1, 2))])
@pytest.mark.parametrize("keys", RINGS.values(), ids=RINGS)
def test_a_ring_agrees_with_a_separate_model(keys, seed):
    case = ring(seed, **keys)
    best, result = least_cost(case), acnet.solve(case, **QUICK | {"gap": 1e-3} if case.gas.valves else QUICK)
    assert result.verified
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.bound <= best * (1 + 1e-6)
    assert set(result.tables["gas_node"].gas_node) == set(range(5))
    assert set(result.tables["pipe"]["pipe"]) == {1, 2, 3, 4}


def test_flows_reverse():
    flows = acnet.solve(ring(), **QUICK).tables["pipe"].groupby("pipe").flow_m3_per_h
    assert ((flows.min() < -50) & (flows.max() > 50)).any()


def _eased(case, path, step):
    return acnet.solve(case, set={path: step}, bound=False).objective


def test_nodal_prices_are_the_slopes_of_the_cost():
    case = ring(1, segments=2, drive="gas")
    result, town = acnet.solve(case, bound=False), case.devices[2]
    prices = result.tables["gas_node"].query("gas_node == @town.gas_node").price_per_m3
    for t in (0, 2):
        more = list(np.add(town.flow_m3_per_h, 0.5 * (np.arange(4) == t)))
        slope = (_eased(case, f"devices.{town.name}.flow_m3_per_h", more) - result.objective) / 0.5 / 0.5
        assert prices.iloc[t] == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize(
    ("path", "element", "value", "step"),
    [
        ("compressors.k.max_power_mw", "compressor k", 0.02, 1e-4),
        ("compressors.k.max_ratio", "compressor k", 1.15, 1e-4),
        ("pipes.1.max_flow_m3_per_h", "pipe 1", 600, 0.5),
        ("nodes.0.max_pressure_bar", "gas node 0", 39, 0.01),
    ],
)
def test_shadow_prices_are_the_slopes_of_the_cost(path, element, value, step):
    case = acnet.read_case(
        ring(1, segments=2, drive="motor"), set={"compressors.k.max_ratio": 1.25, path: value}
    )
    result = acnet.solve(case, bound=False)
    rows = result.details["shadow_prices"]
    limit = path.rpartition(".")[2].removeprefix("max_")  # a pipe's lower limit is minus its upper one
    gain = sum(
        row["shadow_price"]
        for row in rows
        if row["element"] == element and row["limit"] in (f"max_{limit}", "min_flow_m3_per_h")
    )
    assert gain > 0
    assert gain == pytest.approx((result.objective - _eased(case, path, value + step)) / step, rel=0.02)
    assert not any("inside" in row["element"] or "segment" in row["element"] for row in rows)
