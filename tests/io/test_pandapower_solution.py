"""pandapower's power flow on a written solution gives the solution's voltages and loss."""

import pandapower as pp
import pytest
from pandapower_nets import assert_same_voltages, change, feeder, loss_mw, power_flow, with_everything

from acnet.case import devices as d
from acnet.case.case import Case
from acnet.case.feeding import without_unfed
from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.errors import InputError
from acnet.io.formats.pandapower import from_net, named_net, solution_json
from acnet.verify import check

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore::DeprecationWarning")

TANK = {"max_e_mwh": 4, "initial_e_mwh": 2, "max_charge_mw": 2, "max_discharge_mw": 2, "final": "free"}
LAKE = {"max_volume_m3": 1e5, "initial_volume_m3": 5e4, "max_pump_mw": 1, "pump_m3_per_mwh": 9}


def written(case, plan, net=None):
    """The solved network, once it is seen to agree with the check."""
    verdict = check(case, plan, balance=True)
    solved = power_flow(pp.from_json_string(solution_json(case, verdict.state, net)))
    own = solved.bus.index.intersection([bus.id for bus in case.grid.buses])
    solved["bus"] = solved.bus.loc[own]
    assert_same_voltages(solved, verdict.state)
    if net is not None:
        assert loss_mw(solved) == pytest.approx(verdict.loss_mw[0], rel=1e-7)
    return solved


def test_the_best_switching_of_the_33_bus_feeder():
    net, best = named_net("case33bw"), [6, 8, 13, 31, 36]
    plan = {"branch": {k: {"closed": k not in best} for k in range(37)}}
    for original in (net, None):
        solved = written(from_net(net), plan, original)
        assert solved.line.index[~solved.line.in_service].tolist() == best
        assert 1e3 * loss_mw(solved) == pytest.approx(139.551, abs=5e-4)


@pytest.mark.parametrize("own", [True, False])
def test_switches_taps_steps_and_set_points(own):
    net = with_everything(feeder())
    pp.create_sgen(net, 7, 1, scaling=0.5, controllable=True, min_p_mw=0, max_p_mw=2, max_q_mvar=1)
    pp.create_load(net, 7, 1, controllable=True, min_p_mw=0, max_p_mw=2)
    pp.create_dcline(net, 3, 7, -2, 1.5, 0.05, 1.018, 0.99)
    plan = {
        "branch": {
            1: {"closed": 1},
            5: {"closed": 0},
            "trafo:4": {"tap_position": -1},
            "trafo3w:9:hv": {"tap_position": 0},
        },
        "shunt": {"shunt:0": {"step": 1}},
        "generator": {"sgen:1": {"p_mw": 1.7, "q_mvar": 0.4}, "load:8": {"p_mw": -0.3}},
        "dc_line": {"dcline:0": {"p_mw": 1.2, "q_from_mvar": 0.2, "q_to_mvar": -0.3}},
    }
    solved = written(from_net(net, taps=True, shunts=True), plan, net if own else None)
    if own:
        assert solved.switch.closed.tolist() == [True, False]
        assert (solved.trafo.tap_pos[4], solved.trafo3w.tap_pos[9], solved.shunt.step[0]) == (-1, 0, 1)
        assert (solved.load.p_mw[8], solved.dcline.p_mw[0]) == pytest.approx((0.3, -1.2))


def test_devices_that_were_added_scaled_or_removed():
    net = change(with_everything(feeder()), "load", 6, const_z_p_percent=40.0)
    case = from_net(net).scaled("load", 0.8)
    kept = [device for device in case.devices if device.name not in ("gen:0", "storage:0")]
    case = case.replace(devices=[*kept, d.Battery(name="store", bus=12, **TANK)])
    solved = written(case, {"battery": {"store": {"discharge_mw": 1.5}}}, net)
    assert not solved.gen.in_service[0]
    assert solved.sgen.set_index("name").p_mw["store"] == 1.5


def test_unfed_parts_are_left_as_they_were():
    net = change(feeder(), "line", 1, in_service=False)
    solved = written(without_unfed(from_net(net)), {}, net)
    assert (solved.load.p_mw[2], solved.load.in_service[2]) == (2, True)


def test_every_kind_of_device_in_a_case_that_came_from_no_network():
    lake = {"bus": 1, "curve": ((0, 0), (2, 3)), **LAKE}
    running = [
        (d.Battery(name="a", bus=1, **TANK, max_q_mvar=1), {"charge_mw": 0.9, "q_mvar": 0.2}),
        (d.Caes(name="b", bus=1, **TANK, max_simple_cycle_mw=1), {"simple_cycle_mw": 0.53}),
        (d.Ev(name="c", bus=1, **TANK, arrival_h=0, departure_h=2, required_e_mwh=0), {"charge_mw": 0.47}),
        (d.Hydro(name="d", **lake), {"pump_mw": 0.71}),
        (d.Hydro(name="e", **lake), {"flow_m3_per_s": 1.1}),
        (d.HeatPump(name="f", bus=1, max_p_mw=1, cop=3, q_per_p=0.5), {"p_mw": 0.31}),
        (d.Market(name="g", bus=1, buy_price_per_mwh=1), {"buy_mw": 0.13}),
        (d.DemandResponse(name="h", load="house", share=0.5), {"up_mw": [0.2, 0], "down_mw": [0, 0.2]}),
    ]
    plan = {}
    for device, columns in running:
        plan.setdefault(device.kind, {})[device.name] = columns
    line = Branch(id="cable", from_bus=0, to_bus=1, r_pu=0.01, x_pu=0.02, b_from_pu=0.01, b_to_pu=0.01)
    grid = Grid(buses=[Bus(id=0), Bus(id=1)], branches=[line], sources=[Source(bus=0)])
    house = d.Load(name="house", bus=1, p_mw=(1, 2), q_mvar=0.3)
    devices = [d.ExternalGrid(name="grid", bus=0), house, *(device for device, _ in running)]
    written(Case(periods=2, grid=grid, devices=devices), plan)


def test_a_case_with_no_grid_is_refused():
    with pytest.raises(InputError, match="no power grid"):
        solution_json(Case(), {})
