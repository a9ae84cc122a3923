"""PyPSA's generators, loads, stores, links and shunts as devices."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from acnet.case.devices import Battery, Cost, DcLine, Device, Generator, Load, Market, Shunt
from acnet.case.record import Array, Profile, as_profile
from acnet.io.formats.pypsa.folder import DEVICES, Components, distinct_names, varies
from acnet.io.formats.pypsa.grid import Network
from acnet.io.parsing.values import label

POWER_FACTOR = 0.9  # at which a unit is assumed to be able to deliver its rating
_Q_PER_P = math.tan(math.acos(POWER_FACTOR))
_RAMPS = ("ramp_limit_up", "ramp_limit_down")


def _profile(values: Array) -> Profile:
    return as_profile(values + 0.0 if varies(values) else values[0] + 0.0)


def _limit(values: Array | float) -> Profile | None:
    return _profile(np.atleast_1d(values)) if np.isfinite(values).all() else None


def _of_rating(share: Array, rating: Array) -> Array:
    """A share of 0 is 0 even of an unlimited rating."""
    return np.where(share == 0, 0.0, share * rating)


class Devices:
    def __init__(self, network: Network) -> None:
        self.network, self.export = network, network.export
        self.names, self.hours = distinct_names(self.export, DEVICES), self.export.hours
        self.weight = self.export.weighting("objective") / self.hours  # on every cost that runs with time
        self.assumed: list[str] = []  # the devices whose reactive limits are assumed
        self.scheduled = self._is_scheduled()

    def all(self) -> list[Device]:
        loads, export = list(self._loads()), self.export
        devices = [*self._generators(), *loads, *self._storage_units(), *self._stores(), *self._links()]
        export.note(
            f"PyPSA has no reactive limits, so {{}} may deliver or absorb {_Q_PER_P:.2f} Mvar for each "
            f"MW of rating (a power factor of {POWER_FACTOR}). Set min_q_mvar and max_q_mvar for others.",
            list(dict.fromkeys(self.assumed)),
        )
        if loads and self.network.wired.any() and not any(np.any(load.q_mvar) for load in loads):
            export.reader.notes.append("No load has a q_set, so none draws reactive power.")
        if not math.isclose(self.weight, 1):
            export.reader.notes.append(
                f"Running costs count {self.weight:g} times, as the weightings objective and stores differ."
            )
        for stem in DEVICES:
            idle = [name for name, on in zip(export[stem].names, export[stem].active, strict=True) if not on]
            export.note(f"Left out as not active: {stem} {{}}.", idle)
        return [*devices, *self._shunts()]

    def _each(self, table: Components, bus: str = "bus") -> Iterator[tuple[int, dict[str, Any]]]:
        at, names = table.buses(bus), self.names[table.stem]
        for k in np.flatnonzero(table.active).tolist():
            yield k, {"name": names[k], "bus": self.network.ids[at[k]]}

    def _fixed(self, table: Components) -> Array:
        """The powers that p_set fixes in PyPSA's optimization, and NaN. Before 1.0, only a series did."""
        if self.export.before_1_0:
            return table.result("p_set", math.nan)
        return table.series("p_set", math.nan)

    def _is_scheduled(self) -> bool:
        """Whether p_set is a schedule for a power flow. If it bound all, none could cover the loss."""
        units = self.export["generators"]
        free = np.isnan(self._fixed(units)).any(axis=0) & units.active
        if self.export.solved:
            free &= (units.result("p") != 0).any(axis=0)
        if scheduled := self.export.has_ac_flow or not free.any():
            given = [
                name for stem in DEVICES if stem != "loads" for name in self._with_p_set(self.export[stem])
            ]
            self.export.note(
                "The p_set of {} is taken as a schedule, which does not bind the optimizer.", given
            )
        return scheduled

    def _with_p_set(self, table: Components) -> list[str]:
        return table.named(~np.isnan(self._fixed(table)).all(axis=0))

    def _range(self, table: Components, rating: Array) -> tuple[Array, Array]:
        low = _of_rating(table.series("p_min_pu", 0.0), rating)
        high = _of_rating(table.series("p_max_pu", 1.0), rating)
        table.refuse((low > high).any(axis=0) & ~table.flag("committable"), "p_min_pu is above p_max_pu")
        if self.scheduled:
            return low, high
        fixed = self._fixed(table)
        return np.where(np.isnan(fixed), low, fixed), np.where(np.isnan(fixed), high, fixed)

    def _reactive(
        self, name: str, bus: int, rating: float, q_set: Array | float = 0.0
    ) -> tuple[float, float]:
        """The assumed limits, which always allow the set point."""
        if self.network.wired[bus] and rating:
            self.assumed.append(name)
        reach = _Q_PER_P * rating if self.network.wired[bus] else 0.0
        return min(-reach, float(np.min(q_set))), max(reach, float(np.max(q_set)))

    def _loads(self) -> Iterator[Load]:
        table = self.export["loads"]
        drawn = -table.static("sign", -1.0)
        p, q = drawn * table.series("p_set", 0.0), drawn * table.series("q_set", 0.0)
        for k, own in self._each(table):
            yield from table.make(Load, k, **own, p_mw=_profile(p[:, k]), q_mvar=_profile(q[:, k]))

    def _shunts(self) -> Iterator[Shunt]:
        table = self.export["shunt_impedances"]
        table.unmodelled({"sign": -1.0})
        squared = self.network.kv[table.buses()] ** 2
        p, q = table.static("g", 0.0) * squared, -table.static("b", 0.0) * squared
        for k, own in self._each(table):
            yield from table.make(Shunt, k, **own, p_mw=p[k], q_mvar=q[k])

    def _generators(self) -> Iterator[Device]:
        table, network = self.export["generators"], self.network
        table.unmodelled({"e_sum_min": -math.inf, "e_sum_max": math.inf})
        table.refuse(table.flag("maintainable"), "maintainable is not modelled")
        sign, rating, at = table.static("sign", 1.0), table.capacity("p_nom"), table.buses()
        table.refuse(sign == 0, "sign must not be 0")
        p_set, q_set = (sign * np.nan_to_num(table.series(key, math.nan)) for key in ("p_set", "q_set"))
        least, most = self._range(table, rating)
        low, high = np.sort(sign * np.array([least, most]), axis=0)
        # A committable unit is off while no output lies within its limits.
        low, high = np.where(least > most, np.maximum(-low, high), low), np.where(least > most, 0.0, high)
        if len(table) and not rating.any() and not self.export.optimized:  # a network for power flows alone
            slack = network.regulates & np.isin(at, network.slack_buses)
            low, high = np.where(slack, -np.inf, p_set), np.where(slack, np.inf, p_set)
            rating = np.where(network.regulates, np.inf, 0.0)
            self.export.reader.notes.append(
                "No generator has a p_nom. So each keeps its p_set, and no limit binds a slack's power "
                "or the reactive power of a unit that holds a voltage."
            )
        price = self.weight * table.series("marginal_cost", 0.0) / sign
        square = self.weight * table.constant("marginal_cost_quadratic", 0.0) / sign**2
        rules, emission = self._rules(table, sign, rating), self._emission(table) / np.abs(sign)
        # A generator's price can vary only as that of its fuel, which earns nothing when it draws power.
        trades = varies(price) & (low < 0).any(axis=0)
        plain = (square == 0) & (low <= 0).all(axis=0) & (high >= 0).all(axis=0)
        table.refuse(
            trades & ~(plain & np.array([not rule for rule in rules], dtype=bool)),
            "a marginal_cost that varies in time is not modelled for a unit that draws power and also has "
            "a commitment, a ramp limit, a quadratic cost or a range without 0",
        )
        # PyPSA's importer for PYPOWER keeps these two.
        q_low, q_high = table.static("q_min", math.nan), table.static("q_max", math.nan)
        for k, own in self._each(table):
            q = q_low[k], q_high[k]
            if np.isnan(q).any():
                size = abs(sign[k]) * rating[k]
                q = self._reactive(own["name"], at[k], size, q_set[:, k]) if size < np.inf else (-size, size)
            own |= {
                "min_q_mvar": _limit(q[0]),
                "max_q_mvar": _limit(q[1]),
                "emission_kg_per_mwh": emission[k],
            }
            if trades[k]:
                own |= {"max_buy_mw": _limit(high[:, k]), "max_sell_mw": _limit(-low[:, k])}
                yield from table.make(Market, k, **own, buy_price_per_mwh=_profile(price[:, k]))
                continue
            cost = {"per_h": rules[k].pop("per_h", 0.0), "per_mw2h": square[k], "per_mwh": price[0, k]}
            if varies(price[:, k]):
                own |= {"fuel_price_per_mwh": _profile(price[:, k]), "efficiency": 1.0}
                del cost["per_mwh"]
            own |= {"min_p_mw": _limit(low[:, k]), "max_p_mw": _limit(high[:, k]), **rules[k]}
            own |= {"p_mw": _profile(p_set[:, k]), "q_mvar": _profile(q_set[:, k])}
            vm_pu = network.vm_pu[at[k]] if network.regulates[k] else None
            for made in table.make(Cost, k, **cost):
                yield from table.make(Generator, k, **own, cost=made, vm_pu=vm_pu)

    def _emission(self, table: Components) -> Array:
        """In kg for each MWh of output. PyPSA gives tonnes for each MWh of fuel."""
        carriers = self.export["carriers"]
        tonnes = dict(zip(carriers.index, carriers.static("co2_emissions", 0.0), strict=True))
        kg = 1000 * np.array([tonnes.get(label(word), 0.0) for word in table.text("carrier")], dtype=float)
        return np.where(kg == 0, 0.0, kg / table.constant("efficiency", 1.0, kg != 0))

    def _rules(self, table: Components, sign: Array, rating: Array) -> list[dict[str, Any]]:
        """Each generator's ramps and commitment, as its fields. PyPSA counts their times in snapshots."""
        commits, size = table.flag("committable"), np.abs(sign) * rating
        modular = (table.static("p_nom_mod", 0.0) > 0) & table.flag("p_nom_extendable")
        table.refuse(commits & modular, "the commitment of modules (p_nom_mod) is not modelled")
        up, down = (table.constant(key, math.nan) for key in _RAMPS)
        start, stop = (
            np.nan_to_num(table.static(f"ramp_limit_{key}", math.nan), nan=1.0)
            for key in ("start_up", "shut_down")
        )
        table.refuse(
            commits & (sign < 0) & ((start < 1) | (stop < 1)), "a start or stop ramp needs a sign above 0"
        )
        least = table.series("p_min_pu", 0.0).min(axis=0)
        self.export.note(
            "PyPSA's ramp limits also keep {} above its least output at a start or a stop. Ours do not.",
            table.named(commits & ((stop - down > least + 1e-9) | (start - up > least + 1e-9))),
        )
        was_up, was_down = table.static("up_time_before", 1.0), table.static("down_time_before", 0.0)
        self.export.note(
            "Both up_time_before and down_time_before are above 0 for {}, which is taken to be off at first.",
            table.named(commits & (was_up > 0) & (was_down > 0)),
        )
        on = (was_up > 0) & (was_down <= 0)
        self.export.note(
            "The start ramp of {} holds in the first period too, where PyPSA 0.x may not have applied it.",
            table.named(commits & ~on & (start < 1) & self.export.before_1_0),
        )
        ramps = {
            "ramp_up_mw_per_h": np.where(sign > 0, up, down) * size / self.hours,
            "ramp_down_mw_per_h": np.where(sign > 0, down, up) * size / self.hours,
            "initial_mw": np.where(on | ~commits, sign * table.static("p_init", math.nan), np.nan),
        }
        commitment = {
            "start_ramp_mw": np.where(start < 1, start * size, np.nan),
            "stop_ramp_mw": np.where(stop < 1, stop * size, np.nan),
            "start_cost": table.constant("start_up_cost", 0.0, commits),
            "stop_cost": table.constant("shut_down_cost", 0.0, commits),
            "per_h": self.weight * table.constant("stand_by_cost", 0.0, commits),
            "min_up_h": self.hours * table.static("min_up_time", 0.0),
            "min_down_h": self.hours * table.static("min_down_time", 0.0),
            "initial_h": self.hours * np.where(on, was_up, np.where(was_down > 0, was_down, np.nan)),
        }
        return [
            {
                key: v[k]
                for key, v in (ramps | commitment if commits[k] else ramps).items()
                if np.isfinite(v[k])
            }
            | ({"committable": True, "initial_on": bool(on[k])} if commits[k] else {})
            for k in range(len(table))
        ]

    def _storage_units(self) -> Iterator[Battery]:
        table = self.export["storage_units"]
        table.unmodelled(dict.fromkeys(("state_of_charge_set", "p_dispatch_set", "p_store_set"), math.nan))
        table.refuse(
            table.series("inflow", 0.0).any(axis=0),
            "inflow is not modelled; replace the unit by a generator whose p_max_pu follows the dispatch "
            "that PyPSA found, and optimize again",
        )
        rating = table.capacity("p_nom")
        least, most = table.constant("p_min_pu", -1.0), table.constant("p_max_pu", 1.0)
        table.refuse((least > 0) | (most < 0), "p_min_pu and p_max_pu must allow it to stand still")
        fields = {
            "min_e_mwh": np.zeros(len(table)),
            "max_e_mwh": rating * table.static("max_hours", 1.0),
            "max_charge_mw": 0.0 - least * rating,
            "max_discharge_mw": most * rating,
        }
        for way, column, limit in (("charge", "store", "p_min_pu"), ("discharge", "dispatch", "p_max_pu")):
            used = fields[f"max_{way}_mw"] > 0
            share = np.where(used, table.constant(f"efficiency_{column}", 1.0, used), 1.0)
            table.refuse(
                (share <= 0) | (share > 1),
                f"efficiency_{column} must be above 0 and at most 1, unless {limit} is 0",
            )
            fields[f"{way}_efficiency"] = share
        span = "0 and max_hours × p_nom"
        return self._batteries(table, fields, "state_of_charge", "cyclic_state_of_charge", span)

    def _stores(self) -> Iterator[Battery]:
        table = self.export["stores"]
        table.unmodelled({"e_set": math.nan})
        size = table.capacity("e_nom")
        table.refuse(table.static("e_min_pu", 0.0) < 0, "an e_min_pu below 0 is not modelled")
        table.refuse(np.isinf(size), "a store without a limit is not modelled; give it a finite e_nom")
        fields = {
            f"{end}_e_mwh": table.constant(f"e_{end}_pu", end == "max") * size for end in ("min", "max")
        }
        # A store has no limit on its power, but cannot move more than it holds.
        fields |= dict.fromkeys(("max_charge_mw", "max_discharge_mw"), fields["max_e_mwh"] / self.hours)
        return self._batteries(table, fields, "e", "e_cyclic", "e_min_pu × e_nom and e_max_pu × e_nom")

    def _batteries(
        self, table: Components, fields: dict[str, Array], level: str, cyclic: str, span: str
    ) -> Iterator[Battery]:
        table.unmodelled({"sign": 1.0, "marginal_cost_storage": 0.0})
        table.static("p_set", math.nan)
        if not self.scheduled:
            table.refuse(
                ~np.isnan(self._fixed(table)).all(axis=0), "a p_set that binds a store is not modelled"
            )
        loss, cycles = table.constant("standing_loss", 0.0), table.flag(cyclic)
        limits = fields["min_e_mwh"], fields["max_e_mwh"]
        # PyPSA spares the initial energy its standing loss in the first snapshot.
        given = table.static(f"{level}_initial", 0.0)
        initial = np.where(given == 0, 0.0, given / (1 - loss) ** self.hours)
        table.refuse(
            ~cycles & ((given < limits[0]) | (given > limits[1])),
            f"a store that starts outside its limits is not modelled; set {level}_initial, which is 0 "
            f"unless given, between {span}",
        )
        self.export.note(
            "{} starts full, so it has a standing loss in the first period, which PyPSA spares it.",
            table.named(~cycles & (initial > limits[1])),
        )
        if self.export.optimized:
            initial = np.where(cycles, np.nan_to_num(table.result(level)[-1]), initial)
        where = "the level that PyPSA chose" if self.export.optimized else f"{level}_initial"
        self.export.note(
            f"{{}} is cyclic. Here it starts and ends at {where}, which is no decision.", table.named(cycles)
        )
        fields |= {"initial_e_mwh": np.clip(initial, *limits), "loss_per_h": loss}
        price, square = (
            self.weight * table.constant(f"marginal_cost{end}", 0.0) for end in ("", "_quadratic")
        )
        at, q_set = table.buses(), table.series("q_set", 0.0)
        for k, own in self._each(table):
            own |= {key: values[k] for key, values in fields.items()}
            # A store has no converter to rate, and pays its price on its net power.
            if table.stem == "stores":
                low, high = min(q_set[:, k].min(), 0.0), max(q_set[:, k].max(), 0.0)
                own["charge_cost"] = {"per_mwh": -price[k], "per_mw2h": square[k]}
            else:
                rating = max(own["max_charge_mw"], own["max_discharge_mw"])
                low, high = self._reactive(own["name"], at[k], rating, q_set[:, k])
            own |= {"discharge_cost": {"per_mwh": price[k], "per_mw2h": square[k]}}
            final = "initial" if cycles[k] else "free"
            yield from table.make(Battery, k, **own, min_q_mvar=low, max_q_mvar=high, final=final)

    def _links(self) -> Iterator[DcLine]:
        table = self.export["links"]
        table.unmodelled(dict.fromkeys(_RAMPS, math.nan) | {"delay": 0.0})
        for key in ("committable", "maintainable"):
            table.refuse(table.flag(key), f"a {key} link is not modelled")
        for key in (
            key for key in table.columns if key[:3] == "bus" and key[3:].isdigit() and int(key[3:]) > 1
        ):
            table.refuse(table.text(key) != "", f"a link with a {key} is not modelled")
        rating, efficiency = table.capacity("p_nom"), table.constant("efficiency", 1.0)
        table.refuse((efficiency < 0) | (efficiency > 1), "an efficiency outside 0 to 1 is not modelled")
        (low, high), p_set = self._range(table, rating), np.nan_to_num(table.series("p_set", math.nan))
        price, square = (
            self.weight * table.constant(f"marginal_cost{end}", 0.0) for end in ("", "_quadratic")
        )
        ends = {"from": table.buses("bus0"), "to": table.buses("bus1")}
        for k, own in self._each(table, "bus0"):
            for end, at in ends.items():
                q = self._reactive(own["name"], at[k], rating[k])
                own |= {f"min_q_{end}_mvar": _limit(q[0]), f"max_q_{end}_mvar": _limit(q[1])}
            yield from table.make(
                DcLine,
                k,
                **own,
                to_bus=self.network.ids[ends["to"][k]],
                p_mw=_profile(p_set[:, k]),
                min_p_mw=_profile(low[:, k]),
                max_p_mw=_limit(high[:, k]),
                loss_share=np.clip(1 - efficiency[k], 0, 1),
                cost={"per_mwh": price[k], "per_mw2h": square[k]},
            )
