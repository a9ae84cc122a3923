"""Seeded grids below a substation, and fine scans of them by a power flow of the tests' own."""

import itertools

import networkx as nx
import numpy as np
from model_cases import case_of, device, line, load, market

from acnet.case.grid import Tap

COUPLER_PU = 1e-8j  # stands for no impedance


def substation(seed):
    """A case, and the arguments of a connection at its buses 4 to 7.

    Buses 0 and 1 are the coupled upper busbars, and 2 and 3 the lower ones. Lines may be far more reactive
    than resistive, so that voltages peak, and a plant may already send power upstream.
    """
    rng = np.random.default_rng(seed)
    periods, x_per_r = int(rng.choice([1, 2, 6])), rng.choice([0.7, 2, 3.5])
    circuit, step = {"r_pu": 0.001, "x_pu": rng.uniform(0.005, 0.02)}, rng.choice([0.015, 0.04])
    taps = tuple(Tap(position=k, ratio=1 + step * k, **circuit) for k in (-1, 0, 1))
    branches = [
        line("upper", 0, 1, kind="switch"),
        line("lower", 2, 3, kind="switch", closed=rng.random() < 0.6, max_i_from_pu=rng.uniform(2, 12)),
        *(
            line(f"t{k}", k, k + 2, **circuit, kind="transformer", taps=taps, tap_position=0, max_s_mva=12)
            for k in (0, 1)
        ),
    ]
    for k, ends in enumerate([(2, 4), (4, 5), (3, 6), (6, 7), (5, 7), (4, 6)][: rng.integers(5, 7)]):
        r, charging = rng.uniform(0.01, 0.04) / np.sqrt(x_per_r), rng.uniform(0, 0.02)
        rating = rng.uniform(2, 6) if rng.random() < 0.3 else None
        fields = {"closed": k < 4, "switchable": True, "max_i_from_pu": rating, "max_i_to_pu": rating}
        branches.append(line(k, *ends, r, r * x_per_r, b_from_pu=charging, b_to_pu=charging, **fields))
    devices = [market(1, max_sell_mw=rng.uniform(2, 8) if rng.random() < 0.2 else None)]
    for bus in range(4, 8):
        p = rng.uniform(0.05, 0.45, periods)
        shares = {"const_z_p_share": 0.3, "const_i_p_share": 0.4} if rng.random() < 0.2 else {}
        devices.append(load(tuple(p), q_mvar=tuple(0.3 * p), name=f"load {bus}", bus=bus, **shares))
    if rng.random() < 0.5:
        output = tuple(rng.uniform(0, 1.2, periods))
        devices.append(device("pv", bus=int(rng.integers(4, 8)), available_mw=output))
    band = rng.choice([0.6, 0.9, 0.95]), rng.choice([1.03, 1.05, 1.1])
    profile = rng.uniform(0.3, 1, periods) * (rng.random(periods) < 0.7)
    profile[rng.integers(periods)] = 1.0
    asked = {
        "kind": "load" if rng.random() < 0.25 else "generation",
        "power_factor": float(rng.choice([1, 0.98, 0.95, 0.9])),
        "profile": profile.tolist(),
    }
    return case_of(*devices, branches=tuple(branches), band=band, vm_pu=1.01), asked


def per_mw(asked):
    return complex(1 if asked["kind"] == "generation" else -1, -np.tan(np.arccos(asked["power_factor"])))


def holds(case, periods, added, opened=None, taps=None):
    """Whether the limits are kept in each of these periods, with these MVA added by bus.

    `taps` are positions by transformer. The injections are raised in stages, to stay on the upper branch.
    """
    grid, count = case.grid, len(case.grid.buses)
    closed = [b for b in grid.branches if (b.closed if opened is None else b.id not in opened)]
    into = np.zeros((2, len(closed), count), complex)  # the current into each end, from the voltages
    for k, b in enumerate(closed):
        ratio = next((tap.ratio for tap in b.taps if tap.position == (taps or {}).get(b.id)), b.ratio)
        y, ends = 1 / (complex(b.r_pu, b.x_pu) or COUPLER_PU), [b.from_bus, b.to_bus]
        into[0, k, ends] = (y + 1j * b.b_from_pu) / ratio**2, -y / ratio
        into[1, k, ends] = -y / ratio, y + 1j * b.b_to_pu
    ends, matrix = np.array([(b.from_bus, b.to_bus) for b in closed]).T, np.zeros((count, count), complex)
    np.add.at(matrix, ends, into)
    terms, new = np.zeros((3, len(periods), count), complex), np.zeros((len(periods), count), complex)
    for d in case.devices[1:]:
        if d.kind == "pv":
            terms[0, :, d.bus] += np.take(d.available_mw, periods)
        else:
            p, z, i = np.take(d.p_mw, periods), d.const_z_p_share, d.const_i_p_share
            terms[:, :, d.bus] -= p * (1 - z - i) + 1j * np.take(d.q_mvar, periods), p * i, p * z
    for bus, s in added.items():
        new[:, bus] = s
    v, kept = _voltages(matrix, terms, new, grid.sources[0].vm_pu)
    bus = grid.buses[0]
    kept &= ((np.abs(v) >= bus.min_vm_pu) & (np.abs(v) <= bus.max_vm_pu)).all(axis=1)
    for at, rows, name in zip(ends, into, ("max_i_from_pu", "max_i_to_pu"), strict=True):
        current = np.abs(v @ rows.T)
        kept &= (current <= [getattr(b, name) or np.inf for b in closed]).all(axis=1)
        kept &= (current * np.abs(v[:, at]) <= [b.max_s_mva or np.inf for b in closed]).all(axis=1)
    return kept & (-(v[:, 0] * np.conj(v @ matrix[0])).real <= (case.devices[0].max_sell_mw or np.inf))


