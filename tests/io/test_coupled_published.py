"""MPNG's and GasPowerModels' own cases, against what those projects publish."""

import pytest

import acnet

MMSCFD = 28316.846592 * 273.15 / 288.70556 / 24
# What the manual's first example changes in the connection file.
FIRST_EXAMPLE = """
connect.power.time = [6 6 6 6];
factors = [1 1.1 1.2 0.9];
connect.power.demands.pd = factors .* [0 0 0 0 90 0 100 0 125]';
connect.power.demands.qd = factors .* [0 0 0 0 -30 0 35 0 -50]';
connect.power.energy = [2 5000];
connect.power.sr = [];
"""


@pytest.fixture
def first_example(shared, tmp_path):
    folder, connection = shared / "coupled" / "mpng", tmp_path / "connect.m"
    connection.write_bytes((folder / "connect_pg_case9.m").read_bytes() + FIRST_EXAMPLE.encode())
    return [folder / "ng_case8.m", folder / "case9_new.m", connection]


def extraction_cost(result):
    assert result.verified
    return 5000 * result.tables["gas_supply"].flow_m3_per_h.mean() / MMSCFD


@pytest.mark.slow
def test_the_first_example_of_mpngs_manual(first_example):
    """The manual is of 2019, when each generator's PMIN was 30 MW. Its gas-fired unit makes 24 × 30 MWh."""
    result = acnet.solve(first_example, set={"generator.min_p_mw": 30}, gap=0.01)
    assert extraction_cost(result) == pytest.approx(229_169.12, rel=1e-4)
    for _, pipes in result.tables["pipe"].groupby("period"):
        flows = (pipes.flow_m3_per_h / MMSCFD).tolist()
        assert flows == pytest.approx([45.83, 21.42, 24.42, -5.00, 19.42, 26.41], abs=0.005)


@pytest.mark.slow
def test_the_first_example_with_todays_least_outputs(first_example):
    """The unit burns 10 MW × 24 h × 0.01 MMSCF a MWh, beside the demand of 38.6335 MMSCFD."""
    cost = extraction_cost(acnet.solve(first_example, gap=0.01))
    assert cost == pytest.approx(5000 * (38.6335 + 2.4), rel=1e-4)


def of_gaspowermodels(shared, names):
    return str(shared / "coupled" / "gaspowermodels" / names)


def test_gaslib_11_with_five_buses(shared):
    result = acnet.solve(of_gaspowermodels(shared, "GasLib-11-GPF.m+case5-GPF.m+GasLib-11-case5.json"))
    assert (result.status, result.verified) == ("optimal", True)
    assert any("price_zone" in note for note in result.notes)


@pytest.mark.slow
def test_the_belgian_case_holds_only_without_its_first_line(shared):
    """That line is rated 1 MVA, and its own charging is 5.28 Mvar at 1 pu."""
    files = of_gaspowermodels(shared, "belgian_ne.m+case14-ne.m+belgian-case14-ne.json")
    assert acnet.solve(files).status == "infeasible"
    result = acnet.solve(files, set={"branches.1.closed": False})
    assert (result.status, result.verified) == ("optimal", True)
    assert all(any(table in note for note in result.notes) for table in ("ne_pipe", "ne_branch"))


@pytest.mark.thorough
@pytest.mark.slow
def test_the_northeast(shared):
    result = acnet.solve(of_gaspowermodels(shared, "NG146.m+EP36.m+NG146-EP36.json"), time_limit=120)
    assert result.verified and result.gap < 0.05
