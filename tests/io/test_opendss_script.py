"""A .dss file is a script. Reading it builds the circuit that the engine would, and does nothing else."""

import pytest

import acnet
from acnet.errors import InputError
from acnet.io.formats import opendss
from acnet.io.formats.opendss import allowed
from acnet.io.formats.opendss.words import split
from tests.support.opendss_engine import engine
from tests.support.opendss_feeders import TRUNK, as_it_stands, master, voltage_error

dss = pytest.importorskip("dss")


def load_kw(path, name):
    return next(1000 * device.p_mw for device in acnet.read_case(path).devices if device.name == name)


@pytest.mark.parametrize(
    "line",
    [
        "a=1 b = 2,c=(3 4) , d",
        "a= \"x y\"b='z' {1 2}[3|4] ! c=5",
        "a=1//b=2",
        "p=dir/file.txt q=(1)!x",
        "a=1,,b=2",
        "a\t=\t[1, 2]\t3 (open",
        "a=b=c it's",
    ],
)
def test_words_are_split_as_the_engine_splits_them(line):
    parser, theirs = dss.DSS.NewContext().Parser, []
    parser.CmdString = line
    while (word := (parser.NextParam, parser.StrValue))[1]:
        theirs.append(word)
    ours = [*((word.name, word.value) for word in split(line)), ("", "")]
    assert ours[: len(theirs)] == theirs and not ours[len(theirs)][1]


def test_every_way_to_say_a_thing_means_what_it_does_to_the_engine(tmp_path):
    path = master(
        tmp_path,
        """
var @kw=120 @where=b @size=(3 40 *)
n object=Load.short 1 @where.2 7.2 @kw
m kva=@size
/* New Load.hidden bus1=b kv=12.47 kw=999
*/ New Load.hidden_too bus1=b kv=12.47 kw=999
New line.bc b c oh 1.5 // to c
New Load.c bus=c kv=12.47 kw=(@kw 2 *)
pf=.8
New Fault.f bus1=b
Disable Fault.f
Select Load.b
~ kw=700
a1.kvar=100 model=2
BatchEdit Load.^[bc] vmin=.99
set loadmu=1.1""",
    )
    case = acnet.read_case(path)
    assert voltage_error(case, as_it_stands(case), engine(path)) < 1e-6
    assert not any("hidden" in device.name for device in case.devices)


def test_windows_paths_and_letter_case(tmp_path):
    (data := tmp_path / "Model (v2)" / "Data").mkdir(parents=True)
    (data / "Shape.CSV").write_text("hour,kw\n1,0.5\n2,0.25\n")
    (data / "One.txt").write_text("0.1\n0.2\n")
    (data / "More.DSS").write_bytes(
        b"New Loadshape.s npts=2 interval=12 mult=(file=shape.csv, col=2, header=yes)\0\r\n"
        b"New Loadshape.t npts=2 interval=12 csv=..\\DATA\\one.TXT\r\n"
        b"Load.b.daily=s\r\nLoad.a1.daily=t\r\n"
    )
    master(data.parent, "Redirect .\\data\\more")
    (tmp_path / "run.dss").write_text(
        'Compile "C:\\Users\\Ann\\model (V2)\\MASTER.dss"\nRedirect data\\more.dss'
    )
    case = acnet.read_case(f"{tmp_path / 'run.dss'}@day")
    assert [p for load in case.of(acnet.Load) for p in load.p_mw] == pytest.approx([0.06, 0.12, 0.45, 0.225])


