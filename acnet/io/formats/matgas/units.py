"""The gas of a matgas file, and the sizes of its units: SI, US customary or per unit."""

import math
from dataclasses import dataclass

from acnet.case.gas import ATMOSPHERE_BAR, BAR_PER_PSI, NORMAL_K, GasNetwork
from acnet.io.formats.matgas.tables import Row

# These are GasModels' own figures, so that a file means here what it means there.
_AIR_KG_PER_MOL, _AIR_J_PER_KG_K = 0.02896, 286.76
_M3_PER_FT3, _KM_PER_MILE, _W_PER_HP = 0.02832, 1.60964, 745.7
_DAY_S = 86400


@dataclass(frozen=True)
class Units:
    """The size of the file's unit for each quantity."""

    bar: float
    m3_per_h: float
    m3: float
    km: float
    diameter_mm: float
    mw: float
    gas: GasNetwork  # with its properties alone
    compression_kwh_per_m3: float  # the factor of a compressor's power
    is_customary: bool

    @property
    def per_m3(self) -> float:
        """Of a price. GasModels takes a price times a flow as money a second."""
        return 3600 / self.m3_per_h


def units_of(top: Row) -> Units:
    """Raises InputError if the file's own values are faulty."""
    system = str(top.cells["units"]) if top.has("units") else None
    if system not in ("si", "usc"):
        top.fault("units must be 'si' or 'usc'")
    gravity, kelvin, kappa = map(
        top.positive, ("gas_specific_gravity", "temperature", "specific_heat_capacity_ratio")
    )
    if kappa <= 1:
        top.fault(f"specific_heat_capacity_ratio is {kappa:g}, and must be above 1")
    top.positive("compressibility_factor")  # GasModels asks for it, but takes the speed of sound alone
    molar, constant = top.positive("gas_molar_mass", _AIR_KG_PER_MOL * gravity), top.positive("R", 8.314)
    sound = top.positive("sound_speed", math.sqrt(constant * kelvin / molar))
    pascal = ATMOSPHERE_BAR * 1e5
    density = pascal * molar / (constant * NORMAL_K)
    standard = pascal * gravity * _AIR_KG_PER_MOL / (constant * kelvin)
    per_unit = top.flag("is_per_unit", False)
    base_pa, base_m = (
        top.positive(key, None if per_unit else 1.0) for key in ("base_pressure", "base_length")
    )
    base_kg_per_s = top.positive("base_flow", base_pa / sound)
    if per_unit:
        bar, kg_per_s, km, mm = base_pa / 1e5, base_kg_per_s, base_m / 1e3, 1e3
        seconds, watt = base_m / sound, base_kg_per_s
    elif system == "usc":
        bar, kg_per_s, km, mm = BAR_PER_PSI, standard * _M3_PER_FT3 * 1e6 / _DAY_S, _KM_PER_MILE, 25.4
        seconds, watt = _DAY_S, _W_PER_HP
    else:
        bar, kg_per_s, km, mm, seconds, watt = 1e-5, 1.0, 1e-3, 1e3, 1.0, 1.0
    properties = {
        "density_kg_per_m3": density,
        "temperature_k": kelvin,
        "compressibility": sound**2 * molar / (constant * kelvin),
        "heat_capacity_ratio": kappa,
    }
    standard = top.positive("standard_density", standard)
    if top.has("energy_factor"):  # standard m³ for each joule
        kg_per_j = top.positive("energy_factor") * standard * (base_kg_per_s if per_unit else 1.0)
        properties["energy_mwh_per_m3"] = density / kg_per_j / 3.6e9
    is_customary = system == "usc" and not per_unit
    gas = top.make(GasNetwork, nodes=(), pressure_unit="psi" if is_customary else "bar", **properties)
    top.file.stop_at_problems()
    joule_per_kg = _AIR_J_PER_KG_K / gravity * kelvin * kappa / (kappa - 1)
    return Units(
        bar=bar,
        m3_per_h=kg_per_s * 3600 / density,
        m3=kg_per_s * seconds / density,
        km=km,
        diameter_mm=mm,
        mw=watt / 1e6,
        gas=gas[0],
        compression_kwh_per_m3=joule_per_kg * density / 3.6e6,
        is_customary=is_customary,
    )
