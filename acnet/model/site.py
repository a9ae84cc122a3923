"""The names under which the first release's manual imported the device builder."""

from acnet.model.device_builder import DeviceBuilder as Site
from acnet.model.device_builder import add_device

__all__ = ["Site", "add_device"]
