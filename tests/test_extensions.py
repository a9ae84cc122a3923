"""The examples of docs/development/architecture.md work everywhere with no further code."""

import numpy as np
import pandapower.networks
import pytest
from checkout import ROOT
from manual.examples import blocks
from model_cases import case_of, line, load, market

import acnet
from acnet.algorithms.strategy import STRATEGY
from acnet.case.devices import KINDS, OnBus
from acnet.formulations.registry import BOUNDING, MODELS
from acnet.objectives import OBJECTIVES


@pytest.fixture(scope="module")
def case():
    names = {"__name__": __name__}
    page = (ROOT / "docs" / "development" / "architecture.md").read_text(encoding="utf-8")
    exec("\n".join(blocks(page, "python")), names)
    yield names["case"]
    del KINDS["mill"], OBJECTIVES["import"], STRATEGY[0], MODELS["planes"], BOUNDING[0]


@pytest.mark.parametrize(
    "model", ["exact", "soc", "polyhedral", "lindistflow", "taylor", "dc", "copperplate"]
)
def test_the_mill_runs_in_the_cheapest_periods(case, model):
    result = acnet.solve(case, model=model)
    assert result.status == "optimal"
    assert result.verified
    np.testing.assert_allclose(result.tables["mill"].p_mw, [0, 0.2, 0.1], atol=1e-5)


def test_the_check_knows_the_mills_rules(case):
    result = acnet.check(case, {"mill": {"mill": {"p_mw": [0.25, 0, 0]}}})
    assert sorted(violation.kind for violation in result.violations) == ["energy", "power"]


def test_a_stored_result_keeps_the_mill(case, tmp_path):
    solved = acnet.solve(case, out=tmp_path)
    assert acnet.read_result(tmp_path).tables["mill"].equals(solved.tables["mill"])


def test_the_radial_search_takes_the_mill_from_its_model(case):
    result = acnet.reconfigure(case, objective="cost")
    assert (result.status, result.solver) == ("optimal", "radial search")
    assert result.objective < acnet.solve(case).objective
    np.testing.assert_allclose(result.tables["mill"].p_mw, [0, 0.2, 0.1], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"warm_start": "soc"}], ids=["radial", "general"])
def test_a_new_objective_is_minimized_and_checked(case, options):
    """Loss grows with the square of the load, so the least import spreads the mill evenly."""
    result = acnet.solve(case, objective="import", gap=1e-8, time_limit=30, **options)
    assert (result.minimized, result.objective_unit, result.verified) == ("import", "MWh", True)
    assert result.objective == pytest.approx(3 * 3.715 + 0.3 + 3e-3 * result.loss_kw)
    np.testing.assert_allclose(result.tables["mill"].p_mw, 0.1, atol=5e-3)


def test_an_unknown_objective_is_an_error():
    with pytest.raises(acnet.InputError, match="there is no objective 'los'; did you mean loss"):
        acnet.solve("feeder33", objective="los")


def test_a_new_algorithm_offers_its_plan_where_it_applies(case):
    net = pandapower.networks.case33bw()
    net.line["in_service"] = True
    pandapower.runpp(net, numba=False)
    result = acnet.reconfigure("feeder33", topology="meshed", time_limit=1e-3)
    assert (result.verified, result.open_branches) == (True, [])
    assert result.objective == pytest.approx(1e3 * net.res_line.pl_mw.sum(), rel=1e-6)
    assert len(acnet.reconfigure("feeder33").open_branches) == 5


@pytest.mark.parametrize(("closed", "relaxation"), [(True, "planes"), (False, "soc")])
def test_a_new_formulation_gives_the_bound_where_it_suits(case, closed, relaxation):
    ring = [line(k, k, (k + 1) % 3, r_pu=0.01, x_pu=0.01, closed=closed or k > 0) for k in range(3)]
    result = acnet.solve(case_of(market(20), load(1, bus=1), branches=ring), solver="ipopt")
    assert {stage.model for stage in result.stages if stage.bound is not None} == {relaxation}
    assert 0.99 * result.objective < result.bound <= result.objective


def test_a_device_written_for_the_first_release_still_works():
    from acnet.model.site import Site, add_device
    from acnet.verify.devices import audit
    from acnet.verify.sheet import Port, Sheet

    class Kiln(OnBus):
        kind = "kiln"
        price_per_mwh: float

    @add_device.register
    def _(kiln: Kiln, site: Site):
        site.power(kiln.bus, 0, -0.1)
        site.pay(0.1 * kiln.price_per_mwh)

    @audit.register
    def _(kiln: Kiln, sheet: Sheet):
        sheet.ports.append(Port(kiln.bus, np.array([-0.1 + 0j])))
        sheet.pay("running", np.array([0.1 * kiln.price_per_mwh]))

    try:
        feeder = acnet.read_case("feeder33")
        result = acnet.solve(
            feeder.replace(devices=[*feeder.devices, Kiln(name="kiln", bus=1, price_per_mwh=30)])
        )
        assert (result.minimized, result.objective) == ("cost", pytest.approx(3))
    finally:
        del KINDS["kiln"]
