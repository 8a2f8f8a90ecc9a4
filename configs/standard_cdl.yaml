# A street with the standard's form of CDL: 20 rays a cluster, turned to each link's real direction.
# The surface sees both the access point and the users; the direct link has no line of sight.
model:
  rates: 4
data:
  scenario:
    cdl_form: standard
    carrier_hz: 3.5e+9
    antennas: 4
    elements: 32
    ap: {position_m: [20, 0, 10], azimuth_deg: 100, downtilt_deg: 10}
    surface: {position_m: [0, 60, 5], columns: 8, spacing_wavelengths: 0.5}
    users:
      positions_m: [[4, 56, 1.5], [6, 61, 1.5], [3, 65, 1.5]]
    ap_surface: {fading: CDL-E}
    surface_user: {fading: CDL-D}
    direct: {fading: CDL-C, blockage_db: 5}
