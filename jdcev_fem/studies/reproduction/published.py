"""The figures printed by Calvo-Garrido, Diop, Pascucci and Vázquez. Prices are per 100 of face."""

BONDS = {"ubs": "UBS", "jpm": "JP Morgan"}

MESHES = {4: (16, 81), 8: (64, 289), 16: (256, 1089), 32: (1024, 4225)}
"""The numbers of elements and of nodes of each mesh, by its cells on a side."""

ZERO_COUPON = {
    1: (1.00229, 1.006751),
    2: (1.00372, 1.009062),
    3: (1.00333, 1.007495),
    4: (1.00099, 1.002601),
    5: (0.995825, 0.994902),
    6: (0.987805, 0.984889),
    7: (0.976833, 0.973024),
    8: (0.963223, 0.959738),
    9: (0.947687, 0.945429),
    10: (0.932845, 0.930463),
}
"""The market's and the model's price of a zero-coupon bond that pays 1, by years to maturity."""

_PRICES = {
    "ubs": {
        90: (102.499496, 102.603837, 102.616859, 102.619028),
        180: (102.499599, 102.605953, 102.617976, 102.619681),
        360: (102.500454, 102.606351, 102.618421, 102.620069),
    },
    "jpm": {
        90: (103.725041, 103.596891, 103.572191, 103.570225),
        180: (103.841153, 103.605155, 103.575270, 103.572747),
        360: (103.794567, 103.602389, 103.576483, 103.574147),
    },
}

PRICES = {
    (bond, mesh, steps): price
    for bond, rows in _PRICES.items()
    for steps, row in rows.items()
    for mesh, price in zip(MESHES, row, strict=True)
}
"""The paper's prices, by bond, mesh and steps a year."""

MONTE_CARLO = {"ubs": (102.52477413, 102.72696887), "jpm": (103.55570424, 103.65668368)}
"""The 95% interval of the crude estimator, from 100,000 paths."""

ASYMPTOTIC = {"ubs": 102.566, "jpm": 103.584}
"""The prices from the asymptotic expansion of order 2."""
