"""Compare acnet's voltages with pandapower's power flow, on pandapower's own networks and on SimBench grids.

Exits with 1 if any network differs by more than 1e-6 pu. Refusals are listed with their reasons.
"""

import argparse
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp

from acnet.case.feeding import without_unfed
from acnet.errors import InputError
from acnet.io.formats.pandapower import from_net, solution_json
from acnet.io.formats.pandapower.files import network_functions, quietly
from acnet.io.formats.simbench import simbench_net
from acnet.verify import check

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))  # for exact_power_flow

TOLERANCE_PU = 1e-6
SIMBENCH = ("1-LV-semiurb4--2-sw", "1-MV-rural--0-sw", "1-HV-mixed--1-sw", "1-EHV-mixed--0-no_sw")
VARIANTS = (
    ("create_cigre_network_mv", {"with_der": "pv_wind"}),
    ("create_cigre_network_mv", {"with_der": "all"}),
    ("mv_oberrhein", {"scenario": "generation", "include_substations": True}),
)


def networks():
    functions = network_functions()
    variants = {
        f"{name}({', '.join(map(str, given.values()))})": partial(functions[name], **given)
        for name, given in VARIANTS
    }
    return functions | variants | {f"simbench:{code}": partial(simbench_net, code) for code in SIMBENCH}


def power_flow(net):
    """pandapower's complex voltage at each fed bus, or None if it finds none."""
    for init in ("auto", "flat"):
        try:
            pp.runpp(net, init=init, max_iteration=50, numba=False)
        except (pp.LoadflowNotConverged, FloatingPointError):
            continue
        result = net.res_bus.dropna(subset="vm_pu")
        return result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    return None


def difference(reference, plan):
    """The largest difference of complex voltages. It is infinite if a bus has none in the plan."""
    buses = (plan or {}).get("bus", {})
    if not all(bus in buses for bus in reference.index):
        return np.inf
    ours = [
        buses[bus]["vm_pu"][0] * np.exp(1j * np.radians(buses[bus]["va_degree"][0]))
        for bus in reference.index
    ]
    return float(np.nan_to_num(np.abs(ours - reference.to_numpy()), nan=np.inf, posinf=np.inf).max())


def compare(name, net, options):
    """The outcome, and what to print beside it."""
    try:
        case = without_unfed(from_net(net, name))
    except InputError as error:
        return "refused", "; ".join(error.problems)
    reference = power_flow(net)
    if reference is None:
        return "no reference", "pandapower's power flow does not converge"
    state = check(case, {}, balance=True).state
    errors = {"check": difference(reference, state)}
    if options.model:
        from exact_power_flow import exact_power_flow

        errors["model"] = difference(reference, exact_power_flow(case))
    if options.written:
        for label, original in (("written", net), ("rebuilt", None)):
            written = pp.from_json_string(solution_json(case, state, original))
            again = power_flow(written)
            errors[label] = np.inf if again is None else difference(again[reference.index], state)
    outcome = "agrees" if max(errors.values()) <= TOLERANCE_PU else "DIFFERS"
    return outcome, "  ".join(f"{label} {error:.1e}" for label, error in errors.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the networks whose name contains one of these")
    parser.add_argument("--model", action="store_true", help="also the exact model with all set points fixed")
    parser.add_argument("--written", action="store_true", help="also pandapower's power flow on network.json")
    parser.add_argument("--max-buses", type=int, default=3000)
    options = parser.parse_args()
    outcomes = Counter()
    with quietly():
        for name, make in networks().items():
            if options.names and not any(part in name for part in options.names):
                continue
            net = make()
            if len(net.bus) <= options.max_buses or name.startswith("simbench:"):
                outcome, detail = compare(name, net, options)
                outcomes[outcome] += 1
                print(f"{name:48}{len(net.bus):6} buses  {outcome:13}{detail}", flush=True)
    print(", ".join(f"{outcome}: {count}" for outcome, count in outcomes.items()))
    return 1 if outcomes["DIFFERS"] or not outcomes else 0


if __name__ == "__main__":
    sys.exit(main())
