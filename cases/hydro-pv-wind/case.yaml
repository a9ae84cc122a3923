# Numbers are printed in Tan, Wang and Jiang (2019) unless marked otherwise. See README.md.
format: 1
description: 96 quarter hours of hydro, PV, wind, CHP, batteries and vehicles on one bus (Tan et al. 2019)
currency: RMB
period_h: 0.25
profiles: profiles.csv  # stand-in, but for the net load of periods 28 to 96

devices:
  market:  # derived from Table 7: nothing is exported
    - {name: tie line, buy_price_per_kwh: price_per_kwh, max_buy_mw: 20}  # stand-in limit

  load:
    - {name: demand, p_kw: load_kw}

  hydro:
    - name: hydro
      # (flow in m³/s, power in MW). The powers are printed. The flows are stand-ins, for about 100 m of head.
      curve: [[0.6, 0.5], [24, 20]]
      inflow_m3_per_s: 6  # stand-in: 5 MW, about the mean output in Table 7
      min_volume_million_m3: 200
      max_volume_million_m3: 600
      initial_volume_million_m3: 500  # and it ends with at least that

  wind:
    - name: wind
      rated_kw: 200
      speed_m_per_s: wind_m_per_s
      cut_in_m_per_s: 3  # stand-in
      rated_speed_m_per_s: 12  # stand-in
      cut_out_m_per_s: 25  # stand-in

  pv:
    - irradiance_w_per_m2: irradiance_w_per_m2
      air_temperature_c: air_temperature_c  # the cells are 30 K warmer at 1,000 W/m² (eq. 12b)
      temperature_coefficient_per_k: -0.0047  # stand-in
      each:
        name: [PV1, PV2]
        rated_kw: [150, 155]

  chp:
    - name: CHP
      min_p_kw: 60
      max_p_kw: 600
      heat_to_power: 2.54
      # Derived: three segments of 200 kW at the printed 0.6709, 0.6934 and 0.7159 RMB a kWh.
      cost: {points_kw: [[0, 0], [200, 134.18], [400, 272.86], [600, 416.04]]}
      committable: true  # stand-in: off before period 1
      start_cost: 100
      start_ramp_kw: 60  # its other ramps, 600 kW a minute, cannot bind
      stop_ramp_kw: 60

  heat_dump:  # the printed heat load is 0
    - {name: cooler}

  battery:
    - min_e_kwh: 40
      max_e_kwh: 160
      initial_e_kwh: 80  # and it ends with at least that
      max_charge_kw: 100
      max_discharge_kw: 100
      charge_efficiency: 0.9
      discharge_efficiency: 0.9
      charge_cost: {per_kwh: 0.08}
      discharge_cost: {per_kwh: 0.08}
      each: {name: [BESS1, BESS2]}

  ev:
    - max_charge_kw: 90
      max_e_kwh: 324
      initial_e_kwh: 80
      departure_h: 8
      required_e_kwh: 324  # stand-in: full, as the text says; Table 6 prints 80, which needs no charging
      charge_efficiency: 0.9  # stand-in; Table 6 prints 0.08
      each: {name: [EV1, EV2, EV3, EV4]}

uncertainty:  # for --method stochastic
  sampling: latin_hypercube
  reduction: backward
  samples: 1000  # stand-in
  scenarios: 10  # stand-in
  cvar_weight: 0.3
  cvar_level: 0.95
  distributions:  # the ranges are printed; their shape and correlation are stand-ins
    wind: {kind: uniform, within: 0.2, correlation: 0.8}
    pv: {kind: uniform, within: 0.2, correlation: 0.8}
    load: {kind: uniform, within: 0.1, correlation: 0.8}
