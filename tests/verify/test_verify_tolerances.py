"""The check's tolerances follow what flows, so that no rating widens them."""

import pytest
from model_cases import case_of, device, gas_network, load, market

import acnet

RATINGS = (1.0, 9999.0, 1e12)


def kinds(case, plan):
    return {violation.kind for violation in acnet.check(case, plan).violations}


@pytest.mark.parametrize("rating", RATINGS)
def test_a_ban_on_selling_holds(rating):
    case = case_of(load(0.01), device("pv", available_mw=0.1), market(100, max_buy_mw=rating))
    assert kinds(case, {"pv": {"pv": {"p_mw": 0.01}}}) == set()
    assert kinds(case, {"pv": {"pv": {"p_mw": 0.01001}}}) == {"trade"}


@pytest.mark.parametrize("rating", RATINGS)
def test_a_unit_that_is_off_delivers_nothing(rating):
    case = case_of(load(0.005), market(50), device("generator", max_p_mw=rating, committable=True))
    assert kinds(case, {"generator": {"generator": {"on": 0, "p_mw": 1e-5}}}) == {"commitment"}


@pytest.mark.parametrize("cushion", [0, 1e5])
@pytest.mark.parametrize("rating", RATINGS)
def test_an_empty_store_delivers_nothing(rating, cushion):
    levels = {"max_e_mwh": cushion + rating, "min_e_mwh": cushion, "initial_e_mwh": cushion, "final": "free"}
    store = device("hydrogen", max_charge_mw=rating, max_discharge_mw=rating, **levels)
    case = case_of(load((1, 1)), market(100), store)
    assert (
        kinds(case, {"hydrogen": {"hydrogen": {"charge_mw": [1e-3, 0], "discharge_mw": [0, 1e-3]}}}) == set()
    )
    assert kinds(case, {"hydrogen": {"hydrogen": {"discharge_mw": [1e-3, 0]}}}) == {"level"}


@pytest.mark.parametrize("rating", RATINGS)
def test_a_gas_supply_takes_nothing_back(rating):
    case = case_of(
        device("gas_supply", name="a", gas_node=1, min_flow_m3_per_h=10.01, max_flow_m3_per_h=10.01),
        device("gas_supply", name="b", gas_node=1, max_flow_m3_per_h=rating),
        device("gas_load", gas_node=1, flow_m3_per_h=10),
        gas=gas_network({1: (50, 50)}),
    )
    assert kinds(case, None) == {"gas_supply"}
