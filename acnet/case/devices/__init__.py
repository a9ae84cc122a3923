"""The data of every device. Each class's docstring says what it does and lists its set points."""

from acnet.case.devices.base import KINDS, Candidate, Controlled, Cost, Device, Inverter, OnBus, Sizable
from acnet.case.devices.conversion import PowerToGas
from acnet.case.devices.demand import (
    CompressorMotor,
    DemandResponse,
    GasLoad,
    HeatDump,
    HeatLoad,
    Load,
    Shunt,
)
from acnet.case.devices.renewables import Hydro, Pv, Renewable, Wind
from acnet.case.devices.stores import Battery, Caes, Ev, GasStore, HeatStore, Hydrogen, Mode, Storage, Store
from acnet.case.devices.trade import DcLine, GasSupply, HeatMarket, Market, Trade
from acnet.case.devices.units import (
    Boiler,
    Burner,
    Chp,
    CirculationPump,
    ExternalGrid,
    Generator,
    HeatPump,
    Unit,
)

__all__ = [
    "KINDS",
    "Battery",
    "Boiler",
    "Burner",
    "Caes",
    "Candidate",
    "Chp",
    "CirculationPump",
    "CompressorMotor",
    "Controlled",
    "Cost",
    "DcLine",
    "DemandResponse",
    "Device",
    "Ev",
    "ExternalGrid",
    "GasLoad",
    "GasStore",
    "GasSupply",
    "Generator",
    "HeatDump",
    "HeatLoad",
    "HeatMarket",
    "HeatPump",
    "HeatStore",
    "Hydro",
    "Hydrogen",
    "Inverter",
    "Load",
    "Market",
    "Mode",
    "OnBus",
    "PowerToGas",
    "Pv",
    "Renewable",
    "Shunt",
    "Sizable",
    "Storage",
    "Store",
    "Trade",
    "Unit",
    "Wind",
]
