"""Where to draw the nodes of a graph."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from qsuper._support.arrays import Array

_STEPS = 200


def positions(edges: Array, count: int) -> Array:
    """Return points, (count, 2), whose distances are near those along the edges, by Gansner's stress majorisation."""
    hops = _hops(edges, count)
    points = _classical_scaling(hops)
    points += 1e-3 * np.random.default_rng(0).standard_normal(points.shape)  # parts nodes that start at one place
    weights = 1 / (hops + np.diag(np.full(count, np.inf))) ** 2
    laplacian = np.diag(weights.sum(axis=1)) - weights
    inverse = np.linalg.pinv(laplacian, hermitian=True, rtol=1e-10)
    for _ in range(_STEPS):
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        pulls = weights * hops / np.maximum(distances, 1e-9)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points


def _hops(edges: Array, count: int) -> Array:
    """Return the lengths of the shortest paths, (count, count). Unconnected nodes get one more than the longest."""
    # The matrix is dense because SciPy 1.13 takes no 64-bit indices.
    adjacency = coo_array((np.ones(len(edges)), edges.T), (count, count)).toarray()
    hops = shortest_path(adjacency, directed=False)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    return hops


def _classical_scaling(distances: Array) -> Array:
    """Return points, (count, 2), with about these distances, by classical multidimensional scaling."""
    count = len(distances)
    centring = np.eye(count) - 1 / count
    eigenvalues, axes = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    return axes[:, [-1, -2]] * np.sqrt(abs(eigenvalues[[-1, -2]]))
