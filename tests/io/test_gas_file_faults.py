"""Whatever stands in the place of a number, the readers of gas cases give a case or an InputError."""

import contextlib
import re

import pytest
from gas_files import CONNECTION, GRID, MPNG, edited, links, matgas, written

import acnet

MORE = """mgc.short_pipe = [1 1 2 1 1]; mgc.valve = [1 1 2 1]; mgc.resistor = [1 1 2 8 0.3 1];
mgc.regulator = [1 1 2 0 0.9 -9 9 1]; mgc.loss_resistor = [1 1 2 5e5 1];
mgc.transfer = [1 2 -5 7 0 1 1 0.6 0.3]; mgc.storage = [1 3 1 1 1 1 10 80 0.5 1 1 1 0 2 0 3];
mgc.R = 8.3; mgc.gas_molar_mass = 0.018; mgc.base_flow = 1; mgc.economic_weighting = 1;
"""
DAY = edited(
    CONNECTION,
    *("UC = []", "UC = [1 1; 0 1]"),
    *("ramp_time = []", "ramp_time = [1 1; 1 1]"),
    *("energy = []", "energy = [2 90]"),
    *("sr = []", "sr = [1 1]"),
)
OTHERS = ("-1", "0.5", "NaN", "Inf", "1e308", "1e-308", "'a'", "[]")
SETS = {
    "matgas": {"gas": edited(matgas(), "\nend", f"\n{MORE}end"), "link": links()},
    "mpng": {"gas": edited(MPNG, "sto = []", "sto = [3 0 9 20 4 0 0 0 8 -8 1 1 7 5]"), "link": DAY},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", ["0", *(pytest.param(v, marks=pytest.mark.thorough) for v in OTHERS)])
@pytest.mark.parametrize("name", SETS)
def test_any_value_in_the_place_of_any_number(tmp_path, name, value):
    texts = SETS[name] | {"grid": GRID}
    assert acnet.read_case(written(tmp_path, **texts)).gas
    for part in ("gas", "link"):
        text = texts[part]
        for found in re.finditer(r"(?<![\w'.])-?\d[\d.]*(e-?\d+)?", text):
            changed = text[: found.start()] + value + text[found.end() :]
            with contextlib.suppress(acnet.InputError):
                acnet.read_case(written(tmp_path, **texts | {part: changed}))
