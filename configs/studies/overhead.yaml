# What must be estimated and signalled. It follows from the sizes, so nothing is run.
grid:
  - data.scenario.elements: [40, 80]
schemes: []
tables: [overhead]
