# The access point sees the effective channel with a white error; rates count on the true one.
base:
  data.report_slots: 100000
grid:
  - data.csi_error_db: [-30, -20, -15, -10, -5]
schemes:
  - {name: 'default, trained for the error'}
  - {name: 'default, unaware', train_with: &unaware {data.csi_error_db: null}}
  - name: PDD-TJAPB, unaware
    method: paper
    settings: {model.calibrate: true}
    train_with: *unaware
figures:
  - name: power
    x: data.csi_error_db
    y: power_dbm
    x_label: &label CSI error, relative to the mean gain (dB)
  - {name: rate, x: data.csi_error_db, y: worst_rate, x_label: *label}
tables: [power_dbm, worst_rate]
