"""One registered function a device class. Importing the modules registers them."""

from acnet.verify.devices import conversion, demand, renewables, stores, trade, units
from acnet.verify.devices.core import audit_device

__all__ = ["audit", "audit_device", "conversion", "demand", "renewables", "stores", "trade", "units"]


audit = audit_device  # the name under which the first release's manual imported it
