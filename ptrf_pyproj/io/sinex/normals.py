"""From the matrices of a SINEX file to the values and covariance of its stations."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth

from ptrf_pyproj.errors import PtrfError, line_error, warn
from ptrf_pyproj.geodesy import linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray
from ptrf_pyproj.geodesy.design import surface_design, with_rates
from ptrf_pyproj.geodesy.linalg import Matrix, NotPositiveDefinite
from ptrf_pyproj.io.sinex.blocks import Entry, Sinex
from ptrf_pyproj.io.sinex.matrix import MAX_DENSE_ORDER, read_matrix, require_order

ESTIMATE, APRIORI = "SOLUTION/MATRIX_ESTIMATE", "SOLUTION/MATRIX_APRIORI"
NORMAL_MATRIX, NORMAL_VECTOR = "SOLUTION/NORMAL_EQUATION_MATRIX", "SOLUTION/NORMAL_EQUATION_VECTOR"

# Against the mean weight of a coordinate: below the first, a datum direction counts as free;
# the second is the weight that it then gets, a sigma a thousand times a coordinate's.
_FREE, _LOOSE = 1e-8, 1e-6
_RESOLVED = 1e-8  # the smallest eigenvalue of a correlation matrix that is safe to invert


class Parameters(NamedTuple):
    """The stations' entries in the order of the covariance, `width` to a station."""

    entries: list[Entry]
    width: int
    order: int  # of the whole matrix, with the parameters that aren't stations

    @property
    def rows(self) -> IntArray:
        return np.array([entry.number - 1 for entry in self.entries])

    @property
    def values(self) -> FloatArray:
        return np.array([entry.value for entry in self.entries])


def _variance_factor(sinex: Sinex) -> float:
    """SINEX scales covariances by this factor, but not normal matrices."""
    factor = sinex.statistics().get("VARIANCE FACTOR", 1.0)
    return factor if factor > 0 else 1.0


def _kind(sinex: Sinex, name: str) -> str:
    block = sinex.blocks[name]
    if block.words[1:2] not in (["COVA"], ["CORR"], ["INFO"]):
        raise sinex.error_at(block.start - 1, "the matrix must be of type COVA, CORR or INFO.")
    return block.words[1]


def _from_correlations(matrix: Matrix, sigmas: FloatArray) -> Matrix:
    """CORR has the sigmas on its diagonal; some writers put ones there instead."""
    diagonal = matrix.diagonal().copy()
    scale = sparse.diags_array(sigmas if (diagonal == 1).all() else diagonal).tocsr()
    return linalg.sandwich(scale, matrix + sparse.diags_array(1 - diagonal))


def _not_positive(sinex: Sinex, entry: Entry) -> PtrfError:
    cause = f"the covariance matrix is not positive definite, at {entry.kind} of {entry.code}."
    return line_error(sinex.source, entry.line, cause)


def read_covariance(sinex: Sinex, parameters: Parameters) -> Matrix:
    """The stations' part of MATRIX_ESTIMATE, as a covariance."""
    kind, notes = _kind(sinex, ESTIMATE), sinex.content.notes
    sigmas = np.array([entry.sigma for entry in parameters.entries])
    if kind == "INFO":
        covariance = _invert_information(sinex, parameters, sigmas)
    else:
        whole = read_matrix(sinex, ESTIMATE, parameters.order)
        covariance = linalg.submatrix(whole, parameters.rows)
    if kind == "CORR":
        covariance = _from_correlations(covariance, sigmas)
    _require_covariance(sinex, parameters, covariance)
    ratios = sigmas[sigmas > 0] / np.sqrt(covariance.diagonal()[sigmas > 0])
    if len(ratios) and abs(np.median(ratios) - 1) > 0.01:
        notes.append(
            f"STD_DEV is {np.median(ratios):.3g} times the matrix's sigmas, which are used."
        )
    return covariance


