"""What is built of each candidate, and whether its rules allow that."""

import numpy as np

from acnet.case.case import Case
from acnet.case.devices import Device
from acnet.case.sites import site_groups
from acnet.verify.findings import LIMIT, Findings, amount
from acnet.verify.reading import Given, filled

_NOTHING = 1e-6  # of the largest size


class Sites:
    """A site for which the plan gives no size is not built."""

    def __init__(self, case: Case, given: Given, found: Findings) -> None:
        self.sizes: dict[str, float] = {}
        self.costs: dict[tuple[str, str, str], float] = {}
        for rules, devices in site_groups(case):
            most, count, spent = rules.max_size_mw or 0.0, 0, 0.0
            for device in devices:
                stated = filled(given.row(device.kind, device.name).get("size_mw", np.zeros(1)), 0.0)
                size = self.sizes[device.name] = float(stated[0])
                built, steps = abs(size) > _NOTHING * most, size / (rules.step_mw or np.inf)
                for broken, text in (
                    (np.ptp(stated) > LIMIT * most, "changes its size between periods"),
                    (
                        built and not rules.min_size_mw - LIMIT * most <= size <= (1 + LIMIT) * most,
                        "has a size outside its limits",
                    ),
                    (abs(steps - round(steps)) > 1e-4, "has a size that is no whole number of steps"),
                ):
                    if broken:
                        found.add(
                            "size",
                            device.label,
                            f"{device.label} {text}: {amount(size, 'MW')}",
                            None,
                            None,
                            size,
                            "MW",
                        )
                money = self.costs[device.kind, device.name, "investment"] = (
                    built * rules.cost_per_site + size * rules.cost_per_mw
                )
                count, spent = count + built, spent + money
            element = f"candidate {rules.site_of}"
            if count > rules.max_count:
                found.add(
                    "sites",
                    element,
                    f"{element} is built at {count} buses, above its limit of {rules.max_count}",
                    None,
                    rules.max_count,
                    count,
                )
            if rules.budget is not None and spent > rules.budget * (1 + LIMIT) + LIMIT * most * abs(
                rules.cost_per_mw
            ):
                text = f"{element} costs {amount(spent, case.currency)}, above its budget of {rules.budget:g}"
                found.add("budget", element, text, None, rules.budget, spent, case.currency)

    def as_built(self, device: Device) -> Device:
        return device.sized(max(self.sizes[device.name], 0.0)) if device.name in self.sizes else device  # type: ignore[attr-defined]
