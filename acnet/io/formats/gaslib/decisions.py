"""A `.cdf` file: the combinations in which a network's valves and stations may be operated."""

from pathlib import Path
from xml.etree.ElementTree import Element

from acnet.case.case import Case
from acnet.case.gas import ArcSetting, Decision, DecisionGroup
from acnet.case.record import Id
from acnet.errors import InputError
from acnet.io.formats.gaslib.items import Item, parse

_KINDS = {"valve": "valve", "controlValve": "regulator", "compressorStation": "compressor"}
_MODES = {None: "running", "active": "active", "bypass": "open"}
# In GasLib-582, the valves that lead gas to a compressor against their own direction have a 1.
_DIRECTIONS = {None: None, False: "forward", True: "backward"}


def with_decisions(case: Case, path: Path) -> Case:
    assert case.gas
    problems: list[str] = []
    arcs = {(arc.kind, arc.id) for arc in case.gas.arcs}

    def children(parent: Element, place: str, *tags: str) -> list[Item]:
        items = [Item(element, place, problems) for element in parent if element.tag != "information"]
        for item in items:
            if item.element.tag not in tags:
                item.fault(f"is not modelled here, where GasLib has <{'>, <'.join(tags)}>")
        return [item for item in items if item.sound]

    groups = []
    for group in children(parse(path, "combinedDecisions"), str(path), "decisionGroup"):
        decisions = []
        for decision in children(group.element, group.place, "decision"):
            items = children(decision.element, decision.place, *_KINDS)
            settings = tuple(setting for item in items for setting in _setting(item, arcs))
            decisions += decision.make(Decision, id=decision.id, settings=settings)
        if not problems:
            groups += group.make(DecisionGroup, id=group.id, decisions=tuple(decisions))
    if problems:
        raise InputError(*problems[:100])
    note = f"The combined decisions in {path.name} were read, which limit the states of valves and stations."
    return case.replace(gas=case.gas.replace(decision_groups=tuple(groups)), notes=(*case.notes, note))


def _setting(item: Item, arcs: set[tuple[str, Id]]) -> list[ArcSetting]:
    kind, mode, running = _KINDS[item.element.tag], item.element.get("mode"), item.flag("value")
    if (kind, item.id) not in arcs:
        item.fault(f"the network has no such {item.element.tag}")
    if running is None:
        item.fault("value is missing")
    if mode not in _MODES or (mode and kind == "valve"):
        item.fault(f"mode is {mode!r}; only a station has one, which is active or bypass")
    if others := item.element.attrib.keys() - {"id", "value", "mode", "flowDirection"} | item.unread:
        item.fault(f"{', '.join(sorted(others))} is not modelled")
    state = "closed" if not running else "open" if kind == "valve" else _MODES.get(mode)
    direction = _DIRECTIONS[item.flag("flowDirection")]
    return item.make(ArcSetting, kind=kind, id=item.id, state=state, direction=direction)
