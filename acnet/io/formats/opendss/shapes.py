"""A stretch of a file's load shapes as periods. It runs beside the engine."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from acnet.case.case import check_model_size
from acnet.case.record import Array
from acnet.errors import listing
from acnet.io.formats.opendss.circuit import Circuit, Element
from acnet.io.formats.opendss.words import Word

WINDOW = re.compile(
    r"(?:(?P<span>day|year)|(?P<step>\d{1,9})|(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d))"
    r"(?:\+(?P<count>[1-9]\d{0,8}))?(?:x(?P<length>[1-9]\d{0,3})(?P<unit>h|min))?"
)
_MAX_STEPS = 1_000_000
_TRIGGERS = ("chargetrigger", "dischargetrigger")


@dataclass(frozen=True)
class Shape:
    values: Array  # complex, with the reactive part's multiplier as the imaginary part
    hours: Array  # at which each holds. The last is also the length after which the shape repeats
    evenly: bool
    actual: bool = False  # whether its values are kW and kvar
    edge: bool = False  # whether a value holds until the next

    @property
    def step_h(self) -> float:
        steps = np.diff(self.hours, prepend=0.0)
        return float(steps[steps > 0].min(initial=math.inf))

    def at(self, hours: Array) -> Array:
        """By the engine's rules."""
        if self.evenly:
            steps = np.round(hours / self.hours[0], 9)
            return self.values[
                ((np.floor if self.edge else np.round)(steps).astype(int) - 1) % len(self.hours)
            ]
        last = self.hours[-1] or 1.0
        within = np.where(hours > last, hours % last, hours)
        if self.edge:
            return self.values[np.maximum(np.searchsorted(self.hours, within + 1e-5) - 1, 0)]
        return np.asarray(np.interp(within, self.hours, self.values))


def follow(circuit: Circuit, text: str, dss: Any) -> None:
    """Give the circuit the periods that `text` asks for, and each device with a shape its power in them."""
    window = WINDOW.fullmatch(text)
    assert window
    devices = circuit.of("vsource", "load", "generator", "pvsystem")
    devices += filter(_is_dispatched_by_shape, circuit.of("storage"))
    of_a_day = window["span"] == "day" or window["hour"] is not None
    mode = "daily" if of_a_day and any(device.values["daily"] for device in devices) else "yearly"
    shapes = _Shapes(dss, mode)
    shaped = [device for device in devices if shapes.of(device) or shapes.temperature(device)]
    if not shaped:
        raise ValueError(f"@{text} needs load shapes, and no load or generator has a daily or yearly one")
    for device in shaped:
        if device.kind == "vsource":
            raise ValueError(f"{device.id}: a shape for the voltage of a source is not modelled")
        if mode == "yearly" and device.values.get("cvrcurve") and device.values["model"] == "4":
            raise ValueError(f"{device.id}: a cvrcurve is not modelled")
    hours, circuit.period_h = _sampled_hours(window, list(shapes.read.values()), len(circuit.buses))
    circuit.periods, start = len(hours), hours[0, -1] - circuit.period_h
    circuit.first_hour = float(hours[0, -1])
    minutes = 60 * (start + circuit.period_h * np.arange(circuit.periods))
    if hours[-1, -1] < 24 + 1e-9 and np.allclose(minutes, minutes.round()):
        circuit.times = tuple(f"{k // 60:02}:{k % 60:02}" for k in minutes.round().astype(int).tolist())
    stores = [device for device in shaped if device.kind == "storage"]
    dispatched = shapes.stores_kva(stores, hours.ravel(), circuit.period_h / hours.shape[1]) if stores else {}
    for device in shaped:
        kva = dispatched[device.id] if device.kind == "storage" else shapes.kva(device, hours.ravel())
        device.kva_by_period = kva.reshape(hours.shape).mean(axis=1)
        if device.available_kw is not None:
            device.available_kw = device.available_kw.reshape(hours.shape).mean(axis=1)
    means = f", each period the mean of {hours.shape[1]} steps" * (hours.shape[1] > 1)
    circuit.notes.append(f"The powers follow the file's {mode} shapes from hour {start:z.6g}{means}.")
    if steady := [d.id for d in devices if d.kva_by_period is None and d.kind not in ("vsource", "storage")]:
        circuit.notes.append(f"{listing(steady, 3)}: the same in all periods, following no {mode} shape.")


def available_kw(plant: Element, active: Any, was_on: bool) -> float:
    """What a PV system's inverter could deliver but for its limits. `active` is that system in the engine."""
    state = dict(zip(active.AllVariableNames, active.AllVariableValues, strict=True))
    least = plant.number("%cutout" if was_on else "%cutin") / 100 * plant.number("kva")
    return float(state["PanelkW"] * state["Efficiency"]) if state["PanelkW"] >= least else 0.0


def _is_dispatched_by_shape(store: Element) -> bool:
    mode, triggered = store.values["dispmode"].lower(), any(map(store.number, _TRIGGERS))
    return mode == "follow" or (mode == "default" and triggered)


