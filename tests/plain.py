"""Slow, literal computations that share no code with the package, and simulated inputs."""

import numpy as np
import pandas as pd
from pyproj import Transformer

import ptrf_pyproj as ptrf

RADIUS = 6378137.0
MAS = np.pi / 648e6
IERS = np.array([1e-3] * 3 + [1e-9] + [MAS] * 3)
CART = Transformer.from_pipeline("+proj=cart +ellps=GRS80")


def to_xyz(lon, lat, height):
    return np.column_stack(
        CART.transform(*(a.tolist() for a in np.broadcast_arrays(lon, lat, height)))
    )


def globe(count, random):
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return to_xyz(random.uniform(-180, 180, count), lat, random.uniform(0, 2000, count))


def patch(count, random, size=0.5, lon=9.0, lat=48.5):
    offsets = random.uniform(-size, size, (2, count))
    return to_xyz(lon + offsets[0], lat + offsets[1], random.uniform(200, 900, count))


def names(count):
    return [f"P{number:03d}" for number in range(count)]


def stations(xyz, sigma=0.002, ids=None, velocities=None, **options):
    made = ptrf.stations_from_xyz(
        names(len(xyz)) if ids is None else ids, xyz, sigma=sigma, **options
    )
    if velocities is not None:
        made[["vx", "vy", "vz"]] = velocities
        made[["svx", "svy", "svz"]] = 2e-4
    return made


def helmert(xyz, values, exact=False, convention="position_vector"):
    """PROJ's documented model, for values in mm, ppb and mas."""
    tx, ty, tz, d, a, b, c = np.asarray(values) * IERS
    rotation = np.array([[1, -c, b], [c, 1, -a], [-b, a, 1]])
    if exact:
        x = [[1, 0, 0], [0, np.cos(a), -np.sin(a)], [0, np.sin(a), np.cos(a)]]
        y = [[np.cos(b), 0, np.sin(b)], [0, 1, 0], [-np.sin(b), 0, np.cos(b)]]
        z = [[np.cos(c), -np.sin(c), 0], [np.sin(c), np.cos(c), 0], [0, 0, 1]]
        rotation = np.array(x) @ y @ z
    if convention == "coordinate_frame":
        rotation = rotation.T
    return (1 + d) * xyz @ rotation.T + [tx, ty, tz]


def design(xyz):
    """(3n, 7), with scale and rotations in metres at the surface."""
    x, y, z = xyz.T / RADIUS
    o, i = np.zeros(len(x)), np.ones(len(x))
    rows = [[i, o, o, x, o, z, -y], [o, i, o, y, -z, o, x], [o, o, i, z, y, -x, o]]
    return np.transpose(rows, (2, 0, 1)).reshape(-1, 7)


SURFACE_TO_IERS = np.array([1] * 3 + [1 / RADIUS] * 4) / IERS


def enu(xyz):
    lon, lat, _ = np.radians(CART.transform(*xyz.T.tolist(), direction="INVERSE"))
    sl, cl, sp, cp = np.sin(lon), np.cos(lon), np.sin(lat), np.cos(lat)
    return np.transpose(
        [[-sl, cl, 0 * sl], [-sp * cl, -sp * sl, cp], [cp * cl, cp * sl, sp]], (2, 0, 1)
    )


def covariance(order, random, sigma=0.002):
    """A full, well conditioned covariance."""
    shared = random.normal(size=(order, 12))
    return sigma**2 * (np.diag(random.uniform(0.3, 1.5, order)) + shared @ shared.T / 24)


def noise(matrix, random):
    return (np.linalg.cholesky(matrix) @ random.normal(size=len(matrix))).reshape(-1, 3)


def point_rows(table):
    """Each station's three design rows, divided by the paper's m."""
    m = np.linalg.norm(table[["sx", "sy", "sz"]].to_numpy(), axis=1)
    return design(table.ptrf.xyz).reshape(-1, 3, 7) / m[:, None, None]


def trace(rows):
    stacked = rows.reshape(-1, rows.shape[-1])
    return np.trace(np.linalg.inv(stacked.T @ stacked))


def literal_elimination(rows, count, value=trace):
    """The paper's search: build and invert the normal matrix of every network one smaller."""
    left, dropped = list(range(len(rows))), []
    while len(left) > count:
        current = rows[left]
        values = [value(np.delete(current, i, axis=0)) for i in range(len(left))]
        dropped.append(left.pop(int(np.argmin(values))))
    return dropped


def tie_table(rows, sigma=0.001):
    ties = pd.DataFrame(
        [[a, b, *vector] for a, b, vector in rows], columns=["from", "to", "dx", "dy", "dz"]
    )
    return ties.assign(sx=sigma, sy=sigma, sz=sigma)