def test_reports_are_skipped_with_a_note_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "more.dss").write_text(
        f"""
Set DataPath="{tmp_path / "made"}" tracecontrol=yes demand=yes recorder=yes log=yes editor=nothing
New Loadshape.s npts=1 mult=[1] act=dblsave
New Generator.g bus1=b debug=yes
New EnergyMeter.m Line.sa 1 save
New Monitor.m Line.sa action=save
Solve mode=autoadd
sh voltages
Export voltages "{tmp_path / "v.csv"}"
Save circuit dir="{tmp_path / "saved"}"
Plot profile
Dump"""
    )
    notes = " ".join(acnet.read_case(master(tmp_path, "Redirect more.dss").name).notes)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["Master.dss", "more.dss"]
    assert all(word in notes for word in ("Show", "Export", "Plot", "debugtrace", "mode=autoadd"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("DOScmd echo", "the command doscmd is not run"),
        ("var @c=dos\n@c echo", "the command doscmd is not run"),
        ("AlignFile Master.dss", "the command alignfile is not run"),
        ("New Generator.g bus1=b UserModel=none", "usermodel is for a program library"),
        ("New Generator.g bus1=b\n~ userm=none", "usermodel is for a program library"),
        ("New Generator.g bus1=b D=1 none", "usermodel is for a program library"),
        ("New Storage.s bus1=b\nStorage.s.dynad=none", "dynadll is for a program library"),
        ("New Storage.s bus1=b\nLoad.b.kw=1\nSet object=storage.s\ndynadll=none", "dynadll is for a program"),
        ("BatchEdit PVSystem..* 'usermodel'=none", "usermodel is for a program library"),
        ("Set cktmodel=positive", "the option cktmodel=positive is not modelled"),
        ("Redirect Master.dss", "Master.dss redirects to itself"),
        ("Redirect nowhere.dss", "there is no file nowhere.dss"),
        ("New Loadshape.s npts=2 mult=(file=.)", "is not a regular file"),
        ("New Loadshape.s npts=2000000000", "npts must be a number from 0 to"),
        ("New Line.l bus1=a bus2=c lenght=2", "there is no line property lenght; did you mean length"),
        ("New Line.l bus1=a bus2=c linecode=none_such", "the engine says: .*none_such"),
        ("Load.b.kw=@much", "the variable @much has no value"),
        ("Nwe Line.l", "'Nwe' is no command of OpenDSS"),
    ],
)
def test_a_refusal_names_the_file_the_line_and_the_cause(tmp_path, lines, message):
    (tmp_path / "inner.dss").write_text(f"! a comment\n{lines}")
    with pytest.raises(InputError, match=rf"inner.dss, line {2 + lines.count(chr(10))}: .*{message}"):
        acnet.read_case(master(tmp_path, "Redirect inner.dss"))


def test_a_value_cannot_smuggle_in_a_property(tmp_path):
    path = master(tmp_path, 'New Load.c bus1=b kv=12.47 kw=5\nLoad.c.bus1=(b.1.2.3" kw=7 bus1="b)')
    try:
        assert load_kw(path, "load:c") == pytest.approx(5)
    except InputError as error:  # the engine may find fault with such a bus
        assert "line 11" in str(error)


def test_no_setting_outlives_its_script(tmp_path):
    before = acnet.read_case(path := master(tmp_path))
    (tmp_path / "other.dss").write_text(f"Set DefaultBaseFrequency=50{TRUNK}Set earthmodel=carson loadmult=2")
    assert acnet.read_case(tmp_path / "other.dss").grid.origin.frequency_hz == 50
    assert acnet.read_case(path) == before


def test_all_that_is_allowed_is_known_to_the_engine():
    from acnet.io.formats.opendss.engine import spellings

    properties = {name for kind in allowed.CLASSES for name in spellings(kind).names}
    assert properties >= allowed.PROPERTIES | allowed.LIBRARY_PROPERTIES
    assert {*spellings("commands").names} >= allowed.PLAIN_COMMANDS | allowed.SKIPPED_COMMANDS
    assert {*spellings("options").names} >= allowed.OPTIONS | allowed.SKIPPED_OPTIONS | allowed.TIME_OPTIONS


def test_a_part_of_a_model_is_no_master_file(tmp_path):
    (tmp_path / "empty.dss").write_text("! nothing")
    with pytest.raises(InputError, match="defines no circuit; give the master file"):
        acnet.read_case(tmp_path / "empty.dss")


def test_without_the_extra_it_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(opendss, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "acnet\[opendss\]"'):
        acnet.read_case(master(tmp_path))


def test_the_engine_has_a_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(opendss, "MAX_SECONDS", 0.0)
    with pytest.raises(InputError, match="has not read it in 0 s"):
        acnet.read_case(master(tmp_path))
