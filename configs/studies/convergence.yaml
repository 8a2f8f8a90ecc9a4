# Power and the worst rate on validation slots during training, at the training prices.
base:
  data.report_slots: 100000
schemes:
  - default
  - {name: PDD-TJAPB, method: paper}
seeds: [0, 1, 2]
figures:
  - {name: power, x: step, y: power_dbm}
  - {name: rate, x: step, y: worst_rate}
