format: 1
name: village
grid:
  unbalanced: true
  vn_kv: 0.4
  frequency_hz: 50
  max_unbalance_percent: 2
  max_neutral_a: 150
  buses:
    - {id: mv, vn_kv: 11, is_source: true}
    - {id: station, grounding_ohm: 0.5}
    - {id: street, max_unbalance_percent: 3}
    - {id: lane, phases: b}
    - {id: farm, vn_kv: 0.208}
    - {id: works, vn_kv: 11, grounded: false}
  sources: {bus: mv, r_ohm: 0.2, x_ohm: 1, r0_ohm: 0.5, x0_ohm: 2.5}
  line_codes: line_codes.csv
  branches:
    - id: main
      from_bus: mv
      to_bus: station
      vector_group: Dyn11
      sn_kva: 250
      to_v: 410
      vk_percent: 4
      vkr_percent: 1.2
      vk0_percent: 3.8
      pfe_kw: 0.3
      i0_percent: 0.4
      tap_side: from
      tap_step_percent: 2.5
      tap_position: 1
    - {id: pole, from_bus: mv, to_bus: farm, vector_group: split, phases: ca, sn_kva: 25, to_v: 240, vk_percent: 2}
    - {id: street, from_bus: station, to_bus: street, phases: abcn, line_code: four, length_m: 200}
    - {id: lane, from_bus: street, to_bus: lane, phases: bn, r_ohm: [[0.05], [0, 0.05]], x_ohm: 0.01}
    - {id: works, from_bus: mv, to_bus: works, r_ohm: 0.4, x_ohm: 0.3, r0_ohm: 1, x0_ohm: 1.1, c_nf: 200}
devices:
  load:
    - {bus: street, phases: a, p_kw: 20, q_kvar: 5, p_exponent: 1.5, q_exponent: 2}
    - {bus: lane, p_kw: 6, band_pu: [0.9, 1.1], impedance_below_pu: 0.5}
    - {bus: farm, connection: delta, leg_v: 240, p_kw: 10, const_z_p_share: 1}
    - {bus: works, p_kw: 200, q_kvar: 80}
  pv:
    - {bus: street, phases: [3], neutral: n, available_kw: 8, min_q_kvar: -3, max_q_kvar: 3}
