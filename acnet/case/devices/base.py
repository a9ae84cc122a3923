"""What devices share."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from acnet.case.record import Array, Id, NonNegative, Positive, Profile, Record, as_profile

Fields = tuple[str, ...]
_EXTENSIVE = ("_mw", "_mvar", "_mva", "_mwh", "_mw_per_h")
KINDS: dict[str, type["Device"]] = {}


class Device(Record):
    """Anything that draws or delivers power, gas or heat. A subclass that sets `kind` registers itself.

    Fields named `bus`, `to_bus`, `gas_node` and `heat_node` connect it to the networks.
    """

    kind: ClassVar[str]
    # For each quantity that can be scaled or be uncertain (load, heat, wind, pv, price), its fields.
    scales: ClassVar[dict[str, tuple[str, ...]]] = {}
    delivers_power: ClassVar[bool] = False  # whether its p_mw is delivered, and not drawn
    draws_heat: ClassVar[bool] = False  # whether its heat_mw is drawn, and not delivered
    # The fields that hold money, and emission. Each class lists only those that it adds.
    prices: ClassVar[Fields] = ()
    emission_factors: ClassVar[Fields] = ()

    name: str

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__(**kwargs)
        if "kind" in cls.__dict__:
            KINDS[cls.kind] = cls
        # A user's device from the first release lists nothing, and relies on the names of its fields.
        if not cls.__module__.startswith("acnet."):
            for listed, words in (("prices", ("cost", "price")), ("emission_factors", ("emission",))):
                if listed not in vars(cls):
                    setattr(
                        cls, listed, tuple(key for key in cls.model_fields if any(w in key for w in words))
                    )

    @property
    def label(self) -> str:
        """For messages: its kind and name, unless the name is one like "load 7" that starts with the kind."""
        return self.name if self.name.startswith(f"{self.kind} ") else f"{self.kind} {self.name}"

    @property
    def buses(self) -> list[Id]:
        return [bus for key in ("bus", "to_bus") if (bus := self.__dict__.get(key)) is not None]

    @property
    def priced(self) -> bool:
        """Whether running it can cost or earn anything."""
        return any(self._sizes("prices"))

    @property
    def emits(self) -> bool:
        return any(self._sizes("emission_factors"))

    @property
    def highest_price(self) -> float:
        return max(self._sizes("prices"), default=0.0)

    def _sizes(self, listed: str) -> Iterator[float]:
        """Of each of the listed fields, its largest value."""
        for key in (key for cls in type(self).__mro__ for key in vars(cls).get(listed, ())):
            value = getattr(self, key)
            if isinstance(value, Cost):
                terms = value.per_h, value.per_mwh, value.per_mw2h, value.per_mw3h
                value = (*terms, *(money for _, money in value.points))
            if isinstance(value, int | float | tuple):
                yield float(np.abs(value).max(initial=0.0)) if isinstance(value, tuple) else abs(value)

    def scaled(self, quantity: str, factor: Array | float) -> Self:
        """This device with a quantity multiplied by one factor, or by one a period."""
        given = [key for key in self.scales.get(quantity, ()) if getattr(self, key) is not None]
        changes = {key: as_profile(np.multiply(getattr(self, key), factor)) for key in given}
        return self.model_copy(update=changes) if changes else self


class OnBus(Device):
    bus: Id


class Candidate(Record):
    """Makes a device one that may be built: at up to max_count of these buses, or of all but the sources.

    The device as written has the size of its rating, and every power and energy in it grows with the size.
    max_size_mw is by default that rating. The costs are for the whole horizon, and `budget` caps their sum.
    """

    buses: tuple[Id, ...] = ()
    max_count: Annotated[int, Field(ge=1)] = 1
    min_size_mw: NonNegative = 0.0
    max_size_mw: Positive | None = None
    step_mw: Positive | None = None
    cost_per_site: NonNegative = 0.0
    cost_per_mw: float = 0.0
    budget: NonNegative | None = None
    site_of: str | None = None  # set by acnet: the candidate that this device is one site of


class Sizable(OnBus):
    """A device that can be a candidate. It then has the set point size_mw, which is 0 if it is not built."""

    candidate: Candidate | None = None

    @property
    def rating_mw(self) -> float:
        raise NotImplementedError

    @property
    def priced(self) -> bool:
        return super().priced or bool(
            self.candidate and (self.candidate.cost_per_site or self.candidate.cost_per_mw)
        )

    def unsizable(self) -> Iterator[str]:
        """What it has that cannot grow with its size."""
        curves = (
            key
            for key, value in vars(self).items()
            if isinstance(value, Cost) and (value.points or value.per_mw3h or value.per_mw2h < 0)
        )
        yield from (f"points, a cubic or a concave term in {key}" for key in curves)

    def faults(self) -> Iterator[str]:
        yield from super().faults()
        if self.candidate:
            yield from (f"a candidate cannot have {what}" for what in self.unsizable())
            if not 0 < self.rating_mw < np.inf:
                yield "a candidate needs a rating above 0"
            elif max(self.candidate.min_size_mw, self.candidate.step_mw or 0) > (
                self.candidate.max_size_mw or self.rating_mw
            ):
                yield "its least size is above its largest, which is max_size_mw or else its rating"

    def sized(self, size_mw: float) -> Self:
        """The device as it is built with this size."""
        factor, changes = size_mw / self.rating_mw, dict[str, Any]()
        for key, value in vars(self).items():
            if isinstance(value, Cost):
                changes[key] = value.model_copy(update={"per_h": factor * value.per_h})
            elif value is not None and key.endswith(_EXTENSIVE) and not key.endswith("_per_mwh"):
                changes[key] = as_profile(np.multiply(value, factor))
        return self.model_copy(update=changes | {"candidate": None})


class Inverter(OnBus):
    """Delivers reactive power q_mvar within limits, with p² + q² ≤ max_s_mva² on its net active power.

    A unit that is off delivers none.
    """

    delivers_power = True

    min_q_mvar: Profile | None = 0.0
    max_q_mvar: Profile | None = 0.0
    max_s_mva: NonNegative | None = None


class IslandFormer(Inverter):
    """With grid_forming, it may hold the voltage of an island that an outage has cut off."""

    grid_forming: bool = False


class Cost(Record):
    """Money an hour at output x: per_h + per_mwh x + per_mw2h x² + per_mw3h x³ + the line through `points`.

    `points` are (MW, money an hour), and the end segments extend beyond them. A unit that is off is free.
    """

    per_h: float = 0.0
    per_mwh: float = 0.0
    per_mw2h: float = 0.0
    per_mw3h: float = 0.0
    points: tuple[tuple[float, float], ...] = ()

    def faults(self) -> Iterator[str]:
        yield from curve_faults("points", self.points)


def curve_faults(key: str, points: tuple[tuple[float, float], ...]) -> Iterator[str]:
    if len(points) == 1 or any(a[0] >= b[0] for a, b in pairwise(points)):
        yield f"{key} needs two or more points, in rising order of their first value"


FREE = Cost()
