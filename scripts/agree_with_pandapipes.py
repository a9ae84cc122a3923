"""Compare the steady temperatures, heat loss and head of drawn heat networks with those of pandapipes.

python scripts/agree_with_pandapipes.py PYTHON [SEED ...]

PYTHON is the interpreter of an environment that has pandapipes, which needs an older pandapower than acnet.
It fails if the loss differs by more than 1%, or a temperature in a radial network by more than 0.1 K. Round a
loop the flows differ too, as pandapipes adds a laminar term to the friction.
"""

import argparse
import json
import subprocess
import sys
from itertools import product
from pathlib import Path

from heat_draws import steady_state
from measuring import header, row

import acnet


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2, 3])
    given, failed = parser.parse_args(), False
    header("Seed", "Nodes", "Loops", "Supply, K", "Return, K", "Loss, kW", "Loss differs", "Head differs")
    for seed, (count, loops) in product(given.seeds, ((30, 0), (60, 0), (30, 2))):
        data, case = steady_state(seed, count, loops)
        command = [given.python, Path(__file__).parent / "peers/heat.py"]
        theirs = json.loads(subprocess.check_output(command, input=json.dumps(data), text=True))
        tables = acnet.check(case).tables
        nodes, lost = tables["heat_node"].set_index("heat_node"), tables["heat_pipe"]["loss_mw"].sum()
        kelvin = [
            max(
                abs(nodes.at[int(node), f"{side}_temperature_c"] - own)
                for node, own in theirs[f"{side}_c"].items()
            )
            for side in ("supply", "return")
        ]
        shares = lost / theirs["loss_mw"] - 1, nodes["head_bar"].max() / theirs["head_bar"] - 1
        row(
            seed,
            count,
            loops,
            *(f"{k:.3f}" for k in kelvin),
            f"{1e3 * lost:.1f}",
            *(f"{s:+.2%}" for s in shares),
        )
        failed |= (max(kelvin) > 0.1 and not loops) or abs(shares[0]) > 0.01
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
