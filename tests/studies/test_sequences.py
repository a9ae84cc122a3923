"""A switching order lists all that its power flows assume, and pandapower can follow it."""

import pandapower as pp
import pytest
from substations import breaks, follow, substation

import acnet


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_order_with_taps_banks_and_redispatch_leads_pandapower_to_the_plan(seed):
    net = substation(seed, coupled=False, plant_mw=1.0 + seed)
    net.line["max_i_ka"], net.trafo["controllable"] = 0.3, [True, seed == 1]
    net.trafo["tap_min"], net.trafo["tap_max"] = -2, 2
    net.sgen["controllable"], net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = True, -1.0, 1.0
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = 0.0, net.sgen.p_mw
    pp.create_shunt(net, 7, -0.3, step=0, max_step=2, controllable=True)
    net.switch.loc[[5, 11], "closed"] = [False, True]  # bus 5 hangs on the far feeder
    result = acnet.reconfigure(net, gap=0.02)
    steps = result.details["sequence"]
    assert {"tap_position", "step", "q_mvar", None} <= {row["setting"] for row in steps}
    assert "interrupt" not in {row["purpose"] for row in steps} and "tap_position" in str(result)
    followed = follow(net, result)
    loss_mw = followed.res_line.pl_mw.sum() + followed.res_trafo.pl_mw.sum()
    assert not breaks(followed) and 1e3 * loss_mw == pytest.approx(result.loss_kw, rel=1e-4)


def test_opening_a_loop_that_the_grid_stands_with_interrupts_nobody():
    result = acnet.reconfigure(substation(0), candidates=["switch:1"])
    assert [row["purpose"] for row in result.details["sequence"]] == ["open the loop"]
    assert "no interruption" in str(result)


def test_a_plant_runs_until_its_bus_is_cut_off():
    ends = {"a": (0, 1), "b": (1, 2), "c": (0, 3), "d": (3, 4), "tie": (1, 3)}
    lines = [
        acnet.Branch(id=key, from_bus=a, to_bus=b, r_pu=0.01, x_pu=0.01, switchable=True, closed=key != "tie")
        for key, (a, b) in ends.items()
    ]
    lines[0] = lines[0].replace(max_s_mva=1)
    devices = [
        acnet.ExternalGrid(name="grid", bus=0),
        acnet.Load(name="works", bus=2, p_mw=1.2),
        acnet.Pv(name="roof", bus=2, available_mw=0.4, curtailable=False),
        acnet.Load(name="hospital", bus=3, p_mw=0.8, priority=10),
        acnet.Load(name="farm", bus=4, p_mw=0.5),
    ]
    grid = acnet.Grid(
        buses=[acnet.Bus(id=k) for k in range(5)], branches=lines, sources=[acnet.Source(bus=0)]
    )
    steps = acnet.reconfigure(acnet.Case(grid=grid, devices=devices), outage=["c"]).details["sequence"]
    assert [row["purpose"] for row in steps] == ["isolate", "section", "interrupt", "pick up"]
    assert all(row["within_limits"] for row in steps)
    assert steps[0]["max_loading_percent"] == pytest.approx(81.3, abs=0.1)


def test_a_redispatch_after_an_outage_moves_only_what_it_must():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0)
    for a, b in ((0, 1), (1, 2), (0, 2)):
        pp.create_line_from_parameters(net, a, b, 10, 0.1, 0.4, 0, 0.3)
    pp.create_loads(net, [1, 2], [45, 30])
    for bus in (0, 1):  # the first is of no help
        pp.create_sgen(net, bus, 5, controllable=True, min_p_mw=0, max_p_mw=40, min_q_mvar=0, max_q_mvar=0)
    (result,) = acnet.contingency(net, outage=[0], scheduler="serial").outages
    _, move = result.details["sequence"]
    assert (move["element"], move["setting"], move["within_limits"]) == ("generator sgen:1", "p_mw", True)
    net.line.loc[0, "in_service"], net.sgen.loc[1, "p_mw"] = False, move["value"]
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=0.01)
