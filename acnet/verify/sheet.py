"""The names under which the first release's manual imported the device audit."""

from acnet.verify.audit import DeviceAudit as Sheet
from acnet.verify.audit import Port

__all__ = ["Port", "Sheet"]
