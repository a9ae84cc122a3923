"""Budgets by node and free store modes, against enumeration of every vertex."""

import math

import numpy as np
import pytest
from robust_cases import hubs, hubs_cost, hubs_enumerated, one_bus

import acnet
from acnet.algorithms.robust import generation, subproblem
from acnet.algorithms.robust.policies import Policies

SETS = [
    {"budget": 1},
    {"budget": 1, "store_modes_first": False},
    {"budget": 0.5, "store_modes_first": False},
    {"budget": 2},
    {"budget": 1.5, "store_modes_first": False},
]


def robust(case, **options):
    return acnet.solve(case, method="robust", model="lindistflow", **{"gap": 1e-6, **options})


@pytest.mark.parametrize("by_policy", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_equals_enumeration_of_each_nodes_vertices(seed, by_policy, monkeypatch):
    monkeypatch.setattr(subproblem, "_PATTERNS", 0 if by_policy else 1000)
    case = hubs(seed, error=0.3, **SETS[seed])
    result = robust(case, bound=False)
    assert (result.objective or math.inf) == pytest.approx(hubs_enumerated(case), rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_policy_alone_gives_a_valid_guarantee(seed, monkeypatch):
    for module, name in ((subproblem, "_PATTERNS"), (subproblem, "_SEARCHABLE"), (generation, "_FEW")):
        monkeypatch.setattr(module, name, 0)
    case = hubs(seed, error=0.3, budget=1, store_modes_first=False)
    result, optimum = robust(case, gap=1e-3), hubs_enumerated(case)
    assert result.details["iterations"][-1]["lower"] <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= result.objective <= 1.03 * optimum


def test_no_realization_costs_more_than_a_policy_says(monkeypatch):
    monkeypatch.setattr(subproblem, "_PATTERNS", 0)
    best, found = Policies.best, []
    monkeypatch.setattr(Policies, "best", lambda *given: found.append(best(*given)) or found[-1])
    case, rng = hubs(1, periods=4, error=0.3, budget=2, store_modes_first=False), np.random.default_rng(0)
    result = robust(case, gap=0.01)
    assert any(found)
    on = result.tables["commitment"].sort_values("period")["value"].tolist()
    for _ in range(60):
        factors = 1 + 0.3 * rng.permuted(np.tile([1, 1, 0, 0], (3, 1)), axis=1) * rng.choice([-1, 1], (3, 4))
        assert hubs_cost(case, on, [None] * 4, *factors) <= result.objective + 1e-6


def test_nodes_apart_cost_more_than_together_and_the_result_checks_again(tmp_path):
    case = hubs(3, periods=3, error=0.3, budget=1)
    apart, together = robust(case, out=tmp_path), robust(case, set={"uncertainty.budget_by": "quantity"})
    assert apart.objective >= together.objective - 1e-6 and "worst_case_by_node" not in together.details
    table = apart.tables["worst_case_by_node"]
    spent = (table["factor"] - 1).abs().groupby([table["quantity"], table["node"]]).sum()
    assert len(spent) == 3 and (spent <= 0.3 + 1e-9).all()
    again = acnet.check(case, tmp_path)
    assert (again.verified, again.cost) == (apart.verified, pytest.approx(apart.cost))
    assert "at each node apart" in repr(apart)


def test_free_modes_serve_what_modes_in_advance_cannot():
    store = {"max_e_mwh": 4, "initial_e_mwh": 2, "max_charge_mw": 1, "max_discharge_mw": 1, "final": "free"}
    devices = (
        acnet.Generator(name="unit", bus=1, min_p_mw=5, max_p_mw=5),
        acnet.Battery(name="store", bus=1, **store),
        acnet.Load(name="load", bus=1, p_mw=5),
    )
    case = one_bus(2, *devices, budget=1, error=0.1)
    assert robust(case).status == "infeasible"
    free = robust(case, set={"uncertainty.store_modes_first": False})
    assert (free.status, free.verified, free.details["robust"]["commitment_holds"]) == ("optimal", True, True)


def test_a_cautious_commitment_keeps_on_what_can_idle_for_nothing(monkeypatch):
    """Both spare units are needed in the third hour alone, and only one has a cost for each hour."""
    search = generation.ColumnAndConstraintGeneration
    monkeypatch.setattr(search, "close", lambda self: self._iterate([np.ones(self.u.shape)]))
    spare = {"bus": 1, "max_p_mw": 1, "committable": True, "initial_on": False, "start_cost": 10}
    devices = (
        acnet.Generator(name="base", bus=1, max_p_mw=5, cost=acnet.Cost(per_mwh=10)),
        acnet.Generator(name="free", cost=acnet.Cost(per_mwh=50), **spare),
        acnet.Generator(name="dear", cost=acnet.Cost(per_mwh=50, per_h=1), **spare),
        acnet.Load(name="load", bus=1, p_mw=[3, 3, 6.2, 3, 3]),
    )
    on = robust(one_bus(5, *devices, budget=1, error=0.1), bound=False).tables["commitment"]
    assert on.groupby("name")["value"].sum().to_dict() == {"free": 5, "dear": 1}
