"""The water in a heat network's pipes, handed from one window to the next."""

import numpy as np

from acnet.case.case import Case
from acnet.case.heat import Continued, HeatNetwork, Past, past_of
from acnet.case.heat_flows import given_flows
from acnet.case.plan import Plan
from acnet.case.record import Array, series


def with_heat_ending(window: Case, *, is_last: bool, with_reserve: bool) -> Case:
    """As a store does, the pipes end each window with at least the heat that the whole horizon must."""
    heat = window.heat
    if heat is None or heat.final == "free" or (is_last and with_reserve):
        return window
    final = "at_least_initial" if with_reserve else "free"
    return window.model_copy(update={"heat": heat.model_copy(update={"final": final})})


def heat_after(case: Case, state: Plan, periods: range) -> HeatNetwork | None:
    """The network once these periods have run. It remembers as many as have left any water in its pipes."""
    if (heat := case.heat) is None or not heat.has_first_state:
        return heat
    past, own, count = past_of(heat), heat.in_periods(periods), len(periods)
    new = zip(heat.pipes, given_flows(own, count), strict=True)
    flows = {pipe.id: np.append(past.mass_flow_kg_per_s.get(pipe.id, ()), flow) for pipe, flow in new}
    kept = max(_renewal(flows[pipe.id], heat.water_kg(pipe) / (3600 * case.period_h)) for pipe in heat.pipes)

    def latest(*parts: Array | tuple[float, ...]) -> tuple[float, ...]:
        return tuple(np.nan_to_num(np.concatenate(parts))[-kept:].tolist())

    rows = {node.id: state.get("heat_node", {}).get(node.id, {}) for node in heat.nodes}
    temperatures = {
        column: {
            name: latest(getattr(past, column).get(name, ()), row.get(column, np.zeros(count)))
            for name, row in rows.items()
        }
        for column in ("supply_temperature_c", "return_temperature_c")
    }
    past = Past(
        ground_temperature_c=latest(past.ground_temperature_c, series(own.ground_temperature_c, count)),
        mass_flow_kg_per_s={name: latest(flow) for name, flow in flows.items()},
        **temperatures,
    )
    return Continued.model_validate(vars(heat) | {"past": past})


def _renewal(flows: Array, filling: float) -> int:
    """How many of the last periods have put in all that a pipe holds. One at `filling` would do so alone."""
    passed = np.cumsum(np.append(0.0, flows[::-1]))
    renewed = np.maximum.accumulate(passed) - np.minimum.accumulate(passed) > filling
    return int(np.argmax(renewed)) or len(flows)
