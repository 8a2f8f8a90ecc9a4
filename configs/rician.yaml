# Six users on four antennas, with correlated Rician and Rayleigh fading. No slot can serve them
# all at these rates, but their mean rates can be promised.
model:
  rates: 2
data:
  scenario:
    antennas: 4
    elements: 32
    surface: {columns: 8, spacing_wavelengths: 0.5}
    users: {count: 6, region: disc, centre_m: [5, 50, 0], radius_m: 3}
    ap_surface: {fading: rician, los_ratio: 0.9, ap_correlation: 0.3, surface_correlation: 0.3}
    surface_user: {fading: rician, los_ratio: 0.67, surface_correlation: 0.5}
    direct: {fading: rayleigh, ap_correlation: 0.3}
