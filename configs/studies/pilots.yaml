# Designs from a few pilot slots, scored on fresh slots of the true channels.
base:
  data.report_slots: 100000
grid:
  - data.pilots: [10, 30, 100, 1000]
schemes:
  - {name: estimated statistics, settings: {data.estimate: true}}
  - {name: the samples directly}
seeds: [0, 1, 2]
figures:
  - {name: power, x: data.pilots, y: power_dbm, x_label: Pilot slots, log_x: true}
  - {name: rate, x: data.pilots, y: worst_rate, x_label: Pilot slots, log_x: true}
tables: [power_dbm, worst_rate, power_at_target_dbm]