def _voltages(matrix, terms, new, source_pu):
    """By Newton's method in real and imaginary parts, and whether each is a solution on the upper branch."""
    v, eye = np.full(new.shape, source_pu, complex), np.eye(len(matrix))
    with np.errstate(all="ignore"):
        for share in (0, 0.4, 0.7, 0.9, 1):
            for _ in range(20 if share == 1 else 2):
                vm, current = np.abs(v), np.conj(v @ matrix.T)
                lack = (v * current - terms[0] - share * new - vm * (terms[1] + vm * terms[2]))[:, 1:]
                own, slope = current[..., None] * eye, ((terms[1] / vm + 2 * terms[2])[..., None] * eye)
                other = v[..., None] * matrix.conj()
                both = own + other - slope * v.real[..., None], 1j * (own - other) - slope * v.imag[..., None]
                wide = np.concatenate([part[:, 1:, 1:] for part in both], axis=2)
                jacobian = np.concatenate([wide.real, -wide.imag], axis=1)
                if (solved := np.abs(lack).max(axis=1) < 2e-7).all():
                    break
                step = np.linalg.solve(jacobian, np.hstack([lack.real, -lack.imag])[..., None])[..., 0]
                step = np.clip(np.nan_to_num(step), -0.2, 0.2)
                v[:, 1:] -= step[:, : len(eye) - 1] + 1j * step[:, len(eye) - 1 :]
        return v, solved & (np.linalg.slogdet(jacobian)[0] > 0)


def sizes_hold(case, asked, split, sizes, opened=None, settings=(None,), q_per_p=(None,)):
    """For each size, whether every period has one of these tap settings and reactive powers that holds."""
    output = np.outer(sizes, asked["profile"]).ravel()
    periods, kept = np.tile(np.arange(case.periods), len(sizes)), np.zeros(len(output), bool)
    for taps, q in itertools.product(settings, q_per_p):
        if (left := ~kept).any():
            s = output[left] * (per_mw(asked) if q is None else complex(1, q))
            kept[left] = holds(case, periods[left], {bus: s * x for bus, x in split.items()}, opened, taps)
    return kept.reshape(len(sizes), -1).all(axis=1)


def radial_topologies(case):
    """The sets of open branches with which the lines feed each bus from the substation in one way."""
    lines = [b for b in case.grid.branches if b.switchable]
    fixed = {b.id for b in case.grid.branches if not (b.closed or b.switchable)}
    for closed in itertools.combinations(lines, 4):
        graph = nx.MultiGraph([(max(b.from_bus, 3), b.to_bus) for b in closed])
        if len(graph) == 5 and nx.is_tree(graph):
            yield fixed | {b.id for b in lines if b not in closed}


def set_points_hold(case, asked, result, points=40):
    """Whether the answer's own topology and set points keep the limits at every output, in every period."""
    rows, table = result.details["buses"], result.details["set_points"]
    total, kept = sum(row["capacity_kw"] for row in rows), True
    for t, share in enumerate(asked["profile"]):
        values = {}
        for row in (row for row in table if row["period"] == t + 1):
            values.setdefault(row["element"], []).append((row["output_kw"] / 1e3, row["value"]))
        outputs = [p for p, _ in next(iter(values.values()), [(0, 0), (share * total / 1e3, 0)])]
        assert outputs[0] == 0 and np.isclose(outputs[-1], share * total / 1e3)
        for k in range(max(len(outputs) - 1, 1)):
            way, last = np.linspace(0, 1, points), min(k + 1, len(outputs) - 1)
            if k and outputs[k] == outputs[last]:  # a tap and the reactive powers step together
                way = np.ones(points)
            p, added = outputs[k] + way * (outputs[last] - outputs[k]), {}
            for row in rows:
                added[row["bus"]] = p * row["capacity_kw"] / (total or 1) * per_mw(asked)
                if "inverters" in asked["control"] and asked["kind"] == "generation":
                    q = [q for _, q in values.get(f"new plant at bus {row['bus']}", [(0, 0)] * len(outputs))]
                    q, most = q[k] + way * (q[last] - q[k]), np.abs(added[row["bus"]].imag)
                    kept &= (np.abs(q) <= most + 1e-9).all()
                    added[row["bus"]] = added[row["bus"]].real + 1j * q
            taps = {name.split()[1]: some[last][1] for name, some in values.items() if "branch" in name}
            # A line may end at a limit itself, which this power flow meets only to its own accuracy.
            kept &= holds(_eased(case), [t] * points, added, rows[0].get("open_branches"), taps).all()
    return kept


def _eased(case, by=1e-6):
    buses = [b.replace(min_vm_pu=b.min_vm_pu - by, max_vm_pu=b.max_vm_pu + by) for b in case.grid.buses]
    ratings = ("max_i_from_pu", "max_i_to_pu", "max_s_mva")
    branches = [
        b.replace(**{name: (1 + by) * getattr(b, name) for name in ratings if getattr(b, name)})
        for b in case.grid.branches
    ]
    return case.replace(grid=case.grid.replace(buses=buses, branches=branches))
