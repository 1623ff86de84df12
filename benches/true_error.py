"""The error of an answer, by brute force over every row.

On a table of your own, `NOT EXISTS` gives the same number in one scan: see "Checking it" in
docs/guarantee.md. The benchmarks do not use that query, because it shares its index with the
sampling that they judge.
"""

import numba
import numpy as np

SLICES = 16


@numba.njit(parallel=True)
def _uncovered(answer: np.ndarray, points: np.ndarray) -> int:
    count = 0
    for part in numba.prange(SLICES):
        order = np.arange(len(answer))
        for point in range(part * len(points) // SLICES, (part + 1) * len(points) // SLICES):
            for place in range(len(order)):
                covers = True
                for k in range(points.shape[1]):
                    covers &= answer[order[place], k] <= points[point, k]
                if covers:
                    # Rows that cover much move to the front.
                    order[place], order[place // 2] = order[place // 2], order[place]
                    break
            else:
                count += 1
    return count


def true_error(answer: np.ndarray, points: np.ndarray) -> float:
    """The share of the points that no row of the answer dominates or equals, all being MIN."""
    return float(_uncovered(np.ascontiguousarray(answer), points)) / len(points)
