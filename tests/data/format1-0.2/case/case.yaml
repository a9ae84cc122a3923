# A format-1 case with the keys that acnet 0.2 added. Every later release must read it as it is.
# All its numbers are made up.
format: 1
name: ring
currency: EUR
profiles: profiles.csv

grid:
  vn_kv: 20
  buses: [1, 2, 3, 4]
  branches: branches.csv
  sources: [{bus: 1, vm_pu: 1.02, holds_angle: true}]

devices:
  market: {name: exchange, bus: 1, buy_price_per_mwh: price_per_mwh}
  load:
    - {name: clinic, bus: 3, p_kw: 300, q_kvar: 100, priority: 10}
    - {name: mill, bus: 4, p_kw: demand_kw, power_factor: 0.95}
  demand_response: {load: mill, share: 10%, cost_per_mwh: 2, up_cost_per_mwh: 1}
  generator:
    {name: standby, bus: 3, max_p_kw: 400, min_q_kvar: -300, max_q_kvar: 300, cost: {per_mwh: 200}, grid_forming: true}
  pv: {name: roof, bus: 2, rated_kw: 300, irradiance_w_per_m2: [600, 800], air_temperature_c: [12, 15], cell_rise_k: 25}
  hydro:
    {name: weir, bus: 2, curve_kw: [[0.2, 40], [1, 200]], inflow_m3_per_s: 0.5, max_volume_m3: 5000,
     initial_volume_m3: 2000, committable: true}
