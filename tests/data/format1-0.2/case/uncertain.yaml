format: 1
extends: case.yaml
uncertainty:
  uncertain: [load]
  budget: 1
  error: 0.1
  budget_by: node
  store_modes_first: false
  samples: 10
  scenarios: 2
  test_scenarios: 1
