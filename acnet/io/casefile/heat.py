"""The section for the heat network: its nodes and pipes, written out or in a folder of tables."""

from typing import Any, ClassVar

from acnet.case.case import Case
from acnet.case.heat import HeatNetwork, HeatNode, HeatPipe
from acnet.io.formats.tables import number, table_in, unique
from acnet.io.parsing.reader import Reader, Values
from acnet.io.parsing.schema import Keys, schema
from acnet.io.parsing.values import Names

PIPE_DEFAULTS = ("loss_w_per_m_k", "roughness_mm")


class HeatKeys(Keys):
    file: str
    """A folder with `nodes.csv` and `pipes.csv`."""
    nodes: Any
    """Its nodes, by default the ends of its pipes; a node may be a bare id."""
    pipes: Any
    loss_w_per_m_k: float
    """The loss of the `pipes` that give none."""
    roughness_mm: float
    """The roughness of the `pipes` that give none."""


class HeatNodeKeys(Keys):
    synonyms: ClassVar = {"node": "id", "heat_node": "id"}


class HeatPipeKeys(Keys):
    synonyms: ClassVar = {"pipe": "id", "heat_pipe": "id", "from": "from_node", "to": "to_node"}


def read_heat(reader: Reader, top: Values, case: Case) -> Case:
    if (entry := top.section(reader, "heat", short="file")) is None:
        return case
    keys = reader.values(schema(HeatKeys, HeatNetwork), (entry,))
    with reader.at(keys.at("file")):
        if "file" in keys and not reader.path(keys["file"]).is_dir():
            raise ValueError(f"{keys['file']} is no folder; name one with nodes.csv and pipes.csv")
        if {"file", "nodes", "pipes"} <= keys.keys():
            raise ValueError("would have no effect, as both nodes and pipes are given")
        for stem in ("nodes", "pipes") if "file" in keys else ():
            if stem not in keys and (found := table_in(reader.path(keys["file"]), stem)):
                keys[stem] = f"{keys['file']}/{found.name}"
        if "pipes" not in keys:
            raise ValueError("the heat network needs pipes, or a folder with pipes.csv")
        own = {key: keys[key] for key in HeatNetwork.model_fields if key in keys}
        return case.model_copy(update={"heat": reader.make(HeatNetwork, own | _elements(reader, keys), keys)})
    return case


def _elements(reader: Reader, keys: Values) -> dict[str, tuple[Any, ...]]:
    node_keys, pipe_keys, before = (
        schema(HeatNode, HeatNodeKeys),
        schema(HeatPipe, HeatPipeKeys),
        reader.failures,
    )
    rows = [reader.values(node_keys, item) for item in keys.items_of(reader, "nodes", node_keys)]
    unique(reader, "heat node", rows)
    nodes = [reader.make(HeatNode, row, row) for row in rows if reader.complete(row, node_keys.required)]
    others = {key: reader.names.pop(key) for key in ("from_node", "to_node") if key in reader.names}  # of gas
    if rows and reader.failures == before:
        reader.names |= dict.fromkeys(
            ("from_node", "to_node"), Names("heat node", (row["id"] for row in rows))
        )
    rows = [
        reader.values(pipe_keys, item) for item in keys.items_of(reader, "pipes", pipe_keys, PIPE_DEFAULTS)
    ]
    reader.names = {
        key: names for key, names in reader.names.items() if not key.endswith(("from_node", "to_node"))
    } | others
    number(reader, "heat pipe", rows)
    made = (reader.make(HeatPipe, row, row) for row in rows if reader.complete(row, pipe_keys.required))
    pipes = tuple(filter(None, made))
    if "nodes" not in keys:
        nodes = [
            HeatNode(id=end) for end in dict.fromkeys(e for p in pipes for e in (p.from_node, p.to_node))
        ]
    return {"nodes": tuple(filter(None, nodes)), "pipes": pipes}
