"""Small seeded pandapower networks with controllers, and pandapower's own answer for them."""

import copy

import numpy as np
import pandapower as pp
from pandapower import control
from pandapower.control.controller import DERController as der

from acnet.io.formats.pandapower import from_net

Q_OF_U = {"vm_points_pu": (0.96, 0.99, 1.01, 1.04), "q_points_pu": (0.33, 0.0, 0.0, -0.33)}
COS_PHI_OF_P = {"p_points_pu": (0.0, 0.3, 0.5, 1.0), "cosphi_points": (0.95, 1.0, 1.0, -0.9)}


def feeder(seed, ties=0, load=1.0, generation=1.0):
    """A substation with seven buses behind it, three plants and a capacitor bank. Ties stand open."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110), vm_pu=rng.uniform(0.97, 1.05))
    pp.create_buses(net, 7, 20)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=int(rng.integers(-2, 3)))
    net.trafo[["tap_min", "tap_max"]] = -4, 4
    links = [(1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (6, 7), (4, 7), (3, 6)][: 6 + ties]
    for k, ends in enumerate(links):
        line = pp.create_line_from_parameters(net, *ends, rng.uniform(2, 5), 0.3, 0.35, 10, 0.6)
        pp.create_switch(net, ends[0], line, "l", closed=k < 6)
    for bus in range(2, 8):
        pp.create_load(net, bus, load * rng.uniform(0.3, 1.5), load * rng.uniform(0.1, 0.6))
    for bus, kind in ((4, "PV"), (6, "wind"), (7, "biomass")):
        size = rng.uniform(2, 4)
        pp.create_sgen(net, bus, generation * size * rng.uniform(0.3, 1.0), sn_mva=size, type=kind)
    pp.create_shunt(net, 3, q_mvar=-0.5, step=int(rng.integers(0, 3)), max_step=6)
    return net


def _inverters(model, **settings):
    return lambda net: der.DERController(net, net.sgen.index, q_model=model(), damping_coef=1.3, **settings)


def _saturating(first):
    def add(net):
        net.sgen.sn_mva = 1.01 * net.sgen.p_mw
        most, model = net.sgen.sn_mva.to_numpy(), der.QModelQVCurve(Q_OF_U)
        der.DERController(
            net, net.sgen.index, q_model=model, saturate_sn_mva=most, q_prio=first, damping_coef=1.3
        )
        # Its active power, once cut, would otherwise be its next set point.
        net.controller.object.iloc[-1].p_series_mw = net.sgen.p_mw.copy()

    return add


def _characteristic(net):
    curve = control.Characteristic(net, (0.9, 1.1), (0.8, -0.8))
    control.CharacteristicControl(net, "sgen", "q_mvar", 0, "res_bus", "vm_pu", 4, curve.index, tol=1e-7)


def _tap(net):
    control.DiscreteTapControl(net, 0, 1.0, 1.03)


def _bank(net):
    control.DiscreteShuntController(net, 0, vm_set_pu=1.01, tol=0.008)


RULES = {
    "tap": _tap,
    "tap by step": lambda net: control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.02),
    "tap at its end": lambda net: control.DiscreteTapControl(net, 0, 0.85, 0.87),
    "bank": _bank,
    "tap and bank": lambda net: (_tap(net), _bank(net)),
    "Q(U)": _inverters(lambda: der.QModelQVCurve(Q_OF_U)),
    "cos φ": _inverters(lambda: der.QModelCosphiPQ(-0.95)),
    "sin φ": _inverters(lambda: der.QModelCosphiP(0.9)),
    "cos φ(P)": _inverters(lambda: der.QModelCosphiPCurve(COS_PHI_OF_P)),
    "constant Q": _inverters(lambda: der.QModelConstQ(-0.2)),
    "Q first": _saturating(True),
    "P first": _saturating(False),
    "characteristic": _characteristic,
}


def with_rules(net, *rules):
    for rule in rules:
        RULES[rule](net)
    return net


def ruled_case(net):
    return from_net(net, controllers=True)


def controlled(net):
    """A copy, after its controllers have run."""
    net = copy.deepcopy(net)
    control.run_control(net, max_iter=60, numba=False, tolerance_mva=1e-10)
    return net
