"""A profile's unit, in its heading or in a column beside it."""

import pytest

import acnet
from acnet.errors import InputError


def read(folder, header, cells, load="1", price="1"):
    """Two quarter hours with the same cells. Gives the load in MW, the price per MWh, and the notes."""
    rows = "".join(f"\n2024-07-01 00:{minute};{cells}" for minute in ("00", "15"))
    (folder / "a.csv").write_text(f"time;{header}{rows}", "utf-8")
    devices = f'load: [{{p_mw: "{load}"}}], market: [{{buy_price_per_mwh: "{price}"}}]'
    (folder / "case.yaml").write_text(
        f"format: 1\ncurrency: EUR\nprofiles: a.csv\ndevices: {{{devices}}}", "utf-8"
    )
    case = acnet.read_case(folder)
    values = case.devices[0].p_mw, case.devices[1].buy_price_per_mwh
    return *(value[0] if isinstance(value, tuple) else value for value in values), " ".join(case.notes)


def test_units_of_power(tmp_path):
    for mw, headings in {
        0.5: [
            "LoadKW",
            "LoadkW",
            "generatedKW",
            "PVkW",
            "LOADKW",
            "Load (Kilowatt)",
            "Load (1000 W)",
            "Load / kW",
            "P (kWh/h)",
        ],
        500: ["Load/MW", "Load (MWh/h)", "Load (Megawatt)", "Load (1,000 kW)", "Load [10³ kW]", "BHKW"],
        2: ["LoadKWh", "Last (Kilowattstunden)", "load_p_kwh"],
        5e-4: ["Load (Watt)"],
    }.items():
        for heading in headings:
            assert read(tmp_path, heading, 500, load=heading)[0] == pytest.approx(mw), heading


def test_units_of_prices(tmp_path):
    for price, headings in {
        100: [
            "Price c€/kWh",
            "Price (€ct/kWh)",
            "Hinta (snt/kWh)",
            "price_ct_kwh",
            "price_p_kwh",
            "Price c/kWh",
        ],
        1e4: ["price_eur_kwh", "PriceEurKWh", "pricePerKWh", "Price/kWh"],
        10: ["price_eur_mwh", "PriceMWh", "Spot price/MWh"],
    }.items():
        for heading in headings:
            assert read(tmp_path, heading, 10, price=heading)[1:] == (pytest.approx(price), ""), heading


def test_what_is_not_understood_is_noted_or_refused(tmp_path):
    for heading in ("Price (zł/kWh)", "Price k€/MWh"):
        assert "was not applied" in read(tmp_path, heading, 10, price=heading)[2], heading
    for heading in ("Load (100 kW)", "Load (hp)", "Load (x1000)"):
        assert "was not applied" in read(tmp_path, heading, 10, load=heading)[2], heading
    with pytest.raises(InputError, match="no unit of p_mw"):
        read(tmp_path, "EUR/MWh", 10, load="EUR/MWh")


def test_a_column_of_units(tmp_path):
    for header, cells in {
        "Wert;Einheit;Preis;Einheit 2": "2,5;kWh;10;ct/kWh",
        "UoM;Wert;Maß;Preis": "kW;10;EUR/MWh;100",
        "Wert;Preis;Wert_unit;Preis_unit": "10000;100;W;MWh",
    }.items():
        load, price, notes = read(tmp_path, header, cells, "Wert", "Preis")
        assert (load, price) == pytest.approx((0.01, 100)) and "Wert is taken to be in" in notes, header
    load, price, notes = read(tmp_path, "Preis;Wert;Unit", "100;10;kW", "Wert", "Preis")
    assert (load, price) == (0.01, 100) and "Preis is in kW, which is no unit" in notes


def test_units_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match="is in kw, but unit says MW"):
        read(tmp_path, "load_kw;unit", "1;MW", "load_kw")
    (tmp_path / "a.csv").write_text("load_kw,unit\n1,kW\n1,MW")
    with pytest.raises(InputError, match="is in kW and MW by unit"):
        acnet.read_case(tmp_path)
