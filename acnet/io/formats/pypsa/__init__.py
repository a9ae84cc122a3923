"""The folder that PyPSA's `export_to_csv_folder` writes, as a case. See docs/reference/pypsa.md."""

import re
from pathlib import Path

import numpy as np

from acnet.case.case import Case, Loaded
from acnet.case.devices import Load
from acnet.errors import InputError
from acnet.io.formats.pypsa.devices import Devices
from acnet.io.formats.pypsa.folder import BRANCHES, DEVICES, Export
from acnet.io.formats.pypsa.grid import Network
from acnet.io.parsing.horizon import labels

# Labels, results, the data of investments, and what applies only together with something that is refused.
_WITHOUT_EFFECT = re.compile(
    r"type|carrier|unit|location|control|generator|sub_network|weight|length|terrain_factor|v_nom|v_ang_min"
    r"|[pse]_nom_(min|max|mod|set)|(capital|overnight|fom|spill|stand_by|start_up|shut_down)_cost|discount_rate"
    r"|build_year|lifetime|[rxgb]_pu(_eff)?|.*_per_period|.*_opt|mu_.*|maintenance.*|cyclic_delay|efficiency\d+"
    r"|[pq]\d*|e|p_dispatch|p_store|state_of_charge|spill|status|start_up|shut_down|v_mag_pu|v_ang|marginal_price"
    r"|min_(up|down)_time|(up|down)_time_before|ramp_limit_(start_up|shut_down)|p_init"
)
_OTHER_TABLES = ("sub_networks", "shapes", "investment_periods")
_REFUSED = {
    "global_constraints": "a global constraint is not modelled; delete this file to go on without it. "
    "PyPSA's plan can then be checked, but a repair or an optimum may break the constraint. "
    "For a cap on CO2, `acnet pareto` gives the cost of each level of emission",
    "processes": "a process is not modelled; remove it before the export",
}


def read_pypsa(path: Path) -> Loaded:
    export = Export(path)
    reader = export.reader
    if not len(export["buses"]):
        raise InputError(f"{path / 'buses.csv'}: has no buses")
    for stem, cause in _REFUSED.items():
        export[stem].refuse(export[stem].active, cause)
    for stem in sorted(stem for stem in export.stems if stem.endswith("-pw") and "capital_cost" not in stem):
        reader.fail(f"{path / stem}.csv: a piecewise curve is not modelled")
    with np.errstate(all="ignore"):  # Inf and NaN are looked for, not warned of
        network = Network(export)
        devices = Devices(network).all()
        grid = network.grid(sum(np.abs(device.p_mw).max() for device in devices if isinstance(device, Load)))
    reader.finish()
    if export.times and not export.evenly_timed:
        reader.notes.append(
            f"Each snapshot lasts {export.hours:g} h, by its weighting. The times disagree, and are not used."
        )
    _note_unread(export)
    name = str(export.attributes.get("name", ""))
    case = Case(
        name=path.resolve().name if name in ("", "Unnamed Network") else name,
        periods=export.periods,
        period_h=export.hours,
        times=labels(export.times) if export.evenly_timed else (),
        currency="EUR",
        grid=grid,
        devices=tuple(devices),
        notes=tuple(dict.fromkeys(reader.notes)),
    )
    return Loaded(case, files=tuple(dict.fromkeys(reader.files)))


def _note_unread(export: Export) -> None:
    tables = [export[stem] for stem in ("buses", *BRANCHES, *DEVICES)]
    columns = sorted(f"{table.stem}-{column}" for table in tables for column in table.unread)
    for text, names in (("column", columns), ("table", sorted(export.unread.difference(_OTHER_TABLES)))):
        unknown = [name for name in names if not _WITHOUT_EFFECT.fullmatch(name.partition("-")[2])]
        export.note(
            f"These {text}s are not PyPSA's own, as far as acnet knows, and were not read: {{}}.", unknown
        )
