# A wall cuts the direct link, so all power goes by way of the surface.
model:
  rates: 3
data:
  scenario:
    elements: 64
    surface: {columns: 8}
    direct: {blocked: true}
