"""Radial studies for the benchmarks: seeded stand-in devices and profiles on a feeder, and a SimBench day."""

import numpy as np

import acnet
from acnet.case.devices import Renewable
from acnet.io.formats import read_network

KINDS = ("inverters", "capacitors", "hourly", "storage", "microgrid", "fixed", "taps")


def draw(feeder, kind, seed, periods=24):
    """`periods` divides one day. The first two kinds have one period, and the first three minimize loss."""
    rng, case = np.random.default_rng(seed), acnet.read_case(feeder)
    periods = 1 if kind in KINDS[:2] else periods
    loads, hour = case.of(acnet.Load), (np.arange(periods) + 0.5) * 24 / periods
    peak = sum(load.p_mw for load in loads)

    def bump(centre, width):
        return np.exp(-(((hour - centre) / width) ** 2))

    def profile(values):
        return tuple((values * (1 + 0.03 * rng.normal(size=periods))).tolist()) if periods > 1 else 1.0

    def buses(count):
        return enumerate(loads[k].bus for k in rng.choice(len(loads), count, replace=False))

    shapes = [
        np.array(profile(0.35 + 0.6 * bump(centre, width))) for centre, width in ((19, 3), (12, 4), (9, 6))
    ]
    devices = [
        load.replace(
            **{key: (getattr(load, key) * shapes[k * 3 // len(loads)]).tolist() for key in ("p_mw", "q_mvar")}
        )
        for k, load in enumerate(loads)
    ]
    count, sun = max(len(loads) // 15, 3), np.array(profile(bump(12.5, 3.2) * (np.abs(hour - 12.5) < 7)))
    size = 0.5 * peak / count
    inverter = {"min_q_mvar": -0.4 * size, "max_q_mvar": 0.4 * size, "max_s_mva": 1.05 * size}
    for k, bus in buses(count):
        if kind == "capacitors":
            devices.append(
                acnet.Shunt(
                    name=f"bank {k}", bus=bus, q_mvar=-0.15 * size, step=0, max_step=5, controllable=True
                )
            )
        else:
            more = {"curtailable": False} if kind == "hourly" else inverter
            devices.append(acnet.Pv(name=f"pv {k}", bus=bus, available_mw=(size * sun).tolist(), **more))
    if kind in KINDS[:3]:
        rules = acnet.Switching(per_period=periods > 1, operation_loss_mwh=0.002 * (periods > 1))
        return case.replace(
            devices=[*devices, *case.of(acnet.ExternalGrid)],
            periods=periods,
            period_h=24 / periods if periods > 1 else 1,
            switching=rules,
        )
    price, size = np.array(profile(55 + 25 * bump(8, 2) - 15 * bump(13, 2) + 50 * bump(19, 2))), 0.1 * peak
    for source in case.grid.sources:
        prices = {"buy_price_per_mwh": price.tolist(), "sell_price_per_mwh": (0.6 * price).tolist()}
        devices.append(acnet.Market(name=f"market {source.bus}", bus=source.bus, max_sell_mw=peak, **prices))
    store = {"max_e_mwh": 3 * size, "initial_e_mwh": size, "max_charge_mw": size, "max_discharge_mw": size}
    devices += [
        acnet.Battery(
            name=f"battery {k}", bus=bus, charge_efficiency=0.95, discharge_efficiency=0.95, **store
        )
        for k, bus in buses(2)
    ]
    unit = {
        "min_p_mw": 0.4 * size,
        "max_p_mw": 1.5 * size,
        "max_q_mvar": 0.7 * size,
        "min_up_h": 3,
        "start_cost": 30 * size,
    }
    cost, grid, rules = acnet.Cost(per_mwh=70, per_h=9 * size), case.grid, acnet.Switching()
    if kind != "storage":
        devices += [
            acnet.Generator(name=f"turbine {k}", bus=bus, committable=True, cost=cost, **unit)
            for k, bus in buses(2)
        ]
        rules = acnet.Switching(per_period=True, cost_per_operation=0.5) if kind == "microgrid" else None
    if kind == "taps":  # a regulator in the first line, and narrow limits
        head = grid.branches[0]
        taps = [
            {"position": k, "ratio": 1 - 0.01 * k, "r_pu": head.r_pu, "x_pu": head.x_pu} for k in range(-5, 6)
        ]
        branches = [head.replace(taps=taps, tap_position=0, switchable=False), *grid.branches[1:]]
        grid = grid.replace(
            branches=branches, buses=[bus.replace(min_vm_pu=0.96, max_vm_pu=1.03) for bus in grid.buses]
        )
    return case.replace(grid=grid, devices=devices, periods=periods, period_h=24 / periods, switching=rules)


def simbench_day(window):
    """1-MV-rural--2-sw with its generators curtailable, and its stores free and half full."""
    import simbench

    code = "1-MV-rural--2-sw"
    case, stores, devices = (
        acnet.read_case(f"simbench:{code}@{window}"),
        simbench.get_simbench_net(code).storage,
        [],
    )
    for device in case.devices:
        if device.name.startswith("storage:"):
            row = stores.loc[int(device.name.partition(":")[2])]
            limits = {"max_e_mwh": row.max_e_mwh, "max_charge_mw": row.sn_mva, "max_discharge_mw": row.sn_mva}
            limits |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), row.efficiency_percent)
            device = acnet.Battery(
                name=device.name, bus=device.bus, initial_e_mwh=row.max_e_mwh / 2, **limits
            )
        elif device.kind in ("pv", "wind"):
            device = device.replace(curtailable=True)
        elif device.kind == "generator":
            device = device.replace(min_p_mw=np.minimum(device.p_mw, 0).tolist())
        devices.append(device)
    return case.replace(devices=devices, switching=acnet.Switching())


def tap_day(rules):
    """A winter day behind two parallel transformers. The capacitor, battery and inverters are stand-ins.

    `rules` has fields of the transformers, and may ask for `flexible` devices and for `switching`.
    """
    rules, code = dict(rules), "simbench:1-MV-rural--0-sw@2016-12-20+24x1h"
    case = read_network(code, taps=True).case
    devices = [
        *case.devices,
        acnet.Shunt(name="bank", bus=47, q_mvar=-0.5, step=0, max_step=3, controllable=True),
    ]
    if rules.pop("flexible", False):
        peaks = {plant.name: float(np.max(plant.available_mw)) for plant in case.of(Renewable)}
        room = {name: 0.33 * peaks[name] for name in sorted(peaks, key=peaks.get)[-6:]}
        devices = [
            d.replace(min_q_mvar=-room[d.name], max_q_mvar=room[d.name]) if d.name in room else d
            for d in devices
        ]
        size = {"max_e_mwh": 4, "initial_e_mwh": 2, "max_charge_mw": 1, "max_discharge_mw": 1}
        efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
        devices.append(acnet.Battery(name="battery", bus=68, **size, **efficiencies))
    switching = acnet.Switching() if rules.pop("switching", False) else None
    grid = case.grid.replace(branches=[b.replace(**rules) if b.taps else b for b in case.grid.branches])
    return case.replace(grid=grid, devices=devices, switching=switching)
