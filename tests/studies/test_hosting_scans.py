"""Hosting capacity on seeded grids, against fine scans by an independent power flow."""

import itertools

import numpy as np
import pytest
from hosting_scans import per_mw, radial_topologies, set_points_hold, sizes_hold, substation

import acnet

SETTINGS = [{"t0": a, "t1": b} for a, b in itertools.product((0, 1, -1), repeat=2)]


def up_to(kw, points=60):
    return np.linspace(0, kw / 1e3, points)


def none_reaches(kw, case, asked, split, topologies=(None,), **controls):
    """Whether each topology has a size up to this one at which nothing holds."""
    return not any(
        sizes_hold(case, asked, split, [0, kw / 1e3], opened, **controls).all()
        and sizes_hold(case, asked, split, up_to(kw, 300), opened, **controls).all()
        for opened in topologies
    )


@pytest.mark.parametrize("seed", range(8))
def test_alone_every_smaller_size_holds_and_the_bound_does_not(seed):
    case, asked = substation(seed)
    result = acnet.hosting(case, buses=[2, 4, 5, 7], **asked)
    assert result.status == "optimal"
    for row in result.details["buses"]:
        kept = sizes_hold(case, asked, {row["bus"]: 1}, [*up_to(row["capacity_kw"]), row["bound_kw"] / 1e3])
        assert (kept[:-1].all() or row["capacity_kw"] == 0) and not kept[-1]


@pytest.mark.parametrize(
    ("seed", "control"), [(1, "switching"), (5, "switching"), (1, "taps"), (2, "taps"), (4, "switching,taps")]
)
def test_with_switches_or_taps_the_set_points_hold_and_none_lead_to_the_bound(seed, control):
    case, asked = substation(seed)
    asked["control"] = control
    result = acnet.hosting(case, buses=[5], time_limit=120, **asked)
    assert result.status == "optimal" and (result.objective == 0 or set_points_hold(case, asked, result))
    topologies = list(radial_topologies(case)) if "switching" in control else [None]
    settings = SETTINGS if "taps" in control else [None]
    assert none_reaches(result.bound, case, asked, {5: 1}, topologies, settings=settings)


@pytest.mark.parametrize("control", ["switching", "taps"])
def test_a_battery_holds_on_its_way_to_the_full_charge_which_binds(control):
    case, asked = substation(5)
    asked |= {"control": control, "power_factor": 1, "profile": [1, -0.9, 0.5, 0, -0.001, 0.2]}
    result = acnet.hosting(case, buses=[5], **asked)
    assert (result.status, result.details["buses"][0]["period"]) == ("optimal", 2)
    assert set_points_hold(case, asked, result)


@pytest.mark.parametrize(("seed", "control"), [(1, "inverters"), (5, "inverters,taps")])
def test_with_inverters_the_set_points_hold_and_no_reactive_power_leads_further(seed, control):
    case, asked = substation(seed)
    asked |= {"control": control, "kind": "generation", "power_factor": 0.9}
    result = acnet.hosting(case, buses=[5], bound=False, **asked)
    assert result.objective == 0 or set_points_hold(case, asked, result)
    choices = {"q_per_p": per_mw(asked).imag * np.linspace(1, -1, 21)}
    choices["settings"] = SETTINGS if "taps" in control else [None]
    assert none_reaches(1.002 * result.objective, case, asked, {5: 1}, **choices)


@pytest.mark.parametrize("seed", [5])
def test_together_every_smaller_sum_holds_and_no_split_leads_further(seed):
    case, asked = substation(seed)
    asked["control"] = ""
    result = acnet.hosting(case, buses=[5, 7], together=True, bound=False, **asked)
    assert result.objective == 0 or set_points_hold(case, asked, result)
    for share in np.linspace(0, 1, 11):
        assert none_reaches(1.002 * result.objective, case, asked, {5: share, 7: 1 - share})
