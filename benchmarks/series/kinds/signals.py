"""The standard signals of Fryzlewicz (Annals of Statistics, 2014).

An answer is right if each true change is the nearest to exactly one that was found. The targets are
the shares in which PELT, with a penalty of 2 log n, gets the count right.
"""

import numpy as np

from .case import (
    KINDS,
    Case,
    Kind,
)


def signal(name, target, n, changes, levels, noise):
    def draw(rng):
        return Case(rng.normal(np.repeat(levels, np.diff([0, *changes, n])), noise), judge=judge)

    def judge(result, _):
        nearest = np.abs(result.change_points[:, None] - np.array(changes)).argmin(axis=1)
        return nearest.tolist() == list(range(len(changes)))

    KINDS[name] = Kind(draw, "signals", target, 1)


signal(
    "blocks",
    0.54,
    2048,
    [204, 266, 307, 471, 511, 819, 901, 1331, 1556, 1597, 1658],
    [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
    10,
)
signal(
    "fms",
    0.89,
    497,
    [138, 225, 242, 299, 308, 332],
    [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16],
    0.3,
)
signal(
    "mix",
    0.38,
    560,
    [10, 20, 40, 60, 90, 120, 160, 200, 250, 300, 360, 420, 490],
    np.outer(np.arange(7, 0, -1), [1, -1]).ravel(),
    4,
)
signal("teeth10", 0.65, 140, range(10, 140, 10), np.arange(14) % 2, 0.4)
signal("stairs10", 0.9, 150, range(10, 150, 10), np.arange(1, 16), 0.3)
