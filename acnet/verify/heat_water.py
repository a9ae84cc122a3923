"""The water of a heat network under known flows, followed forward in time from where it is fed."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from acnet.case.heat import HeatNetwork, past_of
from acnet.case.heat_flows import ROUND_OFF
from acnet.case.record import Array, series

SIDES = ("supply", "return")
_SETTLED_K = 1e-10
_MOST_SWEEPS = 2000

Parcel = tuple[float, float, float, float]
Step = tuple[float, float, float]  # a period's flow, inlet temperature and ground temperature


def _mean_growth(exponent: float) -> float:
    """The mean of exp(x) from 0 to the exponent."""
    return math.expm1(exponent) / exponent if exponent else 1.0


def _cooled(parcels: Iterable[Parcel], ground: float, kept: float) -> list[Parcel]:
    return [
        (kg, ground + kept * (level - ground), kept * excess, slope) for kg, level, excess, slope in parcels
    ]


def _heat(parcels: Iterable[Parcel]) -> float:
    """In kg × °C."""
    return sum(kg * (level + excess * _mean_growth(slope * kg)) for kg, level, excess, slope in parcels)


class Plug:
    """The water in one pipe, as parcels from its start to its end.

    A parcel is (kg, level, excess, slope): y kg from its side nearest the start, it is at level + excess ×
    exp(slope × y). That form stays exact as it cools towards a ground whose temperature changes.
    """

    def __init__(self, water_kg: float, rate_per_s: float, temperature: float) -> None:
        self.water, self.rate = water_kg, rate_per_s
        self.parcels = deque([(water_kg, temperature, 0.0, 0.0)])

    def mean(self) -> float:
        return _heat(self.parcels) / self.water

    def step(self, flow: float, inlet: float, ground: float, seconds: float) -> float:
        """Run one period, and return the outlet's mean temperature. A negative flow enters at the end."""
        if flow < 0:
            self._turn()
            outlet = self.step(-flow, inlet, ground, seconds)
            self._turn()
            return outlet
        moved, left, heat = flow * seconds, 0.0, 0.0
        per_kg = self.rate / flow if flow else 0.0  # the exponent by which a parcel cools while a kg leaves
        while self.parcels and left < moved:
            kg, level, excess, slope = self.parcels.pop()
            stays = max(kg - (moved - left), 0.0)
            if stays:
                self.parcels.append((stays, level, excess, slope))
            goes, front = kg - stays, excess * math.exp(slope * kg)
            above = (level - ground) * _mean_growth(-per_kg * goes) + front * _mean_growth(
                -(slope + per_kg) * goes
            )
            heat += goes * above * math.exp(-per_kg * left)
            left = moved if stays else left + goes
        heat += (
            max(moved - self.water, 0.0) * (inlet - ground) * math.exp(-per_kg * self.water) if flow else 0.0
        )
        self.parcels = deque(_cooled(self.parcels, ground, math.exp(-self.rate * seconds)))
        if not flow:
            return math.nan
        self.parcels.appendleft((min(moved, self.water), ground, inlet - ground, -per_kg))
        return ground + heat / moved

    def repeat(self, steps: Sequence[Step], seconds: float) -> None:
        """Take the state in which these periods begin, if they have run over and over.

        Each round pushes in the same slab of water for good. So between what one round renews at either end,
        the pipe holds copies of that slab, each a round older. Those that do not leave next are one parcel.
        """
        flows, _, grounds = np.transpose(steps)
        passed = np.cumsum(np.append(0.0, flows)) * seconds
        if (net := float(passed[-1])) < 0:
            self._turn()
            self.repeat([(-flow, inlet, ground) for flow, inlet, ground in steps], seconds)
            self._turn()
            return
        for step in steps:
            self.step(*step, seconds)
        fresh, old = net - float(passed.min()), self.water - float(np.ptp(passed))
        if old <= 0:
            return
        # Water that stays for ever begins each round at this temperature.
        still = float(np.average(grounds, weights=np.exp(-self.rate * seconds * np.arange(len(steps)))[::-1]))
        middle = [(old, still, 0.0, 0.0)]
        if net > ROUND_OFF * seconds * np.abs(flows).max():
            (copies, rest), decay = divmod(old, net), self.rate * seconds * len(steps)

            def slab(kg: float, kept: float) -> list[Parcel]:
                return _cooled(self._between(fresh - net, fresh - net + kg), still, kept)

            inner = max(copies - 1, 0.0)
            kept = math.exp(-decay) * _mean_growth(-decay * inner) / _mean_growth(-decay)
            middle = [(inner * net, _heat(slab(net, kept)) / net, 0.0, 0.0)]
            middle += slab(net, math.exp(-decay * copies)) if copies else []
            middle += slab(rest, math.exp(-decay * (copies + 1)))
        self.parcels = deque([*self._between(0.0, fresh), *middle, *self._between(fresh + old, self.water)])

    def _between(self, low: float, high: float) -> list[Parcel]:
        """The water that lies between so many kg from the start."""
        found, start = [], 0.0
        for kg, level, excess, slope in self.parcels:
            if (a := max(low, start)) < (b := min(high, start + kg)):
                found.append((b - a, level, excess * math.exp(slope * (a - start)), slope))
            start += kg
        return found

    def _turn(self) -> None:
        turned = (
            (kg, level, excess * math.exp(slope * kg), -slope) for kg, level, excess, slope in self.parcels
        )
        self.parcels = deque(reversed(list(turned)))


