"""Where to draw the nodes of a graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from qsuper._support.arrays import Array

_STEPS = 200


def positions(edges: Array, count: int) -> Array:
    """(count, 2): points whose distances are near those along the edges, by Gansner's stress majorisation."""
    joined = coo_array((np.ones(len(edges)), edges.T), (count, count)).toarray()  # SciPy 1.13 takes no 64-bit indices
    hops = shortest_path(joined, directed=False)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = axes[:, [-1, -2]] * np.sqrt(abs(sizes[[-1, -2]]))
    points += 1e-3 * np.random.default_rng(0).standard_normal(points.shape)  # parts nodes that start at one place
    weights = 1 / (hops + np.diag(np.full(count, np.inf))) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True, rtol=1e-10)
    for _ in range(_STEPS):
        pulls = weights * hops / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points
