# Both rows of the paper's table of mean powers. PDD-TJAPB runs as published, so it may miss its
# targets; the same phases with calibrated prices stand beside it.
base:
  data.report_slots: 100000
grid:
  - model.rates: [4, [3, 4, 5]]
schemes:
  - default
  - {name: PDD-TJAPB, method: paper}
  - {name: 'PDD-TJAPB, calibrated', method: paper, settings: {model.calibrate: true}}
  - {name: AO, method: ao}
  - {name: TTS-WSRMax, method: tts_wsrmax}
  - {name: random phases, method: random}
  - {name: fixed random phases, method: fixed_random}
  - {name: no surface, method: no_irs}
seeds: [0, 1, 2]
baseline_slots: 2000
tables: [power_at_target_dbm, power_dbm, worst_rate]