class Side:
    """The supply or the return pipes. Values are by node or pipe and period, and NaN where no water flows."""

    def __init__(self, heat: HeatNetwork, side: str, flows: Array, hours: float) -> None:
        self.heat, self.side, self.flows, self.hours = heat, side, flows, hours
        self.periods = flows.shape[1]
        self.ground = series(heat.ground_temperature_c, self.periods)
        index = {node.id: k for k, node in enumerate(heat.nodes)}
        ends = np.array([[index[pipe.from_node], index[pipe.to_node]] for pipe in heat.pipes])
        self.ends = ends if side == "supply" else ends[:, ::-1]
        self.upstream = np.where(flows >= 0, self.ends[:, :1], self.ends[:, 1:])
        self.downstream = np.where(flows >= 0, self.ends[:, 1:], self.ends[:, :1])
        self.mixed = np.full((len(index), self.periods), np.nan)
        self.inlet, self.outlet = np.full(flows.shape, np.nan), np.full(flows.shape, np.nan)
        # The mean temperature in each pipe, before the first period and after each.
        self.held = np.zeros((len(flows), self.periods + 1))

    def run(self, entering: Array, temperature: Array) -> bool:
        """With these flows into the nodes from their devices. Says whether the temperatures have settled.

        One sweep along the flows is enough, unless some reverse.
        """
        mass, at = np.abs(self.flows), [list[int]() for _ in self.mixed]
        for k, (start, end) in enumerate(self.ends.tolist()):
            at[start].append(k)
            at[end].append(k)
        own = np.where(entering > 0, entering * temperature, 0.0)
        self.outlet = np.where(mass > 0, self.ground, np.nan)
        order, is_simple = self._order(at)
        for _ in range(_MOST_SWEEPS):
            change = 0.0
            for node in order:
                arriving = mass[at[node]] * (self.downstream[at[node]] == node)
                whole = arriving.sum(axis=0) + entering[node]
                carried = (arriving * np.nan_to_num(self.outlet[at[node]])).sum(axis=0) + own[node]
                self.mixed[node] = carried / np.where(whole > 0, whole, np.nan)
                for k in (k for k in at[node] if (self.upstream[k] == node).any()):
                    change = max(change, self._carry(k))
            if is_simple or change < _SETTLED_K:
                return True
        return False

    def _order(self, at: Sequence[Sequence[int]]) -> tuple[list[int], bool]:
        """The nodes, each after those that it gets water from, and whether such an order exists."""
        sources = [
            {
                int(n)
                for k in own
                for n in self.upstream[k][(self.downstream[k] == node) & (self.flows[k] != 0)]
            }
            for node, own in enumerate(at)
        ]
        order, is_simple, waiting = dict[int, None](), True, list(range(len(at)))
        while waiting:
            ready = [node for node in waiting if sources[node] <= order.keys()]
            is_simple &= bool(ready)
            order |= dict.fromkeys(ready or waiting[:1])
            waiting = [node for node in waiting if node not in order]
        return list(order), is_simple

    def _carry(self, k: int) -> float:
        """Send the present inlet temperatures through a pipe, and return the change at its outlet."""
        heat, pipe, flows = self.heat, self.heat.pipes[k], self.flows[k]
        inlet = self.mixed[self.upstream[k], np.arange(self.periods)]
        self.inlet[k] = np.where(flows != 0, np.where(np.isnan(inlet), self.ground, inlet), np.nan)
        before = self.outlet[k].copy()
        if heat.stores_heat:
            self._carry_in_time(k)
        else:
            exponent = pipe.loss_mw_per_k / (heat.cp * np.where(flows != 0, np.abs(flows), np.nan))
            self.outlet[k] = self.ground + (self.inlet[k] - self.ground) * np.exp(-exponent)
        return float(np.nan_to_num(np.abs(self.outlet[k] - before)).max())

    def _carry_in_time(self, k: int) -> None:
        heat, pipe, seconds = self.heat, self.heat.pipes[k], 3600 * self.hours
        water, first = heat.water_kg(pipe), heat.first_temperatures(pipe)[SIDES.index(self.side)]
        plug = Plug(
            water, pipe.loss_mw_per_k / (heat.cp * water), self.ground.mean() if first is None else first
        )
        steps = list(zip(self.flows[k].tolist(), self.inlet[k].tolist(), self.ground.tolist(), strict=True))
        if not heat.has_first_state:
            plug.repeat(steps, seconds)
        for step in self._past(k):
            plug.step(*step, seconds)
        self.held[k, 0] = plug.mean()
        for t, step in enumerate(steps):
            self.outlet[k, t] = plug.step(*step, seconds)
            self.held[k, t + 1] = plug.mean()

    def _past(self, k: int) -> list[Step]:
        past = past_of(self.heat)
        temperatures = getattr(past, f"{self.side}_temperature_c")
        start, end = (self.heat.nodes[node].id for node in self.ends[k])
        return [
            (flow, temperatures[start if flow >= 0 else end][t], past.ground_temperature_c[t])
            for t, flow in enumerate(past.mass_flow_kg_per_s.get(self.heat.pipes[k].id, ()))
        ]

    def stored_mwh(self) -> Array:
        """By pipe, before the first period and after each, counted from 0 °C."""
        water = np.array([[self.heat.water_kg(pipe)] for pipe in self.heat.pipes])
        return self.heat.cp * water * self.held / 3600

    def loss_mw(self) -> Array:
        """What enters a pipe, less what leaves it and what it stores."""
        net = self.heat.cp * np.abs(self.flows) * np.nan_to_num(self.inlet - self.outlet)
        return net - np.diff(self.stored_mwh()) / self.hours
