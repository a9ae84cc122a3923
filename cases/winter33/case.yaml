# The grid and its peak loads are Baran and Wu's. All else is a stand-in. See README.md.
format: 1
name: winter33
description: A winter day on the 33-bus feeder, with line pack and a heat network
profiles: profiles.csv

grid:
  file: feeder33
  without: [external_grid]
  scale: {load: power}

gas:
  line_pack: true
  min_pressure_bar: 6
  max_pressure_bar: 17
  nodes: [gate, junction, plant, town]
  pipes:
    - {id: main, from_node: gate, to_node: junction, length_km: 20, diameter_mm: 125, roughness_mm: 0.05, segments: 2}
    - {id: to plant, from_node: junction, to_node: plant, length_km: 4, diameter_mm: 100, roughness_mm: 0.05}
    - {id: to town, from_node: junction, to_node: town, length_km: 6, diameter_mm: 100, roughness_mm: 0.05}

heat:
  ground_temperature_c: 5
  min_supply_temperature_c: 70
  max_supply_temperature_c: 100
  min_return_temperature_c: 35
  max_return_temperature_c: 70
  feed_temperature_c: 85
  min_head_bar: 0.6
  nodes:
    - plant
    - market
    - bridge
    - {id: hospital, mass_flow_kg_per_s: 10}
    - {id: school, mass_flow_kg_per_s: 6}
    - {id: flats, mass_flow_kg_per_s: 12}
    - {id: baths, mass_flow_kg_per_s: 6}
  pipes:
    - {from_node: plant, to_node: market, length_km: 3.0, diameter_mm: 210, loss_w_per_m_k: 0.3}
    - {from_node: market, to_node: hospital, length_km: 1.0, diameter_mm: 132, loss_w_per_m_k: 0.25}
    - {from_node: market, to_node: bridge, length_km: 1.5, diameter_mm: 210, loss_w_per_m_k: 0.3}
    - {from_node: bridge, to_node: school, length_km: 0.6, diameter_mm: 107, loss_w_per_m_k: 0.22}
    - {from_node: bridge, to_node: flats, length_km: 1.2, diameter_mm: 132, loss_w_per_m_k: 0.25}
    - {from_node: bridge, to_node: baths, length_km: 0.9, diameter_mm: 107, loss_w_per_m_k: 0.22}

devices:
  market:
    - {name: grid, bus: 0, buy_price_per_mwh: price_per_mwh, sell_price_per_mwh: 0.5 * price_per_mwh, max_sell_mw: 5}
  wind:
    - {name: wind farm, bus: 24, available_mw: 2 * wind}
  gas_supply:
    - {name: contract, gas_node: gate, max_flow_m3_per_h: 800, price_per_mwh: 30}
    - {name: overrun, gas_node: gate, max_flow_m3_per_h: 600, price_per_mwh: 75}
  gas_load:
    - {name: homes, gas_node: town, flow_m3_per_h: 450 * heat}
  chp:
    - {name: CHP, bus: 5, gas_node: plant, heat_node: plant, max_p_mw: 2.5, heat_to_power: 1.2, efficiency: 0.4}
  boiler:
    - {name: boiler, gas_node: plant, heat_node: plant, max_heat_mw: 6, efficiency: 0.9}
  heat_pump:
    - {name: river, bus: 2, heat_node: plant, max_p_mw: 1.5, cop: 2.6, q_per_p: 0.2}
  circulation_pump:
    - {name: pump, bus: 5, heat_node: plant, max_p_kw: 100}
  heat_load:
    - {name: hospital, heat_node: hospital, heat_mw: 1.5 * heat}
    - {name: school, heat_node: school, heat_mw: 0.9 * heat}
    - {name: flats, heat_node: flats, heat_mw: 1.8 * heat}
    - {name: baths, heat_node: baths, heat_mw: 0.9 * heat}
