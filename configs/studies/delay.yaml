# Beamformers designed on an old channel and scored on the new one, at 1 km/h. AO needs all three
# links, so it waits 21 times as long. Only the last curve allows for the delay.
base:
  data.report_slots: 100000
grid:
  - data.csi_delay_ms: [0, 0.5, 1, 2]
schemes:
  - {name: default, train_with: &unaware {data.csi_delay_ms: 0}}
  - {name: PDD-TJAPB, method: paper, settings: {model.calibrate: true}, train_with: *unaware}
  - {name: AO, method: ao}
  - {name: TTS-WSRMax, method: tts_wsrmax, train_with: *unaware}
  - {name: random phases, method: random}
  - {name: 'default, trained for the delay'}
baseline_slots: 2000
figures:
  - {name: rate, x: data.csi_delay_ms, y: worst_rate, x_label: CSI delay ω (ms)}
  - name: rate-without-ao
    x: data.csi_delay_ms
    y: worst_rate
    x_label: CSI delay ω (ms)
    schemes: [default, PDD-TJAPB, TTS-WSRMax, random phases, 'default, trained for the delay']
  - {name: power, x: data.csi_delay_ms, y: power_dbm, x_label: CSI delay ω (ms)}
tables: [worst_rate, power_dbm]
