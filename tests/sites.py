"""Simulated control points of a site grid."""

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer


def turned(site, degrees=-18.0, scale=0.9996, shift=(512000, 5399000, 212.5)):
    flat = scale * np.exp(np.radians(degrees) * 1j) * (site[:, 0] + 1j * site[:, 1])
    return np.column_stack([flat.real, flat.imag, site[:, 2]]) + shift


def control(random, count=8, noise=0.0, **options):
    site = random.uniform([1000, 2000, 90], [1500, 2300, 110], (count, 3))
    return site, turned(site, **options) + random.normal(0, noise, site.shape)


def rows(values, **columns):
    table = pd.DataFrame(values, columns=["easting", "northing", "height"][: values.shape[1]])
    return table.assign(id=[f"P{n}" for n in range(len(values))], **columns)


def layer(values, crs=None, **columns):
    ids = [f"P{n}" for n in range(len(values))]
    return geopandas.GeoDataFrame({"id": ids, **columns}, geometry=shapely.points(values), crs=crs)


def middle_of(code):
    """x and y in the middle of a projected CRS's area."""
    west, south, east, north = CRS(code).area_of_use.bounds
    into = Transformer.from_crs(4326, code, always_xy=True)
    return into.transform((west + east) / 2, (south + north) / 2)
