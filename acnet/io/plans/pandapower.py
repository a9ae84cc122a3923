"""The results in a pandapower network, after runpp, runopp, rundcpp or rundcopp."""

from collections.abc import Iterator
from functools import cache
from math import isnan, nan

from acnet.case.devices import Device, Load, Shunt
from acnet.case.grid import Branch
from acnet.case.record import Id
from acnet.errors import InputError, listing
from acnet.io.formats.pandapower import from_net
from acnet.io.formats.pandapower.reading import Net, Reading, row_of
from acnet.io.plans.solved import Element, Figures, is_lossless

_DELIVERS = {"ext_grid": 1, "gen": 1, "sgen": 1, "asymmetric_sgen": 1, "storage": -1, "load": -1}
_ENDS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    **dict.fromkeys((*_DELIVERS, "motor", "ward", "asymmetric_load", "shunt"), ("bus",)),
    "trafo": ("hv_bus", "lv_bus"),
}
_FAMILIES = {
    **dict.fromkeys(("line", "impedance", "trafo"), "branch"),
    **dict.fromkeys(("load", "motor", "ward", "asymmetric_load"), "load"),
    "dcline": "dc_line",
    "shunt": "shunt",
}
_SOLVE = "run runpp, runopp, rundcpp or rundcopp on it"


def solved_net(net: Net, name: str) -> tuple[list[Element], bool]:
    """Its elements, and whether the solution is a DC one. `net` is not changed."""
    results = _Results(net, name)
    elements = list(results.elements())
    results.reading.stop_if_wrong()
    if results.lacking:
        raise InputError(
            f"{name}: has no result for {listing(list(results.lacking))}, so it was changed after it was "
            f"solved; {_SOLVE} again"
        )
    # A network's file does not keep the options of its last run.
    no_reactive = all(map(isnan, results.column("bus", "q_mvar").values()))
    return elements, no_reactive or is_lossless(elements)


class _Results:
    def __init__(self, net: Net, name: str) -> None:
        self.net, self.reading = net, Reading(net, name)
        self.column = cache(self._column)
        self.lacking: dict[str, None] = {}
        if not (net.get("converged") or net.get("OPF_converged")) or all(
            map(isnan, self.column("bus", "va_degree").values())
        ):
            self.reading.stop_if_wrong()
            raise InputError(f"{name}: is not solved, or its last run did not converge; {_SOLVE} first")
        self.case = from_net(net, name)

    def _column(self, table: str, column: str) -> dict[int, float]:
        rows = self.reading.table(f"res_{table}")
        return dict(zip(rows.index.tolist(), rows.number(column, nan).tolist(), strict=True))

    def _figures(self, table: str, index: int, sign: float = 1.0, /, **columns: str) -> Figures:
        if table != "switch" and index not in self.column(table, next(iter(columns.values()))):
            self.lacking[f"{table} {index}"] = None
        return {key: sign * self.column(table, column).get(index, nan) for key, column in columns.items()}

    def elements(self) -> Iterator[Element]:
        grid = self.case.grid
        assert grid
        prices = {"price_per_mwh": "lam_p"} if self.net.get("OPF_converged") else {}
        for bus in grid.buses:
            figures = {}
            if isinstance(bus.id, int):
                figures = self._figures("bus", bus.id, vm_pu="vm_pu", va_degree="va_degree", **prices)
            # No source reaches a bus that has no angle, and its price of 0 means nothing.
            fed = not isnan(figures.get("va_degree", 0.0))
            yield Element("bus", bus.id, (), figures if fed else {}, name=bus.name)
        for branch in grid.branches:
            ends = branch.from_bus, branch.to_bus
            yield Element("branch", branch.id, ends, self._branch(branch), branch.closed)
        yield from map(self._device, self.case.devices)
        yield from self._out_of_service(
            {*(b.id for b in grid.branches), *(d.name for d in self.case.devices)}
        )

    def _out_of_service(self, read: set[Id]) -> Iterator[Element]:
        for element, columns in _ENDS.items():
            table = self.reading.table(element)
            ids = table.index.tolist() if element == "line" else table.ids()
            for key, *buses in zip(ids, *(table.whole(column).tolist() for column in columns), strict=True):
                if key not in read:
                    yield Element(_FAMILIES.get(element, "unit"), key, tuple(buses), live=False)

    def _branch(self, branch: Branch) -> Figures:
        table, index = row_of(branch.id)
        sides = {"from": "from", "to": "to"}
        if table == "trafo":
            sides = {"from": "hv", "to": "lv"}
        elif table == "trafo3w":
            side = str(branch.id).rpartition(":")[2]
            sides = {"from" if side == "hv" else "to": side}
        elif table == "xward":
            return {}
        columns = {
            form.format(end): form.format(side)
            for end, side in sides.items()
            for form in ("p_{}_mw", "q_{}_mvar")
        }
        tap = {} if branch.tap_position is None else {"tap_position": float(branch.tap_position)}
        return self._figures(table, index, **columns) | tap

    def _device(self, device: Device) -> Element:
        (table, index), family, figures = row_of(device.name), "unit", {}
        if isinstance(device, Shunt):
            family, figures = "shunt", {"step": float(device.step)}
        elif isinstance(device, Load):  # its result would be what it draws at the voltage that it has
            family, figures = "load", {"p_mw": -vars(device)["p_mw"], "q_mvar": -vars(device)["q_mvar"]}
        elif table == "dcline":
            return self._dc_line(device.name, index)
        elif table in _DELIVERS:
            figures = self._figures(table, index, _DELIVERS[table], p_mw="p_mw", q_mvar="q_mvar")
        if family == "unit" and isnan(self.column("bus", "va_degree").get(vars(device)["bus"], 0.0)):
            figures = {}
        return Element(family, device.name, tuple(device.buses), figures, size=vars(device).get("max_p_mw"))

    def _dc_line(self, name: str, index: int) -> Element:
        figures = self._figures("dcline", index, p_from_mw="p_from_mw", p_to_mw="p_to_mw")
        figures |= self._figures("dcline", index, -1, q_from_mvar="q_from_mvar", q_to_mvar="q_to_mvar")
        row = self.reading.table("dcline").frame.loc[index]
        return Element("dc_line", name, (int(row.from_bus), int(row.to_bus)), figures)
