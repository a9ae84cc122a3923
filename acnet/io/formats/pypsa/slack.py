"""The slack of each sub-network, which takes up the losses that a linear plan leaves out."""

import math

import numpy as np

from acnet.case.record import Array
from acnet.io.formats.pypsa.folder import Export

_LOSS_SHARE = 0.03  # of a sub-network's generation: a unit that can add this much has room
_RUNS_MW = 1e-6


def slacks(export: Export, island: Array, wired: Array) -> tuple[list[int], Array]:
    """The slack buses, and of each generator whether it holds a voltage. Both arguments are by bus.

    Where no generator is Slack, PyPSA makes the first one so, and exports that as if the user had.
    """
    units, buses = export["generators"], export["buses"]
    at, control = units.buses(), units.text("control", "PQ")
    units.refuse(~np.isin(control, ("PQ", "PV", "Slack")), "control must be PQ, PV or Slack")
    regulates, found = (control != "PQ") & units.active, list[int]()
    assumed, displaced, bare = list[str](), list[str](), list[str]()
    vm_pu, dispatch = buses.series("v_mag_pu_set", 1.0)[0], _Dispatch(export, island)
    for part in np.unique(island):
        first_bus = int(np.argmax(island == part))
        if not len(here := np.flatnonzero(units.active & (island[at] == part))):
            found.append(first_bus)
            bare += [buses.names[first_bus]] * bool(wired[first_bus])
            continue
        marked = here[control[here] == "Slack"]
        k = marked[0] if len(marked) else here[0]
        by_pypsa = marked.tolist() == [here[0]] and "sub_networks" in export.stems
        if wired[first_bus] and len(here) > 1 and (by_pypsa or not len(marked)):
            # Whoever set up the voltages has seen to the slack too.
            set_up = (control[here] == "PV").any() or np.ptp(vm_pu[island == part]) > 0
            if not (dispatch.is_power_flow or (by_pypsa and set_up)):
                best = dispatch.fittest(here, k if by_pypsa else None)
                if by_pypsa and best != k:
                    regulates[k] = False
                    displaced.append(units.names[k])
                k = best
            assumed.append(f"{units.names[k]} at bus {buses.names[at[k]]}")
        regulates[k] = True
        found.append(int(at[k]))
    export.note(
        "The slack, which takes up a plan's losses, is assumed to be generator {}. "
        "To choose another, set its control to Slack, and that of the former slack to PQ.",
        assumed,
    )
    export.note(
        "Generator {} is not the slack, as another has more room, and PyPSA marks its first generator as "
        "Slack by itself. If you chose it, delete sub_networks.csv from the folder.",
        displaced,
    )
    export.note("The sub-network of bus {} has no generator as a slack to take up a plan's losses.", bare)
    return sorted(found), regulates


class _Dispatch:
    """What the generators deliver and could deliver, by snapshot and generator."""

    def __init__(self, export: Export, island: Array) -> None:
        self.export, self.units, self.island = export, export["generators"], island
        units, self.sign = self.units, self.units.static("sign", 1.0)
        chosen = units.flag("p_nom_extendable")
        rating = np.where(chosen, units.static("p_nom_opt", 0.0), units.static("p_nom", 0.0))
        self.most = np.nan_to_num(self.sign * rating * units.series("p_max_pu", 1.0), posinf=np.inf).clip(0)
        self.price = (units.series("marginal_cost", 0.0) / self.sign).mean(axis=0)
        self.commits = units.flag("committable")
        scheduled = export.solved or np.nan_to_num(units.series("p_set", math.nan)).any() or not rating.any()
        # A power flow's figures hold only with the slack that PyPSA takes.
        self.is_power_flow = export.has_ac_flow or (scheduled and not export.optimized)

    def fittest(self, here: Array, marked: int | None) -> int:
        """The unit in use that most often has room, and of those the marked one, or else the cheapest."""
        names = self.units.names
        order = np.array(sorted(here, key=lambda k: (self.price[k], -self.most[:, k].min(), names[k])))
        p = self._output(order)
        runs, needed = p > _RUNS_MW, _LOSS_SHARE * p.clip(0).sum(axis=1, keepdims=True)
        room = (self.most[:, order] - p > needed) & (runs | ~self.commits[order])
        # A unit that never runs may only stand for demand that is shed.
        in_use, often = runs.any(axis=0) & room.any(axis=0), room.sum(axis=0)
        return int(order[max(range(len(order)), key=lambda j: (in_use[j], often[j], order[j] == marked))])

    def _output(self, order: Array) -> Array:
        """As PyPSA found it, or else as if the units met their sub-network's demand in this order."""
        if self.export.optimized:
            return np.nan_to_num(self.sign * self.units.result("p"))[:, order]
        loads = self.export["loads"]
        near = loads.active & (self.island[loads.buses()] == self.island[self.units.buses()[order[0]]])
        demand = (-loads.static("sign", -1.0) * loads.series("p_set", 0.0))[:, near].sum(axis=1).clip(0)
        return np.diff(np.minimum(self.most[:, order].cumsum(axis=1), demand[:, None]), axis=1, prepend=0)
