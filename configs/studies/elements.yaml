# Power against the size of the surface.
base:
  data.report_slots: 100000
grid:
  - data.scenario.elements: [20, 40, 60, 80]
schemes:
  - default
  - {name: PDD-TJAPB, method: paper, settings: {model.calibrate: true}}
  - {name: AO, method: ao}
  - {name: TTS-WSRMax, method: tts_wsrmax}
  - {name: random phases, method: random}
baseline_slots: 2000
figures:
  - {name: power, x: data.scenario.elements, x_label: Surface elements N}
tables: [power_at_target_dbm]
