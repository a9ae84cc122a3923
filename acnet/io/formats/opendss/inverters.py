"""An InvControl as the rule of a PV system or a store: where the engine's iteration ends."""

import math
import re
from itertools import pairwise
from typing import Any

import numpy as np

from acnet.case.control import Curve, along
from acnet.case.devices import Battery, Device, Generator, Pv
from acnet.case.phases import GROUND
from acnet.case.record import Array, as_profile
from acnet.case.regulators import SmartInverter, Voltmeter
from acnet.io.formats.opendss.circuit import Circuit, Element, NotModelled, Remarks
from acnet.io.formats.opendss.devices import limits_vars_by_power

_CURVES = {
    "voltvar": ("vvc_curve1",),
    "voltwatt": ("voltwatt_curve",),
    "vv_vw": ("vvc_curve1", "voltwatt_curve"),
    "wattpf": ("wattpf_curve",),
    "wattvar": ("wattvar_curve",),
}
_MEMORY = {"hysteresis_offset": "0", "voltage_curvex_ref": "rated", "rateofchangemode": "inactive"}
_FARTHEST = 3.0  # pu of voltage or power, up to which a curve is extended
_HAIR = 1e-9


def words(text: str) -> list[str]:
    """Those of an array."""
    return re.findall(r"[^\s,\[\]\"']+", text)


def picked(setting: str, count: int) -> tuple[list[int], Any]:
    """From a setting such as ptphase: which of so many phases are sensed, from 0, and which one counts."""
    if setting.isdigit():
        return [int(setting) - 1], "mean"
    return list(range(count)), setting.lower().replace("avg", "mean")


def under_rule(
    parts: list[Device], element: Element, control: Element, circuit: Circuit, remarks: Remarks
) -> Device:
    """The plant or the store among an element's devices, with its rule."""
    mode = (control.values["combimode"] or control.values["mode"]).lower()
    _refuse_the_rest(mode, element, control)
    units = [part for part in parts if isinstance(part, Pv | Battery | Generator)]
    if len(units) > 1:
        raise NotModelled(f"{element.id} is connected as several devices, which is not modelled under it")
    plant, kva = units[0], element.number("kva")
    if not isinstance(plant, Pv):
        _refuse_cuts_of_a_store(mode, element, control)
    # What its shares are of.
    pmpp = 1000 * plant.installed_mw if isinstance(plant, Battery) else float(element.values.get("pmpp", kva))
    if min(pmpp, kva) <= 0:
        raise NotModelled(f"{element.id} needs a rated power and a kva above 0")
    low, high = (-abs(element.number("kvarmaxabs")) / pmpp, abs(element.number("kvarmax")) / pmpp)
    least, full = (max(element.number(key), 0.0) / 100 for key in ("%pminnovars", "%pminkvarmax"))
    stops_when_off = element.flag("varfollowinverter") and element.number("%cutout") > 0
    fields: dict[str, Any] = {
        "priority": "reactive" if isinstance(plant, Pv) and not element.flag("wattpriority") else "active",
        "most_active": element.number("%pmpp") / 100 if isinstance(plant, Pv) else None,
        "reactive_range": (low, high),
        "vars_from": max(least, _HAIR * stops_when_off),
        "full_vars_from": full,
    }
    if mode in ("voltvar", "vv_vw", "wattvar"):
        fields["of_headroom"] = control.values["refreactivepower"].lower() == "varaval"
        points = _extended(control.curves["wattvar_curve" if mode == "wattvar" else "vvc_curve1"], -1.0, 1.0)
        up, down = (1.0, 1.0) if fields["of_headroom"] else (high, -low)
        per_x = min(kva / pmpp, 1.0) if mode == "wattvar" else 1.0
        curve = tuple((x * per_x, y * (up if y > 0 else down)) for x, y in points)
        fields["q_of_p" if mode == "wattvar" else "q_of_u"] = curve
    elif mode == "wattpf":
        fields["cos_phi_of_p"] = _power_factors(control.curves["wattpf_curve"])
    elif "kvar" in element.values:
        fields["q_of_p"] = ((0.0, element.number("kvar") / pmpp),)
    else:
        fields["power_factor"] = element.number("pf")
    if mode in ("voltwatt", "vv_vw"):
        axis = control.values["voltwattyaxis"].lower()
        base = {"pctpmpppu": fields["most_active"], "kvaratingpu": kva / pmpp}.get(axis, 1.0)
        fields["p_of_u"] = tuple((x, base * y) for x, y in _extended(control.curves["voltwatt_curve"], 0, 1))
        fields["of_available"] = axis == "pavailablepu"
    rule = SmartInverter(**fields, **_voltmeters(element, control, circuit, remarks))
    if mode == "wattvar":
        _refuse_var_limits(rule, kva / pmpp, element)
    own: dict[str, Any] = {} if isinstance(plant, Battery) else {"rated_mw": pmpp / 1000}
    if element.available_kw is not None:
        own["available_mw"] = as_profile(element.available_kw / 1000)
    own |= {"q_mvar": 0.0} if isinstance(plant, Generator) else {}
    return plant.replace(**own, max_s_mva=kva / 1000, min_q_mvar=0.0, max_q_mvar=0.0, control=rule)


def _refuse_the_rest(mode: str, element: Element, control: Element) -> None:
    if mode not in _CURVES:
        raise NotModelled(f"mode {mode or 'none'} is not modelled; {', '.join(_CURVES)} are")
    for key, idle in _MEMORY.items():
        if (given := control.values[key].lower()) != idle:
            raise NotModelled(f"{key}={given} depends on earlier voltages, and is not modelled")
    if lacking := [key for key in _CURVES[mode] if key not in control.curves]:
        raise NotModelled(f"mode {mode} needs a {lacking[0]}")
    if element.flag("pfpriority") and mode in ("voltwatt", "wattpf"):
        raise NotModelled(f"pfpriority of {element.id} is not modelled under it")