def _require_covariance(sinex: Sinex, parameters: Parameters, covariance: Matrix) -> None:
    """A velocity that is printed on several segments makes the matrix singular, and rightly so."""
    with contextlib.suppress(NotPositiveDefinite):
        return linalg.require_positive_definite(covariance, "The covariance")
    rounding = sparse.diags_array(covariance.diagonal() * 1e-10)
    try:
        linalg.require_positive_definite(covariance + rounding, "The covariance")
    except NotPositiveDefinite as error:
        raise _not_positive(sinex, parameters.entries[error.row]) from error
    printed = pd.DataFrame([(e.kind, e.value) for e in parameters.entries])
    distinct = np.flatnonzero(~(printed.duplicated() & printed[0].str.startswith("VEL")))
    try:
        linalg.require_positive_definite(linalg.submatrix(covariance, distinct), "The covariance")
    except NotPositiveDefinite:
        warn(
            f"{sinex.source}: the covariance is singular, not positive definite.",
            sinex.content.notes,
        )


def _invert_information(sinex: Sinex, parameters: Parameters, sigmas: FloatArray) -> Matrix:
    require_order(sinex, ESTIMATE, parameters.order, MAX_DENSE_ORDER)
    normal, _ = _eliminate_others(sinex, ESTIMATE, parameters, np.zeros(parameters.order))
    try:
        covariance = linalg.inverse(normal, "The normal matrix")
    except NotPositiveDefinite as error:
        raise _not_positive(sinex, parameters.entries[error.row]) from error
    # Writers differ on whether INFO includes the variance factor; STD_DEV settles it.
    factor, stated = _variance_factor(sinex), np.median(sigmas**2 / covariance.diagonal())
    return covariance * (1.0 if stated and abs(stated - 1) < abs(stated - factor) else factor)


def _eliminate_others(
    sinex: Sinex, name: str, parameters: Parameters, vector: FloatArray
) -> tuple[Matrix, FloatArray]:
    """Normal equations reduced to the stations. Dropping the other rows would fix them instead."""
    whole, rows = read_matrix(sinex, name, parameters.order), parameters.rows
    others = np.setdiff1d(np.flatnonzero(whole.diagonal()), rows)
    normal = linalg.submatrix(whole, rows)
    if not len(others):
        return normal, vector[rows]
    what = f"{sinex.source}: the normal matrix of the parameters that aren't stations"
    coupling = linalg.dense(whole[rows][:, others])
    gain = coupling @ linalg.spd_inverse(linalg.dense(linalg.submatrix(whole, others)), what)
    return normal - gain @ coupling.T, vector[rows] - gain @ vector[others]


def _apriori_entries(sinex: Sinex, parameters: Parameters) -> tuple[list[Entry | None], int]:
    listed = sinex.entries("SOLUTION/APRIORI")
    by_key = {entry.key: entry for entry in listed}
    order = max([parameters.order] + [entry.number for entry in listed])
    return [by_key.get(entry.key) for entry in parameters.entries], order


