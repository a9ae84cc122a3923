# microgrid10 as close to Hemmati et al. (2021) as their text allows. `acnet reproduce microgrid10` runs it.
format: 1
extends: case.yaml
name: microgrid10
profiles: paper-profiles.csv  # stand-in. Its heat_kw is 0, as eq. 56 has no heat load

set:
  demand_response.up_cost_per_kwh: 5  # eq. 1 pays for both directions
  # Eq. 30 puts the whole loss on the discharge. Its ratio is derived from Table VI: 72.2 kWh for 80.
  caes.charge_efficiency: 1
  caes.discharge_efficiency: 0.9025
  # Eq. 1 has these operating costs. Their values are stand-ins.
  caes.charge_cost: {per_kwh: 0.3}
  caes.discharge_cost: {per_kwh: 0.3}
  caes.simple_cycle_cost: {per_kwh: 0.3}
  # Stand-ins, fitted to the hours in which the text has each unit run. The turbines' costs are quadratic.
  devices.CHP.cost: {per_h: 150, per_kwh: 11.5}
  devices.G1.cost: {per_h: 60, per_kwh: 14.5, per_kw2h: 0.004}
  devices.G2.cost: {per_h: 50, per_kwh: 18.5, per_kw2h: 0.005}
