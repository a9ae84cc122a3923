"""A case under local control."""

from acnet.case.case import Case


def has_rules(case: Case) -> bool:
    parts = (*case.devices, *(case.grid.branches if case.grid else ()))
    return any(vars(part).get("control") for part in parts)