def solve_normal_equations(sinex: Sinex, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
    """Values and covariance from NORMAL_EQUATION_MATRIX and _VECTOR, about APRIORI."""
    require_order(sinex, NORMAL_MATRIX, parameters.order, MAX_DENSE_ORDER)
    start = []
    for entry, apriori in zip(
        parameters.entries, _apriori_entries(sinex, parameters)[0], strict=True
    ):
        if apriori is None:
            cause = "normal equations need an APRIORI value for this parameter."
            raise line_error(sinex.source, entry.line, cause)
        start.append(apriori.value)
    vector = np.zeros(parameters.order)
    for entry in sinex.entries(NORMAL_VECTOR):
        vector[entry.number - 1] = entry.value
    normal, vector = _eliminate_others(sinex, NORMAL_MATRIX, parameters, vector)
    factor = _variance_factor(sinex)
    sinex.content.notes.append(f"Solved from normal equations, with variance factor {factor:.4g}.")
    return _solve(
        sinex, parameters, np.array(start), linalg.dense(normal) / factor, vector / factor
    )


def remove_constraints(
    sinex: Sinex, parameters: Parameters, covariance: Matrix
) -> tuple[FloatArray, FloatArray]:
    """The free solution: N = C⁻¹ − C₀⁻¹, and N·(x − x₀) = C⁻¹·(x̂ − x₀)."""
    require_order(sinex, ESTIMATE, len(parameters.entries), MAX_DENSE_ORDER)
    apriori, order = _apriori_entries(sinex, parameters)
    start = np.array([(a or e).value for a, e in zip(apriori, parameters.entries, strict=True)])
    constraints = _constraint_weights(sinex, apriori, order)
    if not constraints.any():
        warn(f"{sinex.source} reports no a priori constraints to remove.", sinex.content.notes)
        return parameters.values, covariance
    total = linalg.spd_inverse(linalg.dense(covariance), f"{sinex.source}: the covariance")
    sinex.content.notes.append("The a priori constraints on the stations were removed.")
    return _solve(
        sinex, parameters, start, total - constraints, total @ (parameters.values - start)
    )


def _constraint_weights(sinex: Sinex, apriori: list[Entry | None], order: int) -> FloatArray:
    present = np.flatnonzero([entry is not None for entry in apriori])
    entries = [entry for entry in apriori if entry]
    sigmas = np.array([entry.sigma for entry in entries])
    weights, matrix = np.zeros((len(apriori),) * 2), np.diag(sigmas**2)
    if APRIORI in sinex.blocks and entries:
        rows = np.array([entry.number - 1 for entry in entries])
        matrix = linalg.dense(linalg.submatrix(read_matrix(sinex, APRIORI, order), rows))
        if _kind(sinex, APRIORI) == "INFO":
            weights[np.ix_(present, present)] = matrix / _variance_factor(sinex)
            return weights
        if _kind(sinex, APRIORI) == "CORR":
            matrix = _from_correlations(matrix, sigmas)
    held = np.flatnonzero(matrix.diagonal())  # a zero variance means no constraint
    weights[np.ix_(present[held], present[held])] = _known_inverse(
        sinex, linalg.submatrix(matrix, held)
    )
    return weights


def _known_inverse(sinex: Sinex, covariance: FloatArray) -> FloatArray:
    """The inverse of an a priori covariance, in the directions that its 14 digits determine.

    Very tight minimum constraints are lost in its rounding. They distort nothing, so they stay.
    """
    sigmas = np.sqrt(abs(covariance.diagonal()))
    strengths, directions = np.linalg.eigh(covariance / np.outer(sigmas, sigmas))
    if (strengths < -_RESOLVED).any():
        cause = "the a priori covariance is not positive definite."
        raise sinex.error_at(sinex.blocks[APRIORI].start - 1, cause)
    if lost := int((strengths < _RESOLVED).sum()):
        message = (
            f"{sinex.source}: {lost} constraints are too tight for the file's digits, and stay."
        )
        warn(message, sinex.content.notes)
    scaled = directions[:, lost:] / sigmas[:, None]
    return scaled / strengths[lost:] @ scaled.T


def _solve(
    sinex: Sinex, parameters: Parameters, start: FloatArray, normal: FloatArray, vector: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Solve free normal equations. Datum directions that they leave open are held loosely."""
    rows = surface_design(start.reshape(-1, parameters.width)[:, :3])
    datum = orth((rows if parameters.width == 3 else with_rates(rows)).reshape(len(start), -1))
    typical = abs(normal.diagonal()).mean()
    strengths, directions = np.linalg.eigh(datum.T @ normal @ datum)
    free = datum @ directions[:, abs(strengths) < _FREE * typical]
    if free.size:
        sinex.content.notes.append(
            f"The datum is undefined in {free.shape[1]} directions; loose minimum constraints "
            "hold them at the a priori values."
        )
    try:
        covariance = linalg.spd_inverse(normal + _LOOSE * typical * free @ free.T, "It")
    except NotPositiveDefinite as error:
        entry = parameters.entries[error.row]
        cause = (
            f"the free normal matrix is not positive definite, at {entry.kind} of {entry.code}: "
            "a parameter is undetermined, or the constraints aren't those that were applied."
        )
        raise line_error(sinex.source, entry.line, cause) from error
    return start + covariance @ vector, covariance
