# Power against the line-of-sight ratio of both reflected links. The direct link has none.
base:
  data.report_slots: 100000
  data.scenario.direct.los_ratio: 0
grid:
  - data.scenario.ap_surface.los_ratio: &beta [0.1, 0.4, 0.7, 0.95]
    data.scenario.surface_user.los_ratio: *beta
schemes:
  - default
  - {name: PDD-TJAPB, method: paper, settings: {model.calibrate: true}}
  - {name: AO, method: ao}
  - {name: TTS-WSRMax, method: tts_wsrmax}
  - {name: random phases, method: random}
baseline_slots: 2000
figures:
  - name: power
    x: data.scenario.ap_surface.los_ratio
    x_label: Line-of-sight ratio β (share of the link's power)
tables: [power_at_target_dbm]
