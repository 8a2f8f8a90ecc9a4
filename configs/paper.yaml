# PDD-TJAPB as published, on the paper's scenario. The algorithm also fixes τ = 0.01,
# ρ = 2/(2+t)^0.9, γ = 2/(2+t), uniform first phases and λ = 1.
model:
  algorithm: paper
  layers: 10
  starts: 1
  calibrate: false
data:
  batch_size: 10
trainer:
  max_steps: 200
