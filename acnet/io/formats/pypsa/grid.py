"""PyPSA's buses, lines and transformers as a grid, with a source in each sub-network."""

import math
from collections.abc import Iterator

import numpy as np

from acnet.case.grid import Branch, Bus, Grid, Source
from acnet.case.record import Array, Id
from acnet.graph import components
from acnet.io.formats.pypsa.folder import BRANCHES, Components, Export, distinct_names
from acnet.io.formats.pypsa.slack import slacks
from acnet.io.parsing.values import label

_USUAL_VM_PU = 0.9, 1.1
_UNBUILT_MVA = 1e-6


class Network:
    """Arrays are by bus, but for `regulates`, which says of each generator whether it holds a voltage."""

    def __init__(self, export: Export) -> None:
        self.export, self.buses = export, export["buses"]
        self.ids: list[Id] = [label(name) for name in self.buses.names]
        self.kv = self.buses.static("v_nom", 1.0)
        self.buses.refuse(~(self.kv > 0), "v_nom must be above 0")
        is_ac, links = self.buses.text("carrier", "AC") == "AC", list[tuple[int, int]]()
        for table in (export[stem] for stem in BRANCHES):
            start, end = table.buses("bus0"), table.buses("bus1")
            table.refuse(
                ~(is_ac[start] & is_ac[end]), "a grid whose buses' carrier is not AC is not modelled"
            )
            links += zip(start[table.active].tolist(), end[table.active].tolist(), strict=True)
        self.wired = np.isin(np.arange(len(self.ids)), links)
        export.note("Bus {} is not AC, and is only a balance of energy.", self.buses.named(~is_ac))
        self.is_ac, island = is_ac, components(links, range(len(self.ids)))
        parts = np.array([island[k] for k in range(len(self.ids))])
        self.slack_buses, self.regulates = slacks(export, parts, self.wired)
        held = np.isin(np.arange(len(self.ids)), export["generators"].buses()[self.regulates])
        self.vm_pu = self.buses.constant("v_mag_pu_set", 1.0, held)

    def grid(self, peak_mw: float) -> Grid:
        base = 100.0 if peak_mw >= 100 else 10.0 if peak_mw >= 10 else 1.0
        names = distinct_names(self.export, BRANCHES)
        branches = (*self._lines(names["lines"], base), *self._transformers(names["transformers"], base))
        sources = [
            source
            for k in self.slack_buses
            for source in self.buses.make(
                Source, k, bus=self.ids[k], vm_pu=self.vm_pu[k], holds_voltage=not self.wired[k]
            )
        ]
        return Grid(base_mva=base, buses=tuple(self._buses()), branches=branches, sources=tuple(sources))

    def _buses(self) -> Iterator[Bus]:
        table = self.buses
        low, high = table.static("v_mag_pu_min", 0.0), table.static("v_mag_pu_max", math.inf)
        self.export.note(
            f"PyPSA gives no voltage limits for bus {{}}, so {_USUAL_VM_PU[0]} and {_USUAL_VM_PU[1]} pu are "
            "assumed. Set grid.min_vm_pu and grid.max_vm_pu to change them.",
            table.named(((low == 0) | np.isinf(high)) & self.wired),
        )
        low, high = np.where(low == 0, _USUAL_VM_PU[0], low), np.where(np.isinf(high), _USUAL_VM_PU[1], high)
        x, y = table.static("x", 0.0), table.static("y", 0.0)
        drawn = x.any() or y.any()
        for k, key in enumerate(self.ids):
            own = {"internal": not self.is_ac[k]} | ({"x": x[k], "y": y[k]} if drawn else {})
            yield from table.make(
                Bus, k, id=key, vn_kv=self.kv[k], min_vm_pu=low[k], max_vm_pu=high[k], **own
            )

    def _lines(self, names: list[str], base: float) -> Iterator[Branch]:
        table = self.export["lines"]
        z = table.static("r", 0.0) + 1j * table.static("x", 0.0)
        g, b = table.static("g", 0.0), table.static("b", 0.0)
        length, parallel = table.static("length", 0.0), table.static("num_parallel", 1.0)
        for k, own in _types(table, "line_types", _LINE_TYPE).items():
            z[k] = complex(own["r_per_length"], own["x_per_length"]) * length[k] / parallel[k]
            b[k] = 2e-9 * math.pi * own["f_nom"] * own["c_per_length"] * length[k] * parallel[k]
        ohms = self.kv[table.buses("bus0")] ** 2 / base
        circuits = {"ratio": np.ones(len(table)), "shift_degree": np.zeros(len(table))}
        return self._branches(table, names, z / ohms, (g + 1j * b) * ohms, table.capacity("s_nom"), circuits)

    def _transformers(self, names: list[str], base: float) -> Iterator[Branch]:
        table = self.export["transformers"]
        z = table.static("r", 0.0) + 1j * table.static("x", 0.0)
        y = table.static("g", 0.0) + 1j * table.static("b", 0.0)
        mva, ratio, side = (
            table.static("s_nom", 0.0),
            table.static("tap_ratio", 1),
            table.static("tap_side", 0),
        )
        shift = table.constant("phase_shift", 0.0).copy()
        position, parallel = table.static("tap_position", 0.0), table.static("num_parallel", 1.0)
        for k, own in _types(table, "transformer_types", _TRANSFORMER_TYPE).items():
            r, g = own["vscr"] / 100, own["pfe"] / (1000 * own["s_nom"])
            z[k] = complex(r, np.sqrt((own["vsc"] / 100) ** 2 - r**2)) / parallel[k]
            y[k] = complex(g, -np.sqrt(max((own["i0"] / 100) ** 2 - g**2, 0.0))) * parallel[k]
            mva[k], side[k], shift[k] = own["s_nom"], own["tap_side"], own["phase_shift"]
            ratio[k] = 1 + (position[k] - own["tap_neutral"]) * own["tap_step"] / 100
        free = table.static("phase_shift_min", 0.0) < table.static("phase_shift_max", 0.0)
        if not self.export.optimized:
            table.refuse(free, "a phase shift that is a decision is not modelled")
        elif free.any():
            best = table.result("phase_shift_opt")
            table.refuse(
                free & (np.ptp(best, axis=0) > 1e-9), "phase_shift_opt varies in time, which is not modelled"
            )
            self.export.note("The phase shift of transformer {} is fixed at its optimum.", table.named(free))
            shift[free] = best[0, free]
        table.refuse(~(mva > 0), "s_nom must be above 0, as it is the base of the impedance")
        model = table.text("model", "t")
        table.refuse(~np.isin(model, ("t", "pi")), "model must be t or pi")
        to_pi = np.where(model == "t", 1 + z * y / 4, 1.0)
        # A tap at the to-bus is the inverse tap at the from-bus, with the impedance referred through it.
        ratio = np.where(ratio == 0, 1.0, ratio)
        scale = to_pi * base / mva * np.where(side == 1, ratio**2, 1.0)
        circuits = {"ratio": np.where(side == 1, 1 / ratio, ratio), "shift_degree": shift}
        return self._branches(table, names, z * scale, y / scale, table.capacity("s_nom", mva), circuits)

    def _branches(
        self, table: Components, names: list[str], z: Array, y: Array, mva: Array, circuits: dict[str, Array]
    ) -> Iterator[Branch]:
        """z is the series impedance and y the whole shunt admittance, in per unit."""
        kind, start, end = BRANCHES[table.stem], table.buses("bus0"), table.buses("bus1")
        unbuilt = table.flag("s_nom_extendable") & (mva < _UNBUILT_MVA)
        self.export.note(
            f"PyPSA did not build {kind} {{}}, so it is open. PyPSA's voltage law still holds the angles at "
            "its ends equal, so the model dc may cost less than PyPSA's objective.",
            table.named(unbuilt),
        )
        self.export.note(
            f"The s_nom of {kind} {{}} is 0, which is taken as no limit.", table.named(~unbuilt & (mva == 0))
        )
        share, angle = table.constant("s_max_pu", 1.0), table.static("v_ang_max", math.inf)
        table.refuse(~(share > 0), "s_max_pu must be above 0; make it inactive to open it")
        parallel = np.where(table.text("type") == "", 1.0, table.static("num_parallel", 1.0))
        for k, name in enumerate(names):
            closed, most = bool(table.active[k] and not unbuilt[k]), mva[k] * share[k]
            yield from table.make(
                Branch,
                k,
                id=label(name),
                kind=kind,
                from_bus=self.ids[start[k]],
                to_bus=self.ids[end[k]],
                r_pu=z[k].real,
                x_pu=z[k].imag,
                **dict.fromkeys(("g_from_pu", "g_to_pu"), y[k].real / 2),
                **dict.fromkeys(("b_from_pu", "b_to_pu"), y[k].imag / 2),
                **{key: values[k] for key, values in circuits.items()},
                closed=closed,
                switchable=closed and kind == "line",
                max_s_mva=None if unbuilt[k] or most in (0, math.inf) else most,
                circuits=int(parallel[k]) if parallel[k] >= 1 and parallel[k].is_integer() else 1,
                min_angle_degree=-angle[k] if angle[k] < 360 else None,
                max_angle_degree=angle[k] if angle[k] < 360 else None,
            )


