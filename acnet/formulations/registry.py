"""The formulations by name, which of them give bounds, and a user's own approximations."""

import pickle
from collections.abc import Callable, Iterable
from typing import Any, Self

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


class OtherCase(Exact):
    """A model that is solved as a case of its own, so that a subclass only names it."""

    is_bound = False

    @classmethod
    def takes_unbalanced(cls) -> bool:
        return True

    def start(self) -> None:
        raise InputError(f"the model {self.name} is another case, and no formulation of this one")


class Balanced(OtherCase):
    """The balanced equivalent of an unbalanced case."""

    name = "balanced"


class Steady(OtherCase):
    """The same case with pipes that store nothing."""

    name = "steady"


class HeatBalance(OtherCase):
    """The same case with one balance in place of its heat network."""

    name = "heat_balance"


class Central(OtherCase):
    """The same case with optimal set points in place of its local rules, within what those can give."""

    name = "central"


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
        Steady,
        HeatBalance,
        Central,
    )
}
BOUNDING: list[type[Exact]] = [Soc]  # the strongest first
_BUILT_IN = tuple(MODELS)


class OwnModel(str):
    """A user's approximation. It is a name that carries its rules, so it goes wherever a name does."""

    base: str
    rules: dict[str, Rule]
    formulation: type[Exact]

    def __new__(cls, name: str, base: str, rules: dict[str, Rule]) -> Self:
        self = super().__new__(cls, name)
        self.base, self.rules = base, rules
        members = {relation: _method(relation, rule) for relation, rule in rules.items()}
        members |= {"name": name, "is_bound": False, "must_be_convex": True, "defined_as": self}  # type: ignore[dict-item]
        self.formulation = type(name, (MODELS[base],), members)
        return self

    def __repr__(self) -> str:
        return f"<model {self}: {self.base} with its own {', '.join(self.rules) or 'name'}>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        from acnet.parallel.functions import packed

        try:
            return _unpacked, (str(self), self.base, packed(self.rules))
        except Exception as error:
            raise InputError(
                f"the model {self} cannot be sent to another process ({type(error).__name__}: {error}): "
                'let its functions use only plain values, or give scheduler="serial"'
            ) from None

    def identity(self) -> list[str]:
        """What tells it from another model of the same name."""
        from acnet.parallel.functions import digest

        return [str(self), self.base, digest(sorted(self.rules.items()))]


def _unpacked(name: str, base: str, rules: bytes) -> OwnModel:
    return OwnModel(name, base, pickle.loads(rules))


def define_model(name: str, base: str = "lindistflow", **rules: Rule) -> OwnModel:
    """An approximation of your own, for `model`, `models` and `warm_start`: a base with relations replaced.

    For example, `solve("feeder33", model=define_model("mine", branch_current=lambda f: f.current == f.p))`.

    Args:
        name: What results call it.
        base: The model that gives every other relation.
        **rules: A function for each relation that is replaced. It takes one such relation, and returns a
            linear or cone constraint, a list of them, or None to drop the relation.
    """
    bases = [known for known in _BUILT_IN if known != "exact" and not issubclass(MODELS[known], OtherCase)]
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
    return OwnModel(str(name), base, rules)


def register_model(name: str, base: str = "lindistflow", **rules: Rule) -> OwnModel:
    """As `define_model`, but its name then stands for it too, and `validate` compares it by default.

    A name that is used again is replaced.
    """
    register((model := define_model(name, base, **rules)).formulation)
    return model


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
    if isinstance(name, OwnModel):
        return name.formulation
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"there is no model {name!r}: use one of {', '.join(MODELS)}")
    return MODELS[name]


def with_rules(name: str) -> str:
    """The name of a user's registered model as that model, since another process would not know the name."""
    known = not isinstance(name, OwnModel) and name in MODELS
    return vars(MODELS[name]).get("defined_as", name) if known else name


def listed_models(models: str | Iterable[str]) -> list[str]:
    """Each once. A text may have several names, with commas or spaces between them."""
    found: dict[str, str] = {}
    for item in models if isinstance(models, Iterable) and not isinstance(models, str) else [models]:
        for name in (
            item.replace(",", " ").split() if type(item) is not OwnModel and isinstance(item, str) else [item]
        ):
            if formulation_named(name) is not formulation_named(found.setdefault(name, with_rules(name))):
                raise InputError(f"two different models are called {name}: give each a name of its own")
    return list(found.values())
