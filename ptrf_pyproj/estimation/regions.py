"""Errors that allow for what neighbouring stations share, by leaving out a region at a time.

Without region g the parameters move by d = (N − Bᵀ·W_gg⁻¹·B)⁻¹·Bᵀ·W_gg⁻¹·(W·v)_g, where B has the
region's rows of W·A. The jackknife variance of G regions is (G − 1)/G · Σ d². Its excess over what
the formal errors would give it is added to those, so the two agree for independent noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ptrf_pyproj.estimation.solver import Estimate
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray

REGIONS, FEWEST = 6, 12  # and the stations that they need
_LEFT = 1e-3  # the share of any direction's weight that the other regions must keep
# One division into regions would be arbitrary, so one starts from each corner of a cube.
_STARTS = np.array([[x, 1.1 * y, 1.2 * z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])


def regions_of(xyz: FloatArray, start: FloatArray) -> IntArray:
    """Compact regions by k-means, from seeds that are far apart. The order of points is nothing."""
    points = xyz - xyz.mean(axis=0)
    seeds = points[[np.argmax(points @ start)]]
    while len(seeds) < REGIONS:
        seeds = np.vstack([seeds, points[cdist(points, seeds).min(axis=1).argmax()]])
    for _ in range(3):
        labels = cdist(points, seeds).argmin(axis=1)
        seeds = np.array([points[labels == each].mean(axis=0) for each in np.unique(labels)])
    return labels


@dataclass(frozen=True)
class Jackknife:
    """An estimate, and the places of the points that it kept."""

    estimate: Estimate
    xyz: FloatArray

    def excess(self) -> FloatArray:
        """What each parameter's variance has beyond the formal one; NaN with too few stations."""
        estimate = self.estimate
        if len(self.xyz) < FEWEST:
            return np.full(len(estimate.to_parameters), np.nan)
        residuals, design = estimate.residuals[estimate.kept], estimate.rows[estimate.kept]
        weight = estimate.weight.whole()
        both = weight @ np.dstack([design, residuals]).reshape(residuals.size, -1)
        normal, total = np.linalg.inv(estimate.cofactor), np.zeros_like(estimate.cofactor)
        for start in _STARTS:
            labels = regions_of(self.xyz, start)
            for region in (present := np.unique(labels)):
                rows = linalg.expand(np.flatnonzero(labels == region), residuals.shape[1])
                own = linalg.inverse(linalg.submatrix(weight, rows), "A region's weight")
                lost = both[rows, :-1].T @ (own @ both[rows])
                if np.linalg.eigvals(estimate.cofactor @ lost[:, :-1]).real.max() > 1 - _LEFT:
                    continue
                cofactor = np.linalg.inv(normal - lost[:, :-1])
                shift = cofactor @ lost[:, -1]
                expected = (cofactor - estimate.cofactor) * estimate.test.variance_factor
                total += (np.outer(shift, shift) - expected) * (1 - 1 / len(present))
        return linalg.sandwich(estimate.to_parameters, total).diagonal().clip(0) / len(_STARTS)
