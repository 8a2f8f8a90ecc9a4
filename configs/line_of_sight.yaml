# A pure, fixed line of sight on every link: all slots are alike. With no fading to decide whom to
# serve, the policy shares time where that costs less than serving everyone at once.
model:
  rates: 3
data:
  scenario:
    antennas: 4
    elements: 32
    ap: {position_m: [20, 0, 5]}
    surface: {columns: 8, spacing_wavelengths: 0.5}
    users:
      positions_m: [[3, 48, 0], [4, 53, 0], [30, 45, 0]]
    ap_surface: {fading: rician, los_ratio: 1}
    surface_user: {fading: rician, los_ratio: 1}
    direct: {fading: rician, los_ratio: 1}
