"""Outages of a feeder from OpenDSS: the engine's replay of a result, and its own trial of every switching."""

from itertools import product

import numpy as np

from tests.support.opendss_engine import engine
from tests.support.opendss_feeders import TRUNK

BASES = "Set VoltageBases=[12.47]\nCalcV\nSolve\n"
_SWITCH = "switch=y r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0"


def seeded_feeder(folder, seed):
    """Three sections in a row behind switches, with laterals, banks and delta loads, and two long ties."""
    rng, lines = np.random.default_rng(seed), [TRUNK]
    for k, before in enumerate(("b", "n0", "n1")):
        one, two, lateral = (*rng.permutation([1, 2, 3])[:2], rng.integers(1, 4))
        wye, delta, pair, single = rng.integers(60, 400, 4)
        lines += [
            f"New Line.sw{k} bus1={before} bus2=m{k} {_SWITCH}",
            f"New Line.l{k} bus1=m{k} bus2=n{k} linecode=oh length={rng.uniform(0.5, 2):.2f}",
            f"New Line.lat{k} phases=1 bus1=n{k}.{lateral} bus2=e{k}.{lateral} r1=.8 x1=.8 r0=.8 x0=.8",
            f"New Load.y{k} bus1=n{k} kv=12.47 kw={wye} pf=.9 model={rng.choice([1, 2, 5])}",
            f"New Load.d{k} bus1=n{k} conn=delta kv=12.47 kw={delta} pf=.9",
            f"New Load.p{k} bus1=n{k}.{one}.{two} phases=1 conn=delta kv=12.47 kw={pair} pf=.9",
            f"New Load.e{k} bus1=e{k}.{lateral} phases=1 kv=7.2 kw={single} pf=.95",
            f"New Capacitor.c{k} bus1=m{k} kv=12.47 kvar=150 conn={rng.choice(['wye', 'delta'])}",
        ]
    nodes = "".join(f".{node}" for node in sorted(rng.permutation([1, 2, 3])[: 1 + seed % 2]))
    lines += [
        f"New Line.far bus1=s bus2=t linecode=oh length={rng.uniform(25, 70):.1f}",
        f"New Line.tie0 bus1=t bus2=n2 {_SWITCH}",
        f"New Line.tie1 phases={1 + seed % 2} bus1=a{nodes} bus2=n{rng.integers(2)}{nodes} {_SWITCH}",
        "Open Line.tie0 2\nOpen Line.tie1 2",
        BASES,
    ]
    (path := folder / "Master.dss").write_text("\n".join(lines), encoding="utf-8")
    return path


def replayed(master, result, folder):
    """The engine's loss after plan.dss, and its lowest and highest voltage on the phases that are fed."""
    result.save(folder)
    solved, nodes = engine(master, folder / "plan.dss"), result.tables["node"].dropna(subset="vm_pu")
    voltages = [solved.vm_pu[node] for node in nodes.node]
    return solved.loss_kw, min(voltages), max(voltages)


def least_unserved(master, out, switches, limits=(0.9, 1.1)):
    """In kW, over the radial states of the switches, with the elements `out` open. Only the engine is used.

    Conductors and wye windings feed a phase. A load or a bank is disconnected from the phases that are dark.
    """
    circuit = engine(master).dss.ActiveCircuit
    links, legs, sources = {}, {}, set()
    for name in map(str.lower, circuit.AllElementNames):
        circuit.SetActiveElement(name)
        element, kind = circuit.ActiveCktElement, name.partition(".")[0]
        if kind not in ("line", "transformer", "vsource", "load", "capacitor"):
            continue
        numbers, count = np.reshape(element.NodeOrder, (element.NumTerminals, -1)), element.NumPhases
        ends = [
            [f"{bus.split('.')[0]}.{k}" for k in row]
            for bus, row in zip(element.BusNames, numbers, strict=True)
        ]
        if kind == "vsource":
            sources |= set(ends[0])
        elif kind in ("line", "transformer"):
            links[name] = list(zip(ends[0][:count], ends[1][:count], strict=True))
        else:
            legs[name] = list(_legs(element, kind, ends[0]))
    states = []
    for closed in product((True, False), repeat=len(switches)):
        opened = {*out, *(name for name, on in zip(switches, closed, strict=True) if not on)}
        if fed := _fed_radially(sources, [pair for name in links.keys() - opened for pair in links[name]]):
            dark = [kw for own in legs.values() for nodes, kw, _ in own if not nodes <= fed]
            states.append((sum(dark), opened, fed))
    for unserved, opened, fed in sorted(states, key=lambda state: state[0]):
        commands = [f"close {name} {end}" for name in switches for end in (1, 2)]
        commands += [f"open {name} {end}" for name in opened for end in (1, 2)]
        for name, own in legs.items():
            if len(kept := [text for nodes, _, text in own if nodes <= fed]) < len(own):
                commands += [f"disable {name}", *(f"new {name}_{k} {text}" for k, text in enumerate(kept))]
        solved = engine(master, *commands)
        if all(limits[0] <= solved.vm_pu[node] <= limits[1] for node in fed):
            return unserved
    return None


def _legs(element, kind, nodes):
    """For each leg of a load or a bank: its phases, its kW, and what defines it as an element of its own."""
    count, value = element.NumPhases, lambda key: element.Properties(key).Val
    bus, in_delta = nodes[0].split(".")[0], value("conn").lower() in ("delta", "ll")
    kv = float(value("kv")) / (1 if in_delta or count == 1 else np.sqrt(3))
    kvar = float(value("kvar").strip("[] ")) / count
    kw = float(value("kw")) / count if kind == "load" else 0.0
    for k in range(count):
        own = [nodes[k], nodes[(k + 1) % max(count, 2)]] if in_delta else [nodes[k]]
        place = ".".join([bus, *(node.split(".")[1] for node in own)])
        text = f"phases=1 bus1={place} conn={'delta' if in_delta else 'wye'} kv={kv}"
        power = f"kw={kw} kvar={kvar} model={value('model')}" if kind == "load" else f"kvar={kvar}"
        yield set(own), kw, f"{text} {power}"


def _fed_radially(sources, pairs):
    """The nodes that the sources reach, or none if there is a loop among them."""
    fed, size = set(sources), 0
    while size < (size := len(fed)):
        fed |= {node for pair in pairs if not fed.isdisjoint(pair) for node in pair}
    return fed if sum(one in fed for one, _ in pairs) == len(fed) - len(sources) else None
