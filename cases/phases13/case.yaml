# All data are stand-ins. Master.dss is the same feeder for OpenDSS. See README.md.
format: 1
name: phases13
description: An unbalanced 12.47 kV feeder with laterals, regulators, a capacitor, PV and two open ties

grid:
  unbalanced: true
  vn_kv: 12.47
  frequency_hz: 60
  min_vm_pu: 0.95
  max_vm_pu: 1.05
  max_unbalance_percent: 3

  buses:  # each has the phases of its lines
    - {id: 1, x: 0, y: 0, is_source: true}
    - {id: 2, x: 1, y: 0}
    - {id: 3, x: 3, y: 0}
    - {id: 4, x: 5, y: 1}
    - {id: 5, x: 7, y: 1}
    - {id: 6, x: 9, y: 1}
    - {id: 7, x: 5, y: -1}
    - {id: 8, x: 7, y: -1}
    - {id: 9, x: 9, y: -1}
    - {id: 10, x: 5, y: 3}
    - {id: 11, x: 7, y: 2, vn_kv: 0.48}
    - {id: 12, x: 7, y: -3}
    - {id: 13, x: 9, y: -3}

  sources:
    - {bus: 1, r_ohm: 0.1, x_ohm: 0.8}

  line_codes:  # by the lower triangle of each matrix, or by sequences
    - id: trunk
      r_ohm_per_km: [[0.28], [0.1, 0.29], [0.09, 0.1, 0.28]]
      x_ohm_per_km: [[0.66], [0.31, 0.65], [0.24, 0.27, 0.66]]
      c_nf_per_km: [[9.4], [-3, 9.9], [-1.2, -2.2, 9]]
      max_i_a: 400
    - id: loop
      r_ohm_per_km: 0.19
      x_ohm_per_km: 0.38
      c_nf_per_km: 11.5
      r0_ohm_per_km: 0.48
      x0_ohm_per_km: 1.2
      c0_nf_per_km: 5
      max_i_a: 400
    - id: two
      r_ohm_per_km: [[0.8], [0.13, 0.8]]
      x_ohm_per_km: [[0.85], [0.28, 0.85]]
      c_nf_per_km: [[7.8], [-1.5, 7.8]]
      max_i_a: 200
    - {id: one, r_ohm_per_km: 0.8, x_ohm_per_km: 0.85, c_nf_per_km: 7.5, max_i_a: 200}

  branches:
    - from_bus: 1  # three regulators, whose taps are decisions
      to_bus: 2
      sn_kva: 2500
      vk_percent: 0.1
      vkr_percent: 0.02
      tap_step_percent: 0.625
      min_tap: -16
      max_tap: 16
      each: {id: [reg_a, reg_b, reg_c], phases: [a, b, c], tap_position: [5, 5, 5]}

    - {id: mill, from_bus: 5, to_bus: 11, vector_group: Dyn1, sn_kva: 750, vk_percent: 3, vkr_percent: 1}

    - switchable: false
      each:
        - {id: l3, from_bus: 2, to_bus: 3, line_code: trunk, length_km: 2}
        - {id: l4, from_bus: 3, to_bus: 4, line_code: trunk, length_km: 1.5}
        - {id: l7, from_bus: 3, to_bus: 7, line_code: trunk, length_km: 1.5}
        - {id: l10, from_bus: 4, to_bus: 10, line_code: one, length_km: 2, phases: b}
        - {id: l12, from_bus: 8, to_bus: 12, line_code: two, length_km: 1.5, phases: ac}
        - {id: l13, from_bus: 12, to_bus: 13, line_code: one, length_km: 1.5, phases: c}

    - line_code: loop  # these can be switched
      each:
        - {id: l5, from_bus: 4, to_bus: 5, length_km: 1.5}
        - {id: l6, from_bus: 5, to_bus: 6, length_km: 1.5}
        - {id: l8, from_bus: 7, to_bus: 8, length_km: 4}
        - {id: l9, from_bus: 8, to_bus: 9, length_km: 2}
        - {id: tie1, from_bus: 6, to_bus: 9, length_km: 1, closed: false}
        - {id: tie2, from_bus: 4, to_bus: 8, length_km: 1, closed: false}

devices:
  load:
    - {name: shops, bus: 4, p_kw: 450, q_kvar: 180}
    - {name: homes6, bus: 6, phases: a, p_kw: 280, q_kvar: 90}
    - {name: school, bus: 7, p_kw: 360, q_kvar: 150}
    - {name: pumps, bus: 9, connection: delta, p_kw: 1050, q_kvar: 560, band_pu: [0.8, 1.2]}
    - {name: homes9, bus: 9, phases: b, p_kw: 160, q_kvar: 50}
    - {name: homes10, bus: 10, p_kw: 380, q_kvar: 120}
    - {name: mill, bus: 11, p_kw: 420, q_kvar: 200}
    - {name: farm, bus: 12, connection: delta, p_kw: 220, q_kvar: 110, band_pu: [0.8, 1.2]}
    - {name: homes13, bus: 13, p_kw: 480, q_kvar: 160}

  shunt:
    - {name: bank, bus: 8, q_kvar: -600, controllable: true}

  pv:  # the inverters' reactive power is a decision
    - curtailable: false
      available_kw: 150
      max_s_kva: 180
      min_q_kvar: -80
      max_q_kvar: 80
      each: {name: [pv6, pv10, pv13], bus: [6, 10, 13], phases: [a, b, c]}
