"""The three shapes that tests share, so that they share their compiled programs too.

A program depends on the sizes of the arrays, the counts of nodes, which optional fields are set,
the objective, the solver and the precision. Any power, position or other number may differ freely.
"""

import irsjax

# The presets' own: 8x8 elements, 4x4 antennas and two interferers.
USUAL = irsjax.preset("near_irs")
# That of fixtures/scenario.toml, with its one interferer.
SMALL = irsjax.preset(
    "near_irs", irs_shape=(2, 3), bs_shape=(2, 1), bs_xy_m=[(0, 0), (600, 0)], power_dbm=30
)
# A site's fields, to which a test adds its `users` or its `area`.
ROOM = {
    "frequency_hz": 28e9,
    "noise_dbm": -100,
    "base_stations": [{"position_m": [6, 0.5, 2], "shape": [1, 2], "power_dbm": 20}],
    "surfaces": [{"position_m": [0, 0, 2], "facing_deg": [50, -5], "shape": [4, 8]}],
    "walls": [{"from_m": [2, 1.5], "to_m": [9, 1.6], "loss_db": 70}],
}
USERS = [{"position_m": [1, 4, 1]}, {"position_m": [-0.5, 5, 1.5]}, {"position_m": [2, 3, 1.2]}]
AREA = {"x_m": [-1, 2], "y_m": [3, 6], "z_m": 1.2}
