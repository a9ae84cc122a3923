"""The sites that a choice of phases gives at the buses of an unbalanced grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from acnet.algorithms.hosting.connection import Site
from acnet.case.grid import Bus
from acnet.case.plan import Plan
from acnet.errors import InputError, choices

ALL, EACH = "all", "each"
_NAMED = {"a": (1,), "b": (2,), "c": (3,), "ab": (1, 2), "bc": (2, 3), "ca": (3, 1), "abc": (1, 2, 3)}
_OPPOSED_DEGREE = 150  # the least angle between the two halves of a split-phase secondary


def phase_choices(words: Sequence[str]) -> list[str]:
    """Each in its usual spelling. The order of the letters does not matter."""
    spelled = {"".join(sorted(name)): name for name in (ALL, EACH, *_NAMED)}
    found = {word: spelled.get("".join(sorted(word.casefold()))) for word in words}
    for word in (word for word, name in found.items() if name is None):
        if word.isdigit():
            raise InputError(f"phases: {word} could be a node or a count; write a, b, c, each or abc")
        raise InputError(f"there are no phases {word!r}{choices(word, list(spelled.values()))}")
    return list(dict.fromkeys(filter(None, found.values()))) or [ALL]


def sites_at(bus: Bus, chosen: Sequence[str], state: Plan) -> Iterator[Site]:
    """Those that the bus offers. `state` is the grid as it stands, which tells the phases that are fed."""
    angles = {phase: state["node"][f"{bus.id}.{phase}"]["va_degree"][0] for phase in bus.phases}
    fed = tuple(phase for phase, angle in angles.items() if not np.isnan(angle))
    split = len(fed) == 2 and abs((angles[fed[0]] - angles[fed[1]]) % 360 - 180) < 180 - _OPPOSED_DEGREE
    for word in chosen:
        if word == ALL:
            wanted = [(fed, split or not bus.grounded)]
        else:
            names = [word] if word != EACH else ["a", "b", "c"] if bus.grounded else ["ab", "bc", "ca"]
            wanted = [(_NAMED[name], len(name) == 2 or not bus.grounded) for name in names]
        for phases, delta in wanted:
            if {*phases} <= {*fed} and len(phases) > delta:
                yield Site(bus.id, (3, 1) if delta and phases == (1, 3) else phases, delta)