_LINE_TYPE = {"f_nom": 50.0} | dict.fromkeys(("r_per_length", "x_per_length", "c_per_length"), 0.0)
_TRANSFORMER_TYPE = dict.fromkeys(
    ("s_nom", "vsc", "vscr", "pfe", "i0", "phase_shift", "tap_side", "tap_neutral", "tap_step"), 0.0
)


def _types(table: Components, stem: str, defaults: dict[str, float]) -> dict[int, dict[str, float]]:
    """The data of each branch's type. PyPSA writes out a standard one when it solves the network."""
    types, words = table.export[stem], table.text("type")
    columns = {key: types.static(key, default) for key, default in defaults.items()}
    known = {key: {name: values[k] for name, values in columns.items()} for key, k in types.index.items()}
    types.unread.clear()
    wanted = (words != "") & ((table.static("x", 0.0) == 0) | (not table.export.solved))
    if stem == "line_types" and any(label(word) not in known for word in words[wanted]):
        known = _standard_line_types() | known
    found = np.array([label(word) in known for word in words], dtype=bool)
    table.refuse(wanted & ~found, f"its type is not in {stem}.csv; export with export_standard_types=True")
    return {int(k): known[label(words[k])] for k in np.flatnonzero(found)}


def _standard_line_types() -> dict[Id, dict[str, float]]:
    """PyPSA took most of its line types from pandapower. Its transformer types differ from pandapower's."""
    from pandapower.std_types import basic_line_std_types

    keys = {"r_per_length": "r_ohm_per_km", "x_per_length": "x_ohm_per_km", "c_per_length": "c_nf_per_km"}
    return {
        name: _LINE_TYPE | {ours: data[theirs] for ours, theirs in keys.items()}
        for name, data in basic_line_std_types().items()
    }
