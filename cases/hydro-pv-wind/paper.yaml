# hydro-pv-wind as close to Tan, Wang and Jiang (2019) as their text allows. `acnet reproduce` runs it.
format: 1
extends: case.yaml
name: hydro-pv-wind
profiles: paper-profiles.csv  # stand-in, and in part fitted: see README.md

set:
  hydro.committable: true  # eq. 6
  # Stand-in, fitted to Table 7: the least output takes so little water that it runs at middling prices.
  hydro.curve: [[0.45, 0.5], [24, 20]]
  hydro.inflow_m3_per_s: 5.8106  # fitted to the 117,493 kWh that the turbine makes in Table 7
  ev.charge_efficiency: 0.8  # stand-in; Table 6 prints 0.08
