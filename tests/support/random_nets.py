"""Seeded pandapower networks that mix every element and option."""

import numpy as np
import pandapower as pp
import pandas as pd

OPTIONS = {
    "trafo_model": ["t", "pi"],
    "trafo3w_losses": ["hv", "mv", "lv", "star"],
    "calculate_voltage_angles": [True, False],
    "voltage_depend_loads": [True, False],
    "consider_line_temperature": [True, False],
    "neglect_open_switch_branches": [True, False],
    "switch_rx_ratio": [0.5, 2, 5],
    "enforce_p_lims": [True, False],
}
HIGH, MIDDLE, LOW = [0, 1, 2, 3], [4, 5, 6, 7], 8


class _Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.net = net = pp.create_empty_network(sn_mva=self.one(1, 10, 100), f_hz=self.one(50, 60))
        pp.create_buses(net, 9, [110] * 4 + [20] * 4 + [10], min_vm_pu=0.9, max_vm_pu=1.1)

    def some(self, low, high):
        return float(self.rng.uniform(low, high))

    def one(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, share=0.5):
        return bool(self.rng.random() < share)

    def lines(self, loading):
        for a, b in ((0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (4, 7)):
            length, charging = (self.some(5, 30), 10) if a in HIGH else (self.some(0.5, 3), 250)
            fields = {"parallel": self.one(1, 1, 2), "df": self.some(0.8, 1), "g_us_per_km": self.some(0, 2)}
            fields |= {"temperature_degree_celsius": self.some(10, 70), "alpha": 0.004}
            impedance = self.some(0.05, 0.2), self.some(0.1, 0.4)
            pp.create_line_from_parameters(
                self.net, a, b, length, *impedance, charging, 0.4, max_loading_percent=loading, **fields
            )

    def tap(self, *sides):
        kind = self.one("Ratio", "Ratio", "Symmetrical", "Ideal")
        step = {"tap_step_degree": self.one(0, 0, 30)} if kind != "Ideal" else {"tap_step_degree": 0.3}
        step |= {} if kind == "Ideal" else {"tap_step_percent": self.some(0.3, 1)}
        position = {"tap_neutral": 0, "tap_min": -3, "tap_max": 3, "tap_pos": self.one(-2, 0, 1, 3)}
        return {"tap_side": self.one(*sides), "tap_changer_type": kind, **position, **step}

    def transformers(self, shift, rated_kv):
        common = {"pfe_kw": self.some(0, 30), "i0_percent": self.some(0.1, 0.4), "max_loading_percent": 100}
        pp.create_transformer_from_parameters(
            self.net,
            1,
            4,
            40,
            *rated_kv,
            0.3,
            self.some(8, 14),
            shift_degree=shift,
            **common,
            **self.tap("hv", "lv"),
        )
        short = {f"vk_{side}_percent": self.some(8, 12) for side in ("hv", "mv", "lv")}
        short |= {f"vkr_{side}_percent": 0.3 for side in ("hv", "mv", "lv")}
        sizes = {"vn_hv_kv": rated_kv[0], "vn_mv_kv": rated_kv[1], "vn_lv_kv": 10, "shift_mv_degree": shift}
        sizes |= {"sn_hv_mva": 40, "sn_mv_mva": 25, "sn_lv_mva": 15}
        tap = self.tap("hv", "mv", "lv")
        tap["tap_at_star_point"] = tap["tap_changer_type"] != "Ideal" and self.chance(0.3)
        pp.create_transformer3w_from_parameters(self.net, 2, 6, LOW, **sizes, **short, **common, **tap)

    def demand(self):
        net = self.net
        for bus in (1, 2, 3, 5, 6, 7, LOW):
            pp.create_load(net, bus, self.some(0.5, 4), self.some(0, 1), scaling=self.one(1, 0.8))
        pp.create_motor(net, self.one(*MIDDLE), 0.4, 0.85, efficiency_percent=92, loading_percent=80)
        pp.create_ward(net, self.one(*MIDDLE), 0.2, 0.1, 0.3, -0.2)
        pp.create_shunt(net, self.one(*MIDDLE), -0.4, 0.01, vn_kv=self.one(20, 21), step=2, max_step=3)


def for_power_flow(seed):
    draw = _Draw(seed)
    net, some, one, chance = draw.net, draw.some, draw.one, draw.chance
    draw.lines(100)
    draw.transformers(one(0, 30, 150), (one(110, 115), one(20, 21)))
    draw.demand()
    pp.create_ext_grid(net, 0, some(1, 1.03), one(0, 10))
    if chance(0.3):
        pp.create_ext_grid(net, 3, net.ext_grid.vm_pu[0], net.ext_grid.va_degree[0] + some(-0.3, 0.3))
    pp.create_gen(net, 2, some(0, 9), 1.01, min_p_mw=0, max_p_mw=5, scaling=one(1, 0.9))
    pp.create_sgen(
        net, one(*MIDDLE), some(0, 3), some(-1, 1), min_p_mw=0, max_p_mw=2, type=one("PV", "WT", None)
    )
    pp.create_storage(net, one(*MIDDLE), some(-1, 1), 2, q_mvar=0.1, scaling=one(1, 0.5))
    pp.create_asymmetric_load(net, one(*MIDDLE), 0.1, 0.2, 0.1, 0.05)
    pp.create_asymmetric_sgen(net, one(*MIDDLE), 0.1, 0, 0.2)
    pp.create_xward(net, 1, 0.2, 0.1, 0.3, -0.2, 20, 200, 1.01)
    pp.create_impedance(net, 5, 7, 0.02, 0.05, 10, bf_pu=0.01, gt_pu=0.002)
    if chance():
        pp.create_dcline(net, 1, 5, some(-3, 3), 1.5, 0.02, 1.01, 1.0, max_p_mw=5)
    if chance():
        for column in ("const_z_p", "const_i_p", "const_z_q", "const_i_q"):
            net.load[f"{column}_percent"] = draw.rng.uniform(0, 45, len(net.load))
    beside, dead = pp.create_bus(net, 20), pp.create_bus(net, 20, in_service=False)
    pp.create_switch(net, 7, beside, "b", closed=chance(0.8), z_ohm=one(0, 0.3))
    pp.create_load(net, beside, 0.5, 0.1)
    spur = pp.create_line_from_parameters(net, 6, dead, 2, 0.1, 0.1, 250, 0.4, temperature_degree_celsius=20)
    for bus, element, kind in (
        (one(3, 0), 3, "l"),
        (one(4, 7), 7, "l"),
        (one(1, 4), 0, "t"),
        (one(6, dead), spur, "l"),
    ):
        pp.create_switch(net, bus, element, kind, closed=chance(0.7))
    if chance(0.3):
        steps = np.arange(-3, 4)
        table = {"voltage_ratio": 1 + 0.01 * steps, "angle_deg": 0.1 * steps, "vk_percent": 12 + 0.1 * steps}
        net["trafo_characteristic_table"] = pd.DataFrame(
            {"id_characteristic": 0, "step": steps, "vkr_percent": 0.3} | table
        )
        net.trafo[["tap_changer_type", "tap_dependency_table", "id_characteristic_table"]] = (
            "Tabular",
            True,
            0,
        )
    for table in ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", "impedance", "gen"):
        net[table]["in_service"] = draw.rng.random(len(net[table])) < 0.85
    pp.set_user_pf_options(net, **{name: one(*values) for name, values in OPTIONS.items() if chance()})
    return net


def for_optimal_power_flow(seed):
    """Without the elements that pandapower's OPF treats otherwise than its own power flow does."""
    draw = _Draw(seed)
    net, some, one, chance = draw.net, draw.some, draw.one, draw.chance
    draw.lines(one(100, 40, 25))
    draw.transformers(0, (110, 20))
    draw.demand()
    pieces = chance(0.3)

    def limits(low, high):
        return {"min_p_mw": low, "max_p_mw": high, "min_q_mvar": -high / 2, "max_q_mvar": high / 2}

    def price(table, index, low, high):
        first = some(low, high)
        if pieces and table in ("ext_grid", "gen", "sgen"):
            pp.create_pwl_cost(net, index, table, [[-100, 2, first], [2, 100, first + some(1, 20)]])
        else:
            square = 0 if pieces or table in ("load", "storage", "dcline") else some(0, 0.5)
            reactive = {} if pieces or table != "gen" else {"cq2_eur_per_mvar2": some(0, 0.1), "cp0_eur": 5}
            pp.create_poly_cost(net, index, table, first, cp2_eur_per_mw2=square, **reactive)

    for bus in (0, 3)[: one(1, 2)]:
        grid = pp.create_ext_grid(net, bus, 1.02, controllable=chance(), **limits(one(0, -20), 60))
        price("ext_grid", grid, 30, 60)
    price("gen", pp.create_gen(net, 2, 2, 1.015, controllable=chance(0.8), **limits(0, 20)), 20, 70)
    price("sgen", pp.create_sgen(net, one(*MIDDLE), 1, controllable=True, **limits(0, some(2, 12))), 0, 70)
    price("load", pp.create_load(net, one(*MIDDLE), 1, controllable=True, **limits(0.5, 3)), -70, -20)
    price("storage", pp.create_storage(net, one(*MIDDLE), 0, 4, controllable=True, **limits(-2, 2)), -60, -30)
    pp.create_sgen(net, one(*MIDDLE), some(0, 2), 0.1, scaling=0.7, controllable=False)
    pp.create_impedance(net, 5, 7, 0.002, 0.005, one(1, 10))
    if chance():
        reactive = {
            f"{side}_q_{end}_mvar": most for side, most in (("min", -2), ("max", 2)) for end in ("from", "to")
        }
        price("dcline", pp.create_dcline(net, 1, 5, one(-1, 1), 0, 0, 1.02, 1, max_p_mw=5, **reactive), -3, 3)
    pp.create_switch(net, 7, 7, "l", closed=chance())
    return net
