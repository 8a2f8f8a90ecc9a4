# Power with Q-bit phase shifters. All curves of one algorithm round the same trained phases.
base:
  data.report_slots: 100000
grid:
  - data.scenario.elements: [20, 40, 80]
schemes:
  - {name: 'default, Q = ∞'}
  - {name: 'default, Q = 1', settings: {model.phase_bits: 1}}
  - {name: 'default, Q = 2', settings: {model.phase_bits: 2}}
  - {name: 'default, Q = 3', settings: {model.phase_bits: 3}}
  - {name: 'PDD-TJAPB, Q = ∞', method: paper, settings: {model.calibrate: true}}
  - name: PDD-TJAPB, Q = 1
    method: paper
    settings: {model.calibrate: true, model.phase_bits: 1}
  - name: PDD-TJAPB, Q = 2
    method: paper
    settings: {model.calibrate: true, model.phase_bits: 2}
  - name: PDD-TJAPB, Q = 3
    method: paper
    settings: {model.calibrate: true, model.phase_bits: 3}
figures:
  - name: default
    x: data.scenario.elements
    x_label: Surface elements N
    schemes: ['default, Q = ∞', 'default, Q = 1', 'default, Q = 2', 'default, Q = 3']
  - name: paper
    x: data.scenario.elements
    x_label: Surface elements N
    schemes: ['PDD-TJAPB, Q = ∞', 'PDD-TJAPB, Q = 1', 'PDD-TJAPB, Q = 2', 'PDD-TJAPB, Q = 3']
tables: [power_at_target_dbm]
