"""Seeded small grids behind two transformers, and their optima from pandapower and enumeration."""

import itertools
from functools import cache

import numpy as np
import pandapower as pp

import acnet
from acnet.io.formats.pandapower import from_net

PERIODS, POSITIONS, BAND = 4, range(-2, 3), (0.97, 1.04)
TRANSFORMERS = ("trafo:0", "trafo:1")


def substation(seed, unlike=False, coupled=True, tie=False):
    """Two busbars with a feeder each, and a capacitor. The transformers stand at position 1."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    high = pp.create_bus(net, 110)
    buses = [pp.create_bus(net, 20, min_vm_pu=BAND[0], max_vm_pu=BAND[1]) for _ in range(6)]
    pp.create_ext_grid(net, high, vm_pu=1.02)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_changer_type": "Ratio"}
    for k, bus in enumerate(buses[:2]):
        mva, vkr, step = (6, 1.2, 1.0) if unlike and k else (10, 0.5, 1.5)
        pp.create_transformer_from_parameters(
            net, high, bus, mva, 110, 20, vkr, 10, 12, 0.2, 150, tap_step_percent=step, tap_pos=1, **taps
        )
    net.trafo["max_loading_percent"] = 100.0
    pp.create_switch(net, buses[0], buses[1], "b", closed=coupled)
    for a, b in [(0, 2), (2, 3), (1, 4), (4, 5), *[(3, 5)] * tie]:
        pp.create_line_from_parameters(net, buses[a], buses[b], rng.uniform(2, 5), 0.3, 0.3, 10, 1.0)
    if tie:
        for line in (1, 3, 4):
            pp.create_switch(net, net.line.to_bus[line], line, "l", closed=line != 4)
    for bus in buses[2:]:
        pp.create_load(net, bus, 1.0, 0.4)
    pp.create_shunt(net, buses[3], -0.8, step=0, max_step=1)
    return net


def demands(seed):
    """MW by period and load. Generation outweighs the load in every other period."""
    rng = np.random.default_rng(seed + 100)
    return rng.uniform(0.6, 2.0, (PERIODS, 4)) * np.resize([1, -1.2], (PERIODS, 1))


def day(seed, rules, ganged=True, **shape):
    case = from_net(substation(seed, **shape), taps=True, shunts=True)
    loads = iter(demands(seed).T)
    devices = [
        d.replace(p_mw=tuple(next(loads).tolist())) if isinstance(d, acnet.Load) else d for d in case.devices
    ]
    fields = rules | {"gang": "both" if ganged else None}
    branches = [b.replace(**fields) if b.taps else b for b in case.grid.branches]
    switching = acnet.Switching() if shape.get("tie") else None
    grid = case.grid.replace(branches=branches)
    return case.replace(periods=PERIODS, devices=devices, grid=grid, switching=switching)


@cache
def losses(seed, ganged=True, opened=None, **shape):
    """The settings, and by period and setting the kWh lost with the best step of the capacitor."""
    net = substation(seed, **shape)
    if opened is not None:
        net.switch.closed = (net.switch.et != "l") | (net.switch.element != opened)
    settings = [(k, k) for k in POSITIONS] if ganged else list(itertools.product(POSITIONS, repeat=2))
    table = np.full((PERIODS, len(settings)), np.inf)
    for (t, mw), (k, setting), step in itertools.product(
        enumerate(demands(seed)), enumerate(settings), (0, 1)
    ):
        net.load.p_mw, net.trafo.tap_pos, net.shunt.step = mw, setting, step
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        if net.res_bus.vm_pu[1:].between(*BAND).all() and net.res_trafo.loading_percent.max() <= 100:
            table[t, k] = min(table[t, k], 1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))
    return np.array(settings), table


def least_loss(seed, rules, ganged=True, **shape):
    """Over every sequence of settings, and every topology. Infinity if none keeps the limits."""
    best = np.inf
    for opened in (1, 3, 4) if shape.get("tie") else (None,):
        settings, table = losses(seed, ganged, opened, **shape)
        paths = np.indices([len(settings)] * PERIODS).reshape(PERIODS, -1).T
        steps = np.abs(np.diff(settings[paths], axis=1, prepend=1))
        total = table[np.arange(PERIODS), paths].sum(1) + 1e3 * rules.get("tap_move_loss_mwh", 0) * steps.sum(
            (1, 2)
        )
        allowed = steps.sum(1).max(1) <= rules.get("max_tap_moves", np.inf)
        if not rules.get("tap_per_period", True):
            allowed &= ~steps[:, 1:].any((1, 2))
        best = min(best, total[allowed].min(initial=np.inf))
    return best
