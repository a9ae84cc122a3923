format: 1
extends: case.yaml
set:
  devices.roof.candidate:
    {buses: [2, 4], max_count: 1, min_size_kw: 100, max_size_kw: 400, step_kw: 100, cost_per_site: 2, cost_per_mw: 30, budget: 12}
