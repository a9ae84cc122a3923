"""Headings as planners write them, and the names that acnet prints, given back to it."""

import networkx as nx
import pytest

import acnet
from acnet.errors import InputError

BUSES = "bus_id,voltage_kv,p_mw,q_mvar,is_source\n1,10,0,0,1\n2,10,0.5,0.2,0\n3,10,0.4,0.1,0\n"
RING = ("11;1;2;1;1", "12;2;3;1;1", "13;1;3;0,5;1")


@pytest.fixture
def grid(tmp_path):
    def grid(heading, *cells):
        rows = [f"{row};{cell}" for row, cell in zip(RING, cells, strict=True)]
        (tmp_path / "buses.csv").write_text(BUSES)
        (tmp_path / "branches.csv").write_text("\n".join([f"line_id;from;to;r_ohm;x_ohm;{heading}", *rows]))
        return tmp_path

    return grid


def branches(folder):
    return acnet.read_case(folder).grid.branches


@pytest.mark.parametrize(
    ("usual", "cell", "own", "value"),
    [
        ("Rating (A)", "250", "max_i_ka", "0,25"),
        ("Ampacity [A]", "1.200", "max_i_ka", "1,2"),
        ("rate_mva", "5", "max_s_mva", "5"),
        ("Rating (kVA)", "630", "max_s_mva", "0,63"),
    ],
)
def test_a_usual_heading_is_read_in_its_unit(grid, usual, cell, own, value):
    assert branches(grid(usual, *[cell] * 3)) == branches(grid(own, *[value] * 3))


@pytest.mark.parametrize(
    ("heading", "wrong"), [("max_s_a", "did you mean max_s"), ("b_mus", "did you mean b_us?")]
)
def test_a_hint_changes_no_unit(grid, heading, wrong):
    with pytest.raises(InputError) as error:
        branches(grid(heading, 1, 1, 1))
    assert wrong not in str(error.value)


@pytest.mark.parametrize("cells", [("", "x", "X"), ("", "S2", "S3"), ("no", "yes", "yes"), ("", "NC", "NO")])
def test_a_switch_column_says_what_can_switch(grid, cells):
    assert [branch.switchable for branch in branches(grid("Switch", *cells))] == [False, True, True]


def test_every_option_takes_the_names_that_are_printed(grid):
    folder = grid("name;Switch;closed", "Main;S1;1", "Mill Lane, north;S2;1", "Tie;S3;0")
    best = acnet.reconfigure(folder)
    assert [(a.action, a.from_bus, a.to_bus) for a in best.actions] == [("open", 2, 3), ("close", 1, 3)]
    printed = next(line for line in str(best).splitlines() if "Open" in line).split("Open")[1].strip()
    for name in (printed, 12, "branch 12", "Mill Lane, north", "S2", "switch S2", "2-3", "3-2"):
        assert acnet.check(folder, open=[name]).loss_kw == pytest.approx(best.loss_kw)
        assert not acnet.reconfigure(folder, locked=[name, "Main"]).actions
        assert acnet.reconfigure(folder, candidates=[name, "Tie"]).open_branches == [12]
        assert acnet.reconfigure(folder, outage=[name]).open_branches == [12]
        assert acnet.check(folder, set={f"branches.{name}.closed": False}).open_branches == [12, 13]


def test_an_edge_is_known_by_its_ends():
    graph = nx.Graph(vn_kv=20)
    graph.add_node("sub", is_source=True)
    graph.add_nodes_from(
        (node, {"p_kw": p}) for node, p in {"mill": 800, "farm": 500, "quarry": 1200}.items()
    )
    nx.add_cycle(graph, ["sub", "mill", "farm", "quarry"], r_ohm=1.2, x_ohm=0.8, closed=True)
    graph.edges["sub", "quarry"]["closed"] = False
    result = acnet.reconfigure(graph)
    opened = [(a.from_bus, a.to_bus) for a in result.actions if a.action == "open"]
    assert opened == [("farm", "quarry")] and "farm-quarry" in str(result)
    assert acnet.check(graph, open=opened).loss_kw == pytest.approx(result.loss_kw)
