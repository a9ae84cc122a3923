"""The OpenDSS engine as an outside reference, and the public feeders beside the checkout."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from tests.support.checkout import ROOT

FEEDERS = ROOT.parent / "shared" / "opendss"


def reference_rows():
    """The rows of reference.csv by name, or none where the feeders are absent."""
    table = FEEDERS / "reference.csv"
    return (
        {row["name"]: row for row in csv.DictReader(table.read_text().splitlines())} if table.exists() else {}
    )


def public_feeder(name):
    """The master file of a row of reference.csv, such as "ieee13". Skips the test where it is absent."""
    if name not in (rows := reference_rows()):
        pytest.skip("needs the OpenDSS feeders in ../shared")
    return FEEDERS / rows[name]["master"]


@dataclass(frozen=True)
class Solved:
    volts: dict[str, complex]  # to the ground, by "bus.node"
    vm_pu: dict[str, float]  # on the engine's bases
    loss_kw: float
    import_kw: float
    dss: Any  # the engine itself, for further questions

    def amps(self, element):
        """The largest current in any conductor of an element such as "line.l1"."""
        self.dss.ActiveCircuit.SetActiveElement(element)
        return float(np.max(self.dss.ActiveCircuit.ActiveCktElement.CurrentsMagAng[::2]))


def engine(master, *then):
    """Run a master file and let its controls act. Then run scripts (paths) or commands (texts), and solve
    closely with the controls held: `engine(master, out / "plan.dss")`.
    """
    library = pytest.importorskip("dss").DSS
    library.AllowEditor = library.AllowChangeDir = False
    dss = library.NewContext()
    settle = [Path(master), "set maxiterations=200 maxcontroliter=200", "solve", "set controlmode=off"]
    for step in ["set defaultbasefrequency=60", *settle, *then, "set tolerance=1e-10", "solve"]:
        dss.Text.Command = f'redirect "{step.absolute()}"' if isinstance(step, Path) else step
    circuit = dss.ActiveCircuit
    if not circuit.Solution.Converged:  # on a large feeder, round-off keeps it from getting so close
        dss.Text.Command = "solve tolerance=1e-7"
    assert circuit.Solution.Converged, "the engine finds no power flow"
    nodes = circuit.AllNodeNames
    volts = dict(zip(nodes, np.array(circuit.AllBusVolts).view(complex).tolist(), strict=True))
    vm_pu = dict(zip(nodes, circuit.AllBusVmagPu.tolist(), strict=True))
    return Solved(volts, vm_pu, circuit.Losses[0] / 1000, -circuit.TotalPower[0], dss)
