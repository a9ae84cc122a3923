# The grid and the peak loads are Baran and Wu's. The devices and profiles are stand-ins. See README.md.
format: 1
name: day33
description: A day on the 33-bus feeder with PV, batteries and hourly switching
profiles: profiles.csv

grid:
  buses: buses.csv
  branches: branches.csv
  min_vm_pu: 0.9
  max_vm_pu: 1.1

switching:
  per_period: true
  cost_per_operation: 0.25

devices:
  load: loads.csv  # each peak, times the shape of homes or of offices

  market:
    - name: grid
      bus: 0
      buy_price_per_mwh: price_per_mwh
      sell_price_per_mwh: 0.5 * price_per_mwh
      max_sell_mw: 5

  pv:
    - available_kw: 600 * sun
      each: {bus: [12, 16, 24]}

  battery:
    - max_e_kwh: 800
      initial_e_kwh: 200
      max_charge_kw: 250
      max_discharge_kw: 250
      charge_efficiency: 0.95
      discharge_efficiency: 0.95
      each: {bus: [13, 30]}
