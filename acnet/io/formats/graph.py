"""A grid from a networkx graph, whose attributes are named as the columns of the bus and branch tables."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from acnet.case.case import Case, check_model_size
from acnet.case.record import Id
from acnet.errors import InputError, listing
from acnet.io.formats.tables import case_from_rows

# Attributes of the whole graph that stand for the same attribute on every node, or on every edge.
FOR_NODES = ("vn_kv", "min_vm_pu", "max_vm_pu")
FOR_EDGES = ("base_mva", "frequency_hz")
DRAWING = ("pos", "color", "label", "weight")


def from_graph(graph: Any) -> Case:
    """Nodes are buses and edges are branches, named for their ends by default. `graph` is not changed."""
    name = str(graph.name) or "graph"
    if not len(graph):
        raise InputError(f"{name}: the graph has no node")
    check_model_size(len(graph), 1)
    if graph.is_directed() and (
        both := [f"{a}-{b}" for a, b in graph.edges() if graph.has_edge(b, a) and str(a) < str(b)]
    ):
        raise InputError(
            f"{name}: edge {listing(both)} is given in both directions. A branch carries power both ways: "
            "give it once, or give parallel branches the same direction in a multigraph"
        )
    buses = [
        {**_shared(graph, FOR_NODES), **_place(data), **_own(data), "bus": _id(node)}
        for node, data in graph.nodes(data=True)
    ]
    branches = [
        {**_shared(graph, FOR_EDGES), **_own(data), "from_bus": _id(start), "to_bus": _id(end)}
        for start, end, data in graph.edges(data=True)
    ]
    case = case_from_rows(buses, branches, name, name)
    assert case.grid
    named = (b if b.name else b.replace(name=f"{b.from_bus}-{b.to_bus}") for b in case.grid.branches)
    return case.replace(grid=case.grid.replace(branches=tuple(named)))


def _id(node: Hashable) -> Id:
    return int(node) if isinstance(node, Integral) else str(node)


def _shared(graph: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return _own({key: graph.graph[key] for key in keys if key in graph.graph})


def _own(data: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes as plain Python values, without those that only say how to draw."""
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in data.items()
        if key not in DRAWING
    }


def _place(data: Mapping[str, Any]) -> dict[str, Any]:
    position = data.get("pos")
    if isinstance(position, tuple | list | np.ndarray) and len(position) == 2:
        return _own({"x": position[0], "y": position[1]})
    return {}
