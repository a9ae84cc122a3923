"""The formulations by name, which of them give bounds, and a user's own approximations."""

from collections.abc import Callable, Iterable
from typing import Any

from acnet.errors import InputError
from acnet.formulations.exact import Exact
from acnet.formulations.linear import Copperplate, Dc, LinDistFlow, Taylor
from acnet.formulations.polyhedral import Polyhedral
from acnet.formulations.published import Lpac, Piecewise, Shams
from acnet.formulations.sdp import Sdp
from acnet.formulations.soc import Soc
from acnet.model import relations as rel
from acnet.model.block import is_number, limit
from acnet.model.build import Model

Rule = Callable[[Any], Any]
_REPLACEABLE = ("branch_current", "voltage_drop", "angle", "circle", "weymouth", "square")


class Balanced(Exact):
    """The balanced equivalent of an unbalanced case. That is solved as a case, so this only names it."""

    name = "balanced"
    is_bound = False

    @classmethod
    def takes_unbalanced(cls) -> bool:
        return True

    def start(self) -> None:
        raise InputError("the model balanced is another case, and no formulation of this one")


MODELS: dict[str, type[Exact]] = {
    formulation.name: formulation
    for formulation in (
        Exact,
        Soc,
        Sdp,
        Polyhedral,
        LinDistFlow,
        Taylor,
        Dc,
        Copperplate,
        Lpac,
        Piecewise,
        Shams,
        Balanced,
    )
}
BOUNDING: list[type[Exact]] = [Soc]  # the strongest first
_BUILT_IN = tuple(MODELS)


def register_model(name: str, base: str = "lindistflow", **rules: Rule) -> None:
    """Add an approximation to `solve` and `validate`: a base model with some relations replaced.

    For example, `register_model("mine", branch_current=lambda f: f.current_squared == f.p)`.

    Args:
        name: What `model` and `models` call it. A name that is used again is replaced.
        base: The model that gives every other relation.
        **rules: A function for each relation that is replaced. It takes one such relation, and returns a
            linear or cone constraint, a list of them, or None to drop the relation.
    """
    bases = [known for known in _BUILT_IN if known not in ("exact", Balanced.name)]
    problems = [] if base in bases else [f"there is no base {base!r}: use one of {', '.join(bases)}"]
    if not isinstance(name, str) or not name or name in _BUILT_IN or set(name) & set(", "):
        problems.append(f"a model needs a name of its own, with no comma or space, not {name!r}")
    for relation, rule in rules.items():
        if relation not in _REPLACEABLE:
            problems.append(f"there is no relation {relation!r}: use one of {', '.join(_REPLACEABLE)}")
        elif not callable(rule):
            problems.append(f"{relation} needs a function that returns constraints, not {rule!r}")
    if problems:
        raise InputError(*problems)
    methods = {relation: _method(relation, rule) for relation, rule in rules.items()}
    register(
        type(name, (MODELS[base],), {"name": name, "is_bound": False, "must_be_convex": True, **methods})
    )


def _method(step: str, rule: Rule) -> Callable[[Exact, Any], None]:
    def write(self: Exact, relation: Any) -> None:
        if step == "branch_current" and is_number(relation.current_squared):
            return  # an ideal coupler
        if isinstance(relation, rel.Weymouth):
            limit(relation.flow, *relation.limits)
        written = rule(relation)
        conditions = written if isinstance(written, Iterable) else [] if written is None else [written]
        for k, condition in enumerate(conditions):
            self.require(f"own_{step}", (*relation.key, k), condition)

    return write


def register(formulation: type[Exact], *, bounding: bool = False) -> None:
    """Offer a formulation as a `--model`. A bounding one is tried for bounds before the earlier ones."""
    if bounding and not formulation.is_bound:
        raise ValueError(f"{formulation.name} is an approximation, so it gives no bound")
    MODELS[formulation.name] = formulation
    if bounding:
        BOUNDING.insert(0, formulation)


def bounding_formulation(model: Model) -> str:
    """The name of the relaxation that bounds this model."""
    return next(formulation.name for formulation in BOUNDING if formulation.suits(model))


def formulation_named(name: str) -> type[Exact]:
    if name not in MODELS:
        raise InputError(f"there is no model {name!r}: use one of {', '.join(MODELS)}")
    return MODELS[name]
