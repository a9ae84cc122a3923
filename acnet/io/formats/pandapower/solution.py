"""A solution as a pandapower network, whose power flow gives the solution's voltages and loss."""

import copy
from collections import defaultdict
from typing import Any

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import DcLine, Device, Load, Shunt
from acnet.case.feeding import reached
from acnet.case.grid import Branch, Grid, Source
from acnet.case.plan import Plan
from acnet.case.record import Id
from acnet.errors import InputError
from acnet.io.formats.pandapower.building import Builder, Snapshot, first
from acnet.io.formats.pandapower.convert import MODELLED, from_net
from acnet.io.formats.pandapower.files import quietly
from acnet.io.formats.pandapower.reading import Net

IDLE_MW = 1e-12  # pandapower takes a DC line's direction from the sign of its power


def solution_json(case: Case, state: Plan, net: Net = None) -> str:
    """The text of network.json: `net`, or else an equivalent of the case, with the first period applied.

    `state` is the completed plan that the check returns. `net` is not changed.
    """
    if case.grid is None:
        raise InputError(f"{case.name}: has no power grid to write as a pandapower network")
    with quietly():
        import pandapower

        solved = _solved(Snapshot(case, state), net)
        if not _same_dependence(case, solved):
            solved = _solved(Snapshot(case, state, frozen=True), net)
        solved.pop("profiles", None)  # SimBench's whole year, which a snapshot has no use for
        if "object" in solved.controller:
            solved["controller"] = solved.controller[solved.controller.object.notna()]
        pandapower.reset_results(solved)
        solved.converged = solved.OPF_converged = False
        return str(pandapower.to_json(solved))


def _solved(snapshot: Snapshot, original: Net) -> Net:
    import pandapower

    case, grid = snapshot.case, snapshot.case.grid
    assert grid is not None
    if original is None:
        net = pandapower.create_empty_network(name=case.name, sn_mva=grid.base_mva)
        Builder(net, snapshot, {}).add(grid.buses, grid.branches, grid.sources, case.devices)
        if (net.line.x_ohm_per_km == 0).any():  # the default start divides by the reactance
            net.user_pf_options["init"] = "flat"
        return net
    net = copy.copy(original)
    for key, value in original.items():
        if key in Changes.TABLES or key.startswith("res_"):
            net[key] = value.copy()
    Changes(net, snapshot, grid, from_net(original, case.name)).apply()
    options = original.get("user_pf_options") or {}  # the set points are those that the limits leave
    net["user_pf_options"] = {
        name: value for name, value in options.items() if not name.startswith("enforce_")
    }
    return net


def _same_dependence(case: Case, net: Net) -> bool:
    """Whether pandapower, which has one voltage dependence a bus, gives every device its own."""
    if not any(load.voltage_dependent for load in case.of(Load)):
        return True

    def dependent(loads: list[Load]) -> list[tuple[float, ...]]:
        shares = Snapshot(case, {}).shares
        rows = ((first(d.p_mw), first(d.q_mvar), *shares(d).values()) for d in loads if d.voltage_dependent)
        return sorted(tuple(round(value, 9) for value in row) for row in rows)

    plain = copy.copy(net)  # what is controllable follows the voltage in a power flow too
    for table in ("load", "sgen", "storage"):
        plain[table] = net[table].assign(controllable=False)
    return dependent(from_net(plain).of(Load)) == dependent(case.of(Load))


