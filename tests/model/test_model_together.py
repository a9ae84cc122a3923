"""Every device at once, and the built-in cases."""

from functools import cache

import pytest
from model_cases import everything

import acnet
from acnet.case.devices import KINDS


@cache
def exact():
    return acnet.solve(everything(), gap=0.005)


def test_every_device_at_once_is_verified():
    assert {device.kind for device in everything().devices} == set(KINDS)
    result = exact()
    assert (result.status, result.verified) == ("optimal", True)
    assert set(KINDS) <= set(result.tables)
    assert result.tables["cost"].cost.sum() == pytest.approx(result.objective)


@pytest.mark.parametrize("model", ["soc", "polyhedral", "lindistflow", "taylor", "dc", "copperplate"])
def test_every_device_at_once_in_each_derived_model(model):
    """The losses are about 1% of the demand, so no model may be far off."""
    result = acnet.solve(everything(), model=model, gap=0.005)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(exact().objective, rel=0.04)
    if model in ("soc", "polyhedral"):
        assert result.bound <= exact().objective


def test_hub21_costs_what_a_separate_cone_model_does():
    result = acnet.solve("hub21")
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(9038.3, rel=1e-3)


@pytest.mark.slow
def test_hydrogen6s_store_lowers_cost_and_curtailment_under_exact_ac():
    stored, plain = (acnet.solve("hydrogen6", without=left_out, gap=0.005) for left_out in ([], ["hydrogen"]))
    assert stored.verified and plain.verified
    assert stored.objective < plain.bound
    assert stored.tables["wind"].p_mw.sum() > plain.tables["wind"].p_mw.sum() + 1


def test_microgrid10_changes_its_topology_during_the_day():
    result = acnet.solve("microgrid10", gap=0.005)
    assert (result.status, result.verified) == ("optimal", True)
    assert len({tuple(opened) for opened in result.open_branches}) > 1


@pytest.mark.parametrize("name", ["hydro-pv-wind", "thermal-storage"])
def test_the_other_cases_are_optimal(name):
    result = acnet.solve(name)
    assert (result.status, result.verified) == ("optimal", True)
