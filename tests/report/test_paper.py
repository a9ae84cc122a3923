"""The LaTeX table and the figure files say what the result holds, and replace nothing of the user's."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from report_cases import STUDIES, UNIT, outcome

import acnet
from acnet.cli import main
from acnet.report.figures import sections
from acnet.report.figures.chart import Chart, axis, scatter, text
from acnet.report.paper.drawing import draw
from acnet.report.paper.latex import escaped

STORED = Path(__file__).parents[1] / "data" / "format1-0.2"
AWKWARD = '[a]_b & 5% #1 $x$ {y} ~^\\input <|> "q" `c` -- m³ Süd Łódź µΩ € 北'


def chart(study, name):
    return next(c for section in sections(outcome(study)) for c in section.charts if c.name == name)


def crowded(count):
    found = outcome("validate")
    names = [AWKWARD, *(f"model_{k}" for k in range(1, count))]
    return replace(found, models=[replace(found.models[k % 2], model=name) for k, name in enumerate(names)])


def test_the_table_has_the_terminals_rows_and_the_caveats():
    found = outcome("validate")
    found = replace(found, models=[found.models[0], replace(found.models[1], notes=["Only 5% is known."])])
    latex, terminal = found.to_latex(), repr(found).split("\n\n")[1].splitlines()
    body = latex.partition("\\toprule\n")[2].partition("\\bottomrule")[0].replace("\\midrule\n", "")
    assert len(body.splitlines()) == len(terminal) > 10
    claimed = " & ".join(f"{result.objective:.3f}" for result in found.models)
    assert f"Claimed cost, $\\$$ & {claimed} \\\\" in body
    assert "the exact model is optimal" in latex and "copperplate: Only 5\\% is known." in latex
    assert latex.isascii()


def test_text_stays_text():
    assert escaped("5% of a_b & $1") == r"5\% of a\_b \& $\$$1"
    assert escaped("-0.2 m³ in Süd-1") == r"$-$0.2 m$^3$ in S\"{u}d-1"
    assert escaped("\\input{x}\n\n北") == r"\textbackslash{}input\{x\} {[U+5317]}"


def test_many_models_are_shared_out_among_tables():
    latex = crowded(20).to_latex()
    assert latex.count("\\begin{table*}") == latex.count("the exact model is optimal") > 1
    heads = " ".join(re.findall(r"\\toprule\n(.*)", latex))
    assert re.findall(r"model\\_(\d+)", heads) == [str(k) for k in range(1, 20)]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_table_compiles_and_fits_the_page(tmp_path):
    tables = crowded(20).to_latex() + replace(outcome("validate"), models=[]).to_latex()
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout
    assert not re.search(
        "Overfull|too large|Missing character", (tmp_path / "paper.log").read_text("latin-1")
    )


def test_a_folder_has_the_table_of_its_own_result_unless_that_was_edited(tmp_path, caplog):
    table = tmp_path / "comparison.tex"
    assert table in outcome("validate").save(tmp_path)
    assert table.read_text().endswith(outcome("validate").to_latex())
    table.unlink()
    acnet.write_report(tmp_path)
    edited = table.read_text().replace("Comparison with", "Ours and")
    acnet.read_result(STORED / "sweep").save(tmp_path)
    assert not table.exists()
    table.write_text(edited)
    outcome("validate").save(tmp_path)
    acnet.read_result(STORED / "sweep").save(tmp_path)
    assert table.read_text() == edited and "comparison.tex was edited" in caplog.text


def test_bars_are_stacked_on_each_side_of_zero():
    power = chart("validate", "power")
    mw = np.array([trace["y"] for trace in power.data if trace["type"] == "bar"])
    above, below = draw(power).axes
    for t, own in enumerate(mw.T, 1):
        boxes = [bar.get_bbox() for bar in above.patches if round(bar.get_center()[0]) == t]
        assert max(box.ymax for box in boxes) == pytest.approx(own[own > 0].sum())
        assert min(box.ymin for box in boxes) == pytest.approx(own[own < 0].sum())
    assert list(below.lines[0].get_ydata()) == [20, 90, 60] and below.get_xlabel() == "Period (1 h each)"


def test_names_show_as_typed_and_ticks_in_full():
    lines = [scatter(name, [0, 1], [1.00001, 1.00005]) for name in (UNIT, "_spare")]
    figure = draw(Chart("", "", "", lines, {"yaxis": axis("Voltage", "pu")}), 180)
    assert text(UNIT) != UNIT
    assert [name.get_text() for name in figure.legends[0].get_texts()] == [UNIT, "_spare"]
    assert "1.00003" in [tick.get_text() for tick in figure.axes[0].get_yticklabels()]


def test_a_map_names_its_period():
    buses = outcome("validate").tables["bus"]
    lowest = buses.period[buses.vm_pu.idxmin()]
    assert draw(chart("validate", "network")).axes[0].get_title("left") == f"Period {lowest}"


def test_a_narrow_map_still_names_each_switch_that_operates():
    names = {label.get_text() for label in draw(chart("reconfigure", "network"), 60).axes[0].texts}
    assert {str(action.branch) for action in outcome("reconfigure").actions} <= names


def test_the_command_writes_figures_of_the_width_asked_for(tmp_path, capsys):
    folder, settings = shutil.copytree(STORED / "sweep", tmp_path / "sweep"), matplotlib.rcParams.copy()
    assert main(["report", str(folder), "--figures", "svg", "--width-mm", "127", "--json"]) == 0
    names = [Path(file).name for file in json.loads(capsys.readouterr().out)["files"]]
    assert names == ["report.html", "sweep-objective.svg", "sweep-loss_kw.svg", "captions.txt"]
    assert ElementTree.parse(folder / "figures" / names[1]).getroot().get("width") == "360pt"
    assert "Cost against load." in (folder / "figures" / "captions.txt").read_text()
    assert matplotlib.rcParams["font.size"] == settings["font.size"]


def test_only_untouched_figures_are_replaced_or_removed(tmp_path, caplog):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    first, second, _ = acnet.read_result(folder).save_figures(folder / "figures")
    drawn = first.read_bytes()
    assert drawn.startswith(b"%PDF") and b"/Type3" not in drawn
    copy = shutil.copy(first, first.with_name("kept.pdf"))
    first.write_bytes(drawn + b"% edited")
    assert acnet.read_result(folder).save_figures(folder / "figures")[0] == second
    assert "sweep-objective.pdf was edited" in caplog.text
    acnet.read_result(STORED / "long").save(folder)
    assert "may show an earlier result" in caplog.text
    assert main(["report", str(folder), "--figures", "pdf"]) == 0
    assert first.read_bytes().endswith(b"% edited") and copy.read_bytes() == drawn and not second.exists()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--figures png", "pdf or svg"),
        ("--figures pdf --width-mm 3.5", "60 to"),
        ("--width-mm 90", "--figures"),
    ],
)
def test_a_wrong_request_is_refused(flags, said, tmp_path, capsys):
    assert main(["report", str(tmp_path), *flags.split()]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("study", [*STUDIES, "contingency", "hosting", "long", "siting"])
def test_every_figure_becomes_a_file(study, tmp_path):
    found = outcome(study) if study in STUDIES else acnet.read_result(STORED / study)
    *files, captions = found.save_figures(tmp_path, "svg")
    assert len(files) == len(found.figures()) and "Point at" not in captions.read_text("utf-8")
    assert all(
        re.fullmatch(r"[\w-]+\.svg", file.name, re.ASCII) and ElementTree.parse(file) for file in files
    )