def _sampled_hours(window: re.Match[str], shapes: list[Shape], buses: int) -> tuple[Array, float]:
    """The ends of the steps of the finest shape, with a row a period, and the length of a period."""
    varying = [shape for shape in shapes if len(shape.values) > 1]
    step = min((shape.step_h for shape in varying), default=1.0)
    length = int(window["length"]) / (60 if window["unit"] == "min" else 1) if window["length"] else step
    start = step * int(window["step"] or 0) + int(window["hour"] or 0) + int(window["minute"] or 0) / 60
    longest = max((float(shape.hours[-1]) for shape in varying), default=24.0)
    span = {"day": 24.0, "year": longest, None: length}[window["span"]]
    count = int(window["count"] or math.ceil(span / length - 1e-9))
    check_model_size(buses, count)
    width = math.ceil(length / step - 1e-9)
    if count * width > _MAX_STEPS:
        raise ValueError(
            f"@{window[0]} spans {count * width:,} steps of a shape; the limit is {_MAX_STEPS:,}"
        )
    return start + length / width * np.arange(1, count * width + 1).reshape(count, width), length


class _Shapes:
    def __init__(self, dss: Any, mode: str) -> None:
        self.dss, self.mode = dss, mode
        self.read: dict[str, Shape] = {}

    def _ask(self, path: str) -> str:
        self.dss.Text.Command = f"? {Word('', path)}"
        return str(self.dss.Text.Result)

    def _array(self, path: str) -> Array:
        return np.array(self._ask(path).strip("[]() ").replace(",", " ").split(), dtype=float)

    def _shape(self, name: str) -> Shape | None:
        if name not in self.read:
            is_load = name.startswith("loadshape.")
            if not len(real := self._array(f"{name}.{'mult' if is_load else 'temp'}")):
                return None
            actual = is_load and self._ask(f"{name}.useactual").lower() in ("yes", "true")
            edge = is_load and self._ask(f"{name}.interpolation").lower() == "edge"
            given = self._array(f"{name}.qmult") if is_load else real
            values = real + 1j * (given if len(given) else real * (not actual))
            interval = float(self._ask(f"{name}.interval"))
            hours = interval * np.arange(1, len(real) + 1) if interval else self._array(f"{name}.hour")
            self.read[name] = Shape(values, hours, interval > 0, actual, edge)
        return self.read[name]

    def of(self, device: Element) -> Shape | None:
        """Without a yearly shape, any but a generator repeats its daily one."""
        name = device.values[self.mode] or device.values["daily"] * (device.kind != "generator")
        fixed = device.values.get("status", "").lower() == "fixed"
        return self._shape(f"loadshape.{name}") if name and not fixed else None

    def temperature(self, device: Element) -> Shape | None:
        name = device.values.get(f"t{self.mode}") or device.values.get("tdaily")
        return self._shape(f"tshape.{name}") if name else None

    def kva(self, device: Element, hours: Array) -> Array:
        shape = self.of(device)
        factor = shape.at(hours) if shape else np.full(len(hours), 1 + 1j)
        if device.kind == "pvsystem":
            return self._pv_kva(device, hours, factor.real)
        if shape and shape.actual:
            if device.kind != "load" or "pf" not in device.stated:
                return factor
            pf = device.number("pf")
            return np.where(factor.imag, factor, factor.real * (1 + 1j * math.sqrt(1 - pf**2) / pf))
        exempt = self.mode == "yearly" and device.values["status"].lower() == "exempt"
        kva = device.kva * (self.dss.ActiveCircuit.Solution.LoadMult if exempt else 1.0)
        return np.asarray(kva.real * factor.real + 1j * kva.imag * factor.imag)

    def stores_kva(self, stores: list[Element], hours: Array, step_h: float) -> dict[str, Array]:
        """What they deliver in their band. The engine steps through time, as they run full or empty."""
        circuit, kva = self.dss.ActiveCircuit, {store.id: np.zeros(len(hours), complex) for store in stores}
        for store in stores:
            self.dss.Text.Command = f"edit {Word('', store.path)} vminpu=0.01 vmaxpu=100"
        self.dss.Text.Command = f"set mode={self.mode} number=1 stepsize={3600 * step_h!r} controlmode=off"
        self.dss.Text.Command = "set tolerance=1e-6"
        for k, hour in enumerate(hours.tolist()):
            circuit.Solution.dblHour = hour - step_h
            circuit.Solution.Solve()
            for store in stores:
                circuit.SetActiveElement(store.path)
                kva[store.id][k] = -complex(*circuit.ActiveCktElement.TotalPowers)
        self.dss.Text.Command = "set mode=snap"
        return {name: values.round(6) for name, values in kva.items()}

    def _pv_kva(self, plant: Element, hours: Array, factor: Array) -> Array:
        """The engine applies the curves and the limits of the inverter."""
        warmth, systems = self.temperature(plant), self.dss.ActiveCircuit.PVSystems
        degrees = warmth.at(hours).real if warmth else np.full(len(hours), plant.number("temperature"))
        weather = zip((plant.number("irradiance") * factor).tolist(), degrees.tolist(), strict=True)
        kva, last, edit = list[complex](), None, f"edit {Word('', plant.path)}"
        systems.Name = plant.name
        active, available = self.dss.ActiveCircuit.ActiveCktElement, plant.available_kw
        offered = [] if available is None else [float(available)]
        for now in weather:
            if now != last:
                self.dss.Text.Command = f"{edit} irradiance={now[0]!r} temperature={now[1]!r}"
            kva.append(kva[-1] if now == last else complex(systems.kW, systems.kvar))
            if offered:
                offered.append(available_kw(plant, active, offered[-1] > 0))
            last = now
        plant.available_kw = np.array(offered[1:]) if offered else None
        return np.array(kva)
