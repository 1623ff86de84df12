"""The definitions, by brute force."""

import numpy as np


def layers(points):
    """Smaller is better, and NaN is worse than infinity."""
    points = np.asarray(points, float)
    keys = np.column_stack([np.unique(column, return_inverse=True)[1] for column in points.T])
    beats = (keys[:, None] <= keys).all(axis=2) & (keys[:, None] < keys).any(axis=2)
    ranks = np.zeros(len(points), int)
    while (left := ranks == 0).any():
        ranks[left & ~beats[left].any(axis=0)] = ranks.max() + 1
    return ranks


def front(points):
    """The numbers of the skyline's rows, for many rows without NaN."""
    left, kept = np.lexsort(points.T), []
    while len(left):
        best = points[left[0]]
        kept += left[(points[left] == best).all(axis=1)].tolist()
        left = left[(points[left] < best).any(axis=1)]
    return sorted(kept)


def uncovered(answer, points):
    """The share of the points that no row of the answer beats or equals."""
    left = points
    for best in answer:
        left = left[(left < best).any(axis=1)]
    return len(left) / len(points)
