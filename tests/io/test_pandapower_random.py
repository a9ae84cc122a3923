"""Seeded networks with every element and option, against pandapower's power flow and OPF."""

import copy

import pandapower as pp
import pytest
import random_nets
from pandapower_nets import assert_agrees, loss_mw, power_flow

import acnet
from acnet.errors import InputError


@pytest.mark.parametrize("seed", range(30))
def test_the_power_flow_agrees(seed):
    assert_agrees(random_nets.for_power_flow(seed))


def solved_by_pandapower(seeds):
    """The first of these networks on which its OPF converges, and the cost."""
    for net in map(random_nets.for_optimal_power_flow, seeds):
        try:
            pp.runopp(solved := copy.deepcopy(net), numba=False, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-8)
        except pp.OPFNotConverged:
            continue
        return net, solved.res_cost
    raise AssertionError("it converges on none")


def assert_written_as_solved(net, folder):
    result = acnet.solve(net, bound=False, out=folder)
    written = power_flow(pp.from_json(str(folder / "network.json")))
    assert result.verified and 1e3 * loss_mw(written) == pytest.approx(result.loss_kw, abs=0.01)
    return result


@pytest.mark.parametrize("seed", range(12))
def test_the_optimal_power_flow_agrees(seed, tmp_path):
    net, cost = solved_by_pandapower(range(seed, 120, 12))
    assert assert_written_as_solved(net, tmp_path).objective == pytest.approx(cost, rel=1e-4, abs=0.01)


def chain(in_service=True, **grid):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0, min_vm_pu=0.9, max_vm_pu=1.1, in_service=[True, True, in_service])
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 20, 0.1, 0.4, 10, 1.0, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **grid), "ext_grid", 10)
    pp.create_load(net, 1, 50, 10)
    return net


@pytest.mark.parametrize("second", ["ext_grid", "gen"])
def test_the_cheaper_of_two_sources_supplies_an_island(second, tmp_path):
    limits = {"min_p_mw": 0, "min_q_mvar": -100, "max_q_mvar": 100}
    net, fields = chain(max_p_mw=100, **limits), {"p_mw": 0, "slack": True} if second == "gen" else {}
    pp.create_poly_cost(
        net, getattr(pp, f"create_{second}")(net, 2, max_p_mw=10, **limits, **fields), second, 50
    )
    result = assert_written_as_solved(net, tmp_path)
    pp.runopp(net, numba=False)
    assert result.objective == pytest.approx(net.res_cost, abs=0.1)


def test_a_dc_line_with_a_dead_end_carries_nothing(tmp_path):
    pp.create_dcline(net := chain(in_service=False), 1, 2, 20, 1, 0.5, 1.0, 1.0)
    assert any("carries nothing" in note for note in assert_written_as_solved(net, tmp_path).notes)


def test_a_dc_lines_voltage_may_not_clash_with_a_generators():
    pp.create_gen(net := chain(), 2, 5, vm_pu=1.02)
    pp.create_dcline(net, 1, 2, 20, 1, 0.5, 1.0, 1.0)
    with pytest.raises(InputError, match="vm_pu"):
        acnet.check(net)


def test_a_quirk_that_is_not_followed_gets_a_note():
    net = chain()
    net.sn_mva = 10
    pp.create_dcline(net, 1, 2, 20, 1, 0.5, 1.0, 1.0)
    store = pp.create_storage(net, 1, 1, 10, controllable=True, min_p_mw=-10, max_p_mw=10)
    pp.create_pwl_cost(net, store, "storage", [[-10, 4, -100], [4, 10, -10]])
    notes = " ".join(acnet.read_case(net).notes)
    assert all(words in notes for words in ("loss_mw as per unit", "loss_percent", "the opposite power"))
