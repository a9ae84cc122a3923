"""The least loss by inverters' reactive power, by distopf: python unbalanced.py MASTER lindist|branchflow"""

import json
import sys

import distopf

master, model = sys.argv[1:]
case = distopf.create_case(master)
case.bus_data[["v_min", "v_max"]] = 0.9, 1.1
# It takes an inverter's kVA for its limit on kvar, which the benchmark's files put at three quarters of that.
for column in case.gen_data.filter(regex="^q_.*_(min|max)$"):
    case.gen_data[column] *= 0.75
how = {"wrapper": "matrix"} if model == "lindist" else {"formulation": model, "solver": "ipopt"}
result = case.run_opf(objective="loss", control_variable="Q", **how)
base_kva, rows = case.bus_data.s_base.iloc[0] / 1e3, result.q_gens.fillna(0.0).to_dict("records")
kvar = {
    f"{row['name']}.{k}": base_kva * row[phase]
    for row in rows
    for k, phase in enumerate("abc", 1)
    if row[phase]
}
print(json.dumps({"status": "solved" if result.converged else "failed", "kvar": kvar}))