def _refuse_cuts_of_a_store(mode: str, store: Element, control: Element) -> None:
    if mode != "voltvar":
        raise NotModelled(f"on {store.id}, only the mode voltvar is modelled")
    of_headroom = control.values["refreactivepower"].lower() == "varaval"
    if not (store.flag("wattpriority") or (of_headroom and store.kva_by_period is None)):
        raise NotModelled(
            f"its kvar could cut the power of {store.id}, which is not modelled without wattpriority"
        )
    if limits_vars_by_power(store):
        raise NotModelled(
            f"the limits on the kvar of {store.id} change with its power, which is not modelled"
        )


def _refuse_var_limits(rule: SmartInverter, rating: float, element: Element) -> None:
    """At a limit on kvar, the engine sets the active power to where the curve has that kvar."""
    if rule.of_headroom and np.max(element.available_kw) >= element.number("kva"):  # type: ignore[arg-type]
        raise NotModelled(f"the engine has no steady wattvar by varaval, once {element.id} reaches its kva")
    p = np.linspace(0.0, min(rating, 1.0), 201)[:-1]
    base = np.sqrt(rating**2 - p**2) if rule.of_headroom else 1.0
    q, (low, high) = along(rule.curve("q_of_p"), p), rule.reactive_range
    at_limit = (q * base <= low) | (q * base >= high) | (rule.of_headroom & (np.abs(q) >= 1))
    if at_limit[q != 0].any() or rule.vars_from > _HAIR or rule.full_vars_from:
        raise NotModelled(
            f"a wattvar_curve that can reach a limit on the kvar of {element.id} is not modelled"
        )


def _extended(points: Array, low: float, high: float) -> Curve:
    """The engine goes on in a straight line beyond a curve's ends, until it meets a limit.

    There is a point wherever it meets one, or 0.
    """
    x, y = points.astype(float)
    if (np.diff(x) < 0).any():
        raise NotModelled("the x values of its curve must rise")
    if len(x) > 1:
        x = x + _HAIR * np.cumsum(np.append(0, np.diff(x) == 0))
        before, after = (np.diff(y) / np.diff(x))[[0, -1]]
        ends = min(x[0], 0.0), max(x[-1], _FARTHEST)
        y = np.array([y[0] + before * (ends[0] - x[0]), *y, y[-1] + after * (ends[1] - x[-1])])
        x = np.array([ends[0], *x, ends[1]])
    found = dict(zip(x.tolist(), np.clip(y, low, high).tolist(), strict=True))
    for (x0, y0), (x1, y1) in pairwise(zip(x.tolist(), y.tolist(), strict=True)):
        crossed = (level for level in (low, 0.0, high) if min(y0, y1) < level < max(y0, y1))
        found |= {x0 + (level - y0) / (y1 - y0) * (x1 - x0): level for level in crossed}
    return tuple(sorted(found.items()))


def _power_factors(points: Array) -> Curve:
    x, y = points
    turns = y[1:] * y[:-1] <= 0
    if (turns & (np.diff(x) > 0)).any():
        raise NotModelled("its wattpf_curve passes through a power factor of 0; step from 1 to -1 at one x")
    # Where a steep end would lead to a power factor of 0, the curve stops short of that.
    curve = (point for point in _extended(points, -1.0, 1.0) if point[1])
    return tuple(
        (p, cos) for p, cos in curve if cos * y[0 if p < x[0] else -1] > 0 or x[0] <= p <= x[-1] + 1e-6
    )


def _voltmeters(element: Element, control: Element, circuit: Circuit, remarks: Remarks) -> dict[str, Any]:
    if (setting := control.values["monvoltagecalc"]).isdigit():
        raise NotModelled(f"monvoltagecalc={setting} is not modelled; avg, min and max are")
    pick = picked(setting, 0)[1]
    if not (places := words(control.values["monbus"].lower())):
        volts = 1000 * element.number("kv") / (math.sqrt(3) if element.phases > 1 else 1)
        legs = tuple((node, GROUND) for _, node in element.ends[0][: element.phases])
        if element.phases == 1 and element.ends[0][1][1] in (1, 2, 3):
            remark = "as in the engine, its invcontrol senses its first node against the ground; use monbus."
            remarks.note(element.id, remark)
        if not (element.in_delta or element.ends[0][-1][1]):  # these are its legs
            return {"pick": pick}
        meters = [Voltmeter(bus=element.buses[0], legs=(leg,), ratio=volts) for leg in legs]
        return {"voltmeters": tuple(meters), "pick": pick}
    if len(bases := control.numbers("monbusesvbase")) != len(places):
        raise NotModelled("it needs a monbusesvbase for each monbus")
    meters = []
    for place, volts in zip(places, bases, strict=True):
        bus, *listed = place.split(".")
        if not listed or not (nodes := list(circuit.buses[bus].volts) if bus in circuit.buses else []):
            raise NotModelled(f"monbus {place} must be a bus with its nodes, as in b.1")
        # The engine takes these numbers as places in the bus's own order of nodes.
        leg = [nodes[k - 1] if 0 < k <= len(nodes) else GROUND for k in map(int, listed)]
        meters.append(Voltmeter(bus=bus, legs=((leg[0], leg[1] if len(leg) == 2 else GROUND),), ratio=volts))
    return {"voltmeters": tuple(meters), "pick": pick}
