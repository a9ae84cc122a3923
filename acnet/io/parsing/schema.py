"""What a record's fields accept, worked out from their annotations."""

from dataclasses import dataclass, replace
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict

from acnet.case.gas import GasArc, GasNetwork
from acnet.case.phases import Matrix, Node
from acnet.errors import choices
from acnet.io.parsing import units
from acnet.io.parsing.text import snake, squeeze

_SIMPLE = {float: "number", int: "whole", bool: "flag", str: "text"}
_OF_PHASES = ((Node, "node"), (tuple[Node, ...], "nodes"), (Matrix, "matrix"))


class Keys(BaseModel):
    """Declares the keys that a reader accepts and what each holds. It is never instantiated."""

    model_config = ConfigDict(defer_build=True)


@dataclass(frozen=True)
class Shape:
    """The kind of value that a field takes."""

    # number, whole, flag, text, id, profile, choice, node, nodes, matrix,
    # record, list, tuple, mapping, either or any
    form: str
    parts: tuple[Any, ...] = ()  # inner shapes, a choice's options, or a record's class
    optional: bool = False


@dataclass(frozen=True)
class Slot:
    """The field that a key of the user's stands for, and the unit that the key's spelling states."""

    field: str
    shape: Shape
    unit: units.UnitOfMeasure
    spelling: str
    inner: str | None = None  # cost_per_mwh leads to per_mwh inside cost
    weak: bool = False  # a usual heading, which gives way to any other for the same field
    of_gas: bool = False  # its m³, if it has any, are gas


def shape_of(annotation: Any) -> Shape:
    origin, args = get_origin(annotation), get_args(annotation)
    if form := next((form for known, form in _OF_PHASES if annotation == known), None):
        return Shape(form)
    if origin is Annotated:
        return shape_of(args[0])
    if origin in (Union, UnionType):
        parts = tuple(shape_of(arg) for arg in args if arg is not NoneType)
        return replace(_either(parts), optional=NoneType in args)
    if origin is Literal:
        return Shape("choice", args)
    if origin is tuple and args[-1] is not Ellipsis:
        return Shape("tuple", tuple(map(shape_of, args)))
    if origin in (tuple, list, frozenset):
        return Shape("list", (shape_of(args[0]),))
    if origin is dict:
        return Shape("mapping", tuple(map(shape_of, args)))
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return Shape("record", (annotation,))
    return Shape(_SIMPLE.get(annotation, "any"))


def _either(parts: tuple[Shape, ...]) -> Shape:
    if len(parts) == 1:
        return parts[0]
    if set(parts) == {Shape("number"), Shape("list", (Shape("number"),))}:
        return Shape("profile")
    if set(parts) == {Shape("whole"), Shape("text")}:
        return Shape("id")
    return Shape("either", tuple(sorted(parts, key=lambda part: part.form == "text")))  # anything is text


class Schema:
    """The keys of a record in every unit, and those of `extras`: classes whose fields a reader uses up."""

    def __init__(self, record: type[BaseModel], *extras: type[BaseModel]) -> None:
        self.classes = (record, *extras)
        fields = {name: info for cls in (*extras, record) for name, info in cls.model_fields.items()}
        self.required = [name for name, info in record.model_fields.items() if info.is_required()]
        self.shapes = {name: shape_of(info.annotation) for name, info in fields.items()}
        self.slots: dict[str, Slot] = {}
        self.of_gas = "gas_node" in fields or any(issubclass(c, GasArc | GasNetwork) for c in self.classes)
        for name, shape in self.shapes.items():
            for spelling, unit in units.spellings(name, self.of_gas).items():
                self.slots[squeeze(spelling)] = Slot(name, shape, unit, spelling, of_gas=self.of_gas)
        for name, shape in self.shapes.items():
            for inner in schema(shape.parts[0]).slots.values() if shape.form == "record" else ():
                flat = f"{name}_{inner.spelling}"
                self.slots.setdefault(squeeze(flat), Slot(name, shape, units.SAME, flat, inner.spelling))
        synonyms = [pair for cls in (record, *extras) for pair in getattr(cls, "synonyms", {}).items()]
        for word, name in synonyms:
            for spelling, unit in units.spellings(word, self.of_gas).items() if name in fields else ():
                slot = Slot(name, self.shapes[name], unit, spelling, of_gas=self.of_gas)
                self.slots.setdefault(squeeze(spelling), slot)
        for name, words in getattr(record, "usual", {}).items():
            for spelling, unit in (pair for word in words.split() for pair in units.spellings(word).items()):
                slot = Slot(name, self.shapes[name], unit, spelling, weak=not unit.name)
                self.slots.setdefault(squeeze(spelling), slot)

    def advice(self, key: str, listed: bool = True) -> str:
        """The near miss for an unknown key; failing that, and if `listed`, the keys there are."""
        near = units.near_miss(snake(key), (slot.spelling for slot in self.slots.values() if not slot.weak))
        return near or (choices("", self.shapes) if listed else "")


schema = cache(Schema)
