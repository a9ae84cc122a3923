# hub21 as close to Shams et al. (2021) as their text allows. `acnet reproduce hub21` runs it with --model shams.
format: 1
extends: case.yaml
name: hub21
profiles: paper-profiles.csv  # stand-in, shaped as the text describes; the level of the load is fitted

uncertainty:
  uncertain: [load, heat, wind]
  budget: 12
  error: 0.2
  budget_by: node  # eq. 1
  store_modes_first: false  # eqs. 14 to 21 have no binaries

set:
  heat_pump.q_per_p: 0.6197  # eq. 27. Stand-in: the printed power factor of the loads, 0.85
  # Stand-in: the text has the stores charge before they discharge, so they start empty.
  battery.initial_e_mwh: 0.1
  heat_store.initial_e_mwh: 0.1
