"""The mill of docs/architecture.md, taken from that page, works everywhere with no further code."""

import numpy as np
import pytest
from test_docs import ROOT, blocks

import acnet
from acnet.case.devices import KINDS


@pytest.fixture(scope="module")
def case():
    names = {"__name__": __name__}
    exec("\n".join(blocks(ROOT / "docs" / "architecture.md", "python")), names)
    yield names["case"]
    del KINDS["mill"]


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