class Changes:
    """Edits the user's own network, `base` being the case that it was read as."""

    TABLES = (*MODELLED, "switch")

    def __init__(self, net: Net, snapshot: Snapshot, grid: Grid, base: Case) -> None:
        assert base.grid is not None
        self.net, self.snapshot, self.grid, self.base, self.base_grid = net, snapshot, grid, base, base.grid
        self.fed = reached(grid, filter(snapshot.closed, grid.branches))
        self.cells: dict[tuple[str, str], dict[int, Any]] = defaultdict(dict)

    def apply(self) -> None:
        branches, devices = self._branches(), self._devices()
        rooted = self._sources()
        live, links = self.net.bus.index[self.net.bus.in_service.astype(bool)], self.net.dcline
        for row in links.index[~(links.from_bus.isin(live) & links.to_bus.isin(live))]:
            self._set(f"dcline:{row}", in_service=False)  # pandapower would keep its other end running
        for (table, column), cells in self.cells.items():
            values = self.net[table].get(column)
            if values is not None and values.dtype.kind in "iu":
                self.net[table][column] = values.astype(float)
            self.net[table].loc[list(cells), column] = list(cells.values())
        known = {bus.id for bus in self.base_grid.buses}
        index: dict[Id, int] = {bus: bus for bus in known if isinstance(bus, int)}
        Builder(self.net, self.snapshot, index).add(
            [bus for bus in self.grid.buses if bus.id not in known],
            branches,
            [source for source in self.grid.sources if source.bus not in rooted],
            devices,
        )

    def _set(self, element: Id, **values: Any) -> None:
        table, index = _row(element)
        for column, value in values.items():
            self.cells[table, column][index] = value

    def _branches(self) -> list[Branch]:
        """Operate the network's own branches, and return those that it does not have."""
        now = {branch.id: branch for branch in self.grid.branches}
        for old in self.base_grid.branches:
            if (branch := now.pop(old.id, None)) is None:
                live = old.closed or old.opens_at != "both"
                if live and not self.fed.isdisjoint((old.from_bus, old.to_bus)):
                    self._take_out(old)
                continue
            closed, position = self.snapshot.closed(branch), self.snapshot.position(branch)
            if closed != old.closed or (not closed and branch.opens_at != old.opens_at):
                self._operate(branch, closed)
            if position != old.tap_position:
                self._set(branch.id, tap_pos=float(position or 0))
        return list(now.values())

    def _operate(self, branch: Branch, closed: bool) -> None:
        cut = set() if closed else {"from", "to"} if branch.opens_at == "both" else {branch.opens_at}
        switched = {switch.end for switch in branch.switches}
        if branch.kind != "switch" and closed:
            self._set(branch.id, in_service=True)
        if branch.kind == "switch" or cut <= switched:
            for switch in branch.switches:
                self._set(f"switch:{switch.id}", closed=switch.end not in cut)
        else:
            self._take_out(branch)

    def _take_out(self, branch: Branch) -> None:
        table, index = _row(branch.id)
        if table == "switch":
            self._set(branch.id, closed=False)
        elif table == "trafo3w":  # only a switch can take out one winding
            import pandapower

            bus = branch.to_bus if isinstance(branch.from_bus, str) else branch.from_bus
            pandapower.create_switch(self.net, bus, index, "t3", closed=False)
        else:
            self._set(branch.id, in_service=False)

    def _sources(self) -> set[Id]:
        """Set the voltage of each source that remains, and return their buses."""
        sources, rooted = {source.bus: source for source in self.grid.sources}, set()
        gone = self.cells["gen", "in_service"]
        for device in self.base.devices:
            table, index = _row(device.name)
            if table == "ext_grid" or (table == "gen" and index not in gone and self.net.gen.slack[index]):
                if source := sources.get(device.buses[0]):
                    self._set(device.name, vm_pu=self.snapshot.vm_pu(source.bus, source.vm_pu))
                    self._set_angle(device, source)
                    rooted.add(source.bus)
                else:
                    self._set(device.name, **{"in_service" if table == "ext_grid" else "slack": False})
        return rooted

    def _set_angle(self, device: Device, source: Source) -> None:
        """Where pandapower cannot be given a source's angle, it is given its power."""
        import pandapower

        angle, table = self.snapshot.va_degree(source), _row(device.name)[0]
        if table == "gen":
            self._set(device.name, slack=source.holds_angle)
        elif source.holds_angle or self.net.user_pf_options.get("calculate_voltage_angles", True):
            self._set(device.name, va_degree=angle)
        else:
            self._set(device.name, in_service=False)
            p_mw, vm_pu = self.snapshot.delivered(device)[0][1].real, self.snapshot.vm_pu(source.bus)
            pandapower.create_gen(self.net, source.bus, p_mw, vm_pu, name=device.name)

    def _devices(self) -> list[Device]:
        """Set the network's own devices, and return those that need a new element."""
        now = {device.name: device for device in self.snapshot.case.devices}
        for old in self.base.devices:
            device = now.get(old.name)
            if device is not None and device.buses == old.buses and self._update(old, device):
                del now[old.name]
            elif not self.fed.isdisjoint(old.buses):
                self._remove(old)
        return list(now.values())

    def _update(self, old: Device, device: Device) -> bool:
        """Write the device's set points into its row. False if the row cannot hold them."""
        snapshot, name, table = self.snapshot, old.name, _row(old.name)[0]
        if isinstance(old, Shunt) != isinstance(device, Shunt):
            return False
        if self.fed.isdisjoint(device.buses):
            return True
        bus, power = snapshot.delivered(device)[0]
        if table == "dcline" and isinstance(device, DcLine):
            ends = [snapshot.vm_pu(end) for end in device.buses]
            forward = self.net.dcline.from_bus[_row(name)[1]] == bus
            vm_from_pu, vm_to_pu = ends if forward else ends[::-1]
            p_mw = max(-power.real, IDLE_MW) * (1 if forward else -1)
            self._set(name, p_mw=p_mw, vm_from_pu=vm_from_pu, vm_to_pu=vm_to_pu)
            self._set(name, loss_percent=100 * device.loss_share, loss_mw=device.loss_mw)
        elif isinstance(old, Shunt) and isinstance(device, Shunt):
            if (old.p_mw, old.q_mvar) != (device.p_mw, device.q_mvar):
                return False
            if snapshot.step(device) != old.step:
                if table != "shunt" or self._flag(name, "step_dependency_table"):
                    return False
                self._set(name, step=snapshot.step(device))
        elif name.endswith(":source"):
            self._set(name, vm_pu=snapshot.vm_pu(bus))
        elif table == "gen":
            self._set(name, p_mw=power.real, scaling=1.0, vm_pu=snapshot.vm_pu(bus))
        elif table in ("ward", "xward"):
            self._set(name, ps_mw=-power.real, qs_mvar=-power.imag)
        elif table in ("load", "sgen", "storage"):
            self._power(name, power if table == "sgen" else -power)
            if isinstance(device, Load) and table == "load" and snapshot.frozen:
                self._set(name, **snapshot.shares(device))
        elif table != "ext_grid":  # a motor, or three phases
            return device == old and not snapshot.frozen and not snapshot.value("load", name, "shed_mw")
        return table != "dcline" or isinstance(device, DcLine)

    def _power(self, name: str, power: complex) -> None:
        """A row that gives this power already keeps its own p_mw and scaling."""
        table, index = _row(name)
        frame = self.net[table]
        if abs(complex(frame.p_mw[index], frame.q_mvar[index]) * frame.scaling[index] - power) < 1e-13:
            return
        self._set(name, p_mw=power.real, q_mvar=power.imag, scaling=1.0)

    def _flag(self, name: str, column: str) -> bool:
        table, index = _row(name)
        return column in self.net[table] and self.net[table][column][index] in (True, np.True_)

    def _remove(self, old: Device) -> None:
        table = _row(old.name)[0]
        if old.name.endswith(":source"):
            self._set(old.name, vm_pu=self.snapshot.vm_pu(self.net.xward.bus[_row(old.name)[1]].item()))
        elif table in ("ward", "xward"):
            columns = ("pz_mw", "qz_mvar") if isinstance(old, Shunt) else ("ps_mw", "qs_mvar")
            self._set(old.name, **dict.fromkeys(columns, 0.0))
        elif table != "ext_grid":  # it stays as long as its bus is a source
            self._set(old.name, in_service=False)


def _row(element: Id) -> tuple[str, int]:
    """The table and index behind an id such as 4 (a line), "load:5" or "trafo3w:0:hv"."""
    if isinstance(element, int):
        return "line", element
    table, index = element.split(":")[:2]
    return table, int(index)
