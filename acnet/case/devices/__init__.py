"""The data of every device. Each class's docstring says what it does and lists its set points."""

from acnet.case.devices.base import KINDS, Candidate, Cost, Device, Inverter, OnBus, Sizable
from acnet.case.devices.demand import DemandResponse, GasLoad, HeatDump, HeatLoad, Load, Shunt
from acnet.case.devices.renewables import Hydro, Pv, Renewable, Wind
from acnet.case.devices.stores import Battery, Caes, Ev, HeatStore, Hydrogen, Store
from acnet.case.devices.trade import DcLine, GasSupply, HeatMarket, Market, Trade
from acnet.case.devices.units import Boiler, Burner, Chp, ExternalGrid, Generator, HeatPump, Unit

__all__ = [
    "KINDS",
    "Battery",
    "Boiler",
    "Burner",
    "Caes",
    "Candidate",
    "Chp",
    "Cost",
    "DcLine",
    "DemandResponse",
    "Device",
    "Ev",
    "ExternalGrid",
    "GasLoad",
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
    "OnBus",
    "Pv",
    "Renewable",
    "Shunt",
    "Sizable",
    "Store",
    "Trade",
    "Unit",
    "Wind",
]
