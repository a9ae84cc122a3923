"""The cone model without the laws of the pipes. It lists the laws that are not convex, for planes to hold."""

from typing import Literal, NamedTuple

from acnet.formulations.exact import Exact
from acnet.formulations.soc import Soc
from acnet.model import relations as rel
from acnet.model.block import Expr, is_number, limit
from acnet.model.build import Model

Shape = Literal["steady pipe", "packed pipe", "product", "power"]


class Law(NamedTuple):
    """An equation between three variables.

    | Shape | Variables | Equation |
    |---|---|---|
    | steady pipe | flow, a, b | flow |flow| = constant² (a − b) |
    | packed pipe | flow, a, b | flow |flow| = constant² (a² − b²) |
    | product | y, a, b | y = a b |
    | power | y, a, a | y + shift = a to the power of the constant |
    """

    shape: Shape
    variables: tuple[Expr, Expr, Expr]
    constant: float = 0.0
    shift: float = 0.0


class Outline(Soc):
    name = "planes"

    def start(self) -> None:
        self.laws: list[Law] = []
        self._squares: list[rel.Pressure] = []
        self._compressed: set[int] = set()  # the squared pressures at compressors that take power

    def _list(self, law: Law) -> None:
        """A law of expressions keeps only what the cone model writes for it."""
        if not any(is_number(x) or not x.is_variable_type() or x.fixed for x in law.variables):
            self.laws.append(law)
            self.outputs += law.variables

    def weymouth(self, w: rel.Weymouth) -> None:
        limit(w.flow, w.low, w.high)
        if w.pressures:
            self._list(Law("packed pipe", (w.flow, *w.pressures), w.k))
        else:
            self._list(Law("steady pipe", (w.flow, w.squared_from, w.squared_to), w.k))

    def squared_pressure(self, p: rel.Pressure) -> None:
        self._squares.append(p)

    def pressure_rule(self, rule: rel.PressureRule) -> None:
        Exact.pressure_rule(self, rule)

    def compression(self, c: rel.Compression) -> None:
        super().compression(c)
        self._compressed |= {id(c.squared_inlet), id(c.squared_outlet)}

    def lift_law(self, c: rel.Compression, squared_ratio: Expr, lift: Expr) -> None:
        super().lift_law(c, squared_ratio, lift)
        self._list(Law("power", (lift, squared_ratio, squared_ratio), c.exponent / 2, 1.0))

    def product(self, p: rel.Product) -> None:
        super().product(p)
        if "compressor" in p.key[2:]:
            self._list(Law("product", (p.y, p.a, p.b)))

    def square(self, s: rel.Square) -> None:
        super().square(s)
        if s.side == "both" and s.low >= 0 and s.key[-1] in ("pressure", "fuel"):
            self._list(Law("power", (s.y, s.x, s.x), 2.0))

    def finish(self, model: Model) -> None:
        """With line pack, nothing but a compressor's power reads a squared pressure."""
        for square in self._squares:
            if id(square.y) in self._compressed:
                self.square(square)
