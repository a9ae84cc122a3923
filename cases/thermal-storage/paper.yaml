# thermal-storage as close to Khaloie and Anvari-Moghaddam (2020) as their text allows. `acnet reproduce` runs it.
format: 1
extends: case.yaml
name: thermal-storage
profiles: paper-profiles.csv  # stand-in. The spread is fitted, so that the store only just pays

uncertainty:
  uncertain: [price]
  budget: 24
  error: 0.1
  price_risk: sales  # eq. 25
