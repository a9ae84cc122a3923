import highspy
import pyscipopt
import pytest
from derived_cases import random_network, three_buses

import acnet
from acnet.case.devices import Load
from acnet.cli import main


def read(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-7)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue(), highs.getLp().col_names_


@pytest.mark.parametrize("model", ["polyhedral", "lindistflow", "taylor", "dc", "copperplate"])
def test_highs_alone_finds_the_same_objective(tmp_path, model):
    case = random_network(2)
    objective = acnet.solve(case, model=model, gap=1e-7).objective
    for name in ("model.lp", "model.mps"):
        found, names = read(*acnet.export(case, tmp_path / name, model=model))
        assert found == pytest.approx(objective, rel=1e-6)
        assert "generator_p_mw(turbine,1)" in names


def test_the_command_exports_the_loss_that_it_minimizes(tmp_path, capsys):
    assert main(["solve", "feeder33", "--model", "lindistflow", "--export", str(tmp_path / "f.mps")]) == 0
    assert f"{read(tmp_path / 'f.mps')[0]:.3f} kW" in capsys.readouterr().out


def test_names_that_read_alike_stay_apart(tmp_path):
    base = three_buses()
    loads = [Load(name=name, bus=1, p_mw=0.1, shed_price_per_mwh=1) for name in ("Süd 1", "Sud_1", "Sud:1")]
    found, names = read(
        *acnet.export(base.replace(devices=(*base.devices, *loads)), tmp_path / "a.lp", model="dc")
    )
    assert found == pytest.approx(74.3) and sum("Sud_1" in name for name in names) == 3


def test_the_exact_model_is_solved_from_its_nl_file(tmp_path):
    import casadi

    files = acnet.export("pandapower:case9", tmp_path / "grid.nl")
    assert sorted(file.name for file in files) == ["grid.col", "grid.nl", "grid.row"]
    assert "closure" in (tmp_path / "grid.row").read_text()
    nl = casadi.NlpBuilder()
    nl.import_nl(str(tmp_path / "grid.nl"))
    program = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    solver = casadi.nlpsol("exported", "ipopt", program, {"ipopt.print_level": 0, "print_time": False})
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert float(found["f"]) == pytest.approx(acnet.solve("pandapower:case9").objective, rel=1e-5)


def test_all_scenarios_are_exported_as_one_model(tmp_path):
    options = {
        "model": "lindistflow",
        "method": "stochastic",
        "set": {"uncertainty.scenarios": 2},
        "gap": 1e-7,
    }
    case = three_buses(min_vm_pu=0.5)
    found, names = read(*acnet.export(case, tmp_path / "a.mps", **options))
    assert found == pytest.approx(acnet.solve(case, scheduler="serial", **options).objective)
    assert "market_p_mw(grid,1,2)" in names


@pytest.mark.parametrize("model", ["soc", "exact", "dc"])
@pytest.mark.parametrize("ending", ["lp", "mps", "nl"])
def test_scip_solves_each_format_whatever_the_names(tmp_path, ending, model):
    """The load of 0.74 MW costs 100 a MWh, and so does the loss of 0.06 MW. The dear units stay idle."""
    names = ["Łódź", "a#b c", "two\nlines", "x ^ 2", "1e5", "long" * 80]
    units = [acnet.Generator(name=n, bus=1, max_p_mw=1, cost=acnet.Cost(per_mwh=900)) for n in names]
    case = three_buses().replace(name="Łódź\n#", devices=(*three_buses().devices, *units))
    acnet.export(case, file := tmp_path / f"model.{ending}", model=model)
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(file))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(74 if model == "dc" else 80, rel=1e-4)


def test_names_are_written_in_utf_8_whatever_the_locale(tmp_path, monkeypatch):
    def in_code_page(file, mode="r", *rest, encoding=None, real=open, **more):
        return real(file, mode, *rest, encoding=None if "b" in mode else encoding or "cp1252", **more)

    monkeypatch.setattr("builtins.open", in_code_page)
    case = three_buses()
    load = Load(name="Łódź", bus=1, p_mw=0.1, shed_price_per_mwh=1)
    acnet.export(case.replace(devices=(*case.devices, load)), tmp_path / "a.nl")
    assert "Łódź" in (tmp_path / "a.col").read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "words"), [("a.lp", "Export it as .nl"), ("a.txt", ".lp, .mps, .nl")])
def test_a_format_that_cannot_hold_the_model_is_refused(tmp_path, name, words):
    with pytest.raises(acnet.InputError, match=words):
        acnet.export(random_network(1), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_the_semidefinite_model_is_refused(tmp_path):
    with pytest.raises(acnet.InputError, match="semidefinite"):
        acnet.export(random_network(1), tmp_path / "model.nl", model="sdp")
