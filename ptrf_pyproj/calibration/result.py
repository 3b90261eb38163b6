"""The `SiteCalibration` value."""

import functools
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS

from ptrf_pyproj import registry
from ptrf_pyproj.calibration import model as plane_model
from ptrf_pyproj.calibration.site_crs import site_crs
from ptrf_pyproj.display import Displayed, Summary, parameter_table, worst_first
from ptrf_pyproj.errors import PtrfError, listing, require_choice, warn
from ptrf_pyproj.figures import maps
from ptrf_pyproj.files import PathLike
from ptrf_pyproj.geodesy import frames, linalg
from ptrf_pyproj.geodesy.arrays import FloatArray, IntArray, as_floats, finite_floats
from ptrf_pyproj.geodesy.conversions import join_steps
from ptrf_pyproj.geodesy.planes import SITE_UNITS, Plane, affine_step, is_site
from ptrf_pyproj.helmert import storage
from ptrf_pyproj.helmert.published import SameFrame
from ptrf_pyproj.io.tables.plane import points_at
from ptrf_pyproj.layers import apply as layers
from ptrf_pyproj.layers.geometry import map_vertices
from ptrf_pyproj.layers.heights import with_kept_heights
from ptrf_pyproj.layers.station_columns import spelt
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.residuals import (
    GlobalTest,
    in_millimetres,
    leave_one_out_rms,
    scatter_table,
    wrms,
)

Layer = TypeVar("Layer", GeoDataFrame, GeoSeries)

_REACH = 2.0  # times the control points' own, beyond which a calibration is a guess
_ALONG_AXES = (["se", "sn"], ["sx", "sy"], ["ve", "vn"], ["vx", "vy"])


@dataclass(frozen=True, eq=False, repr=False)
class SiteCalibration(Displayed):
    """A plane transformation, site → grid, with the evidence for it.

    `residuals` has the control points that were used, at their places in the grid, with grid minus
    transformed site in `east`, `north`, `up` (m) and the other columns of a `HelmertFit`.
    `coefficients` and their `covariance` are in metres: see `calibration.model`. They and the
    evidence are those of site → grid even if the calibration is `inverted`.
    """

    coefficients: FloatArray
    covariance: FloatArray
    model: str
    heights: str
    site: Plane
    grid: Plane
    residuals: GeoDataFrame
    rejected: GeoDataFrame
    test: GlobalTest
    height_test: GlobalTest | None
    notes: tuple[str, ...] = ()
    inverted: bool = False

    @property
    def source(self) -> Plane:
        return self.grid if self.inverted else self.site

    @property
    def target(self) -> Plane:
        return self.site if self.inverted else self.grid

    @property
    def source_crs(self) -> CRS | None:
        return self.source.crs

    @property
    def sigma0(self) -> float:
        """Of the horizontal fit; in metres if the points have no sigmas."""
        return self.test.sigma0

    @property
    def wrms(self) -> pd.Series:
        """The weighted RMS of the residuals in east, north and up, in metres."""
        return wrms(self.residuals)

    @property
    def leave_one_out(self) -> pd.Series:
        """The RMS error, in metres, with which the other points predict each one."""
        return leave_one_out_rms(self.residuals)

    @property
    def mirrored(self) -> bool:
        return plane_model.mirror_of(self.coefficients) is not None

    @property
    def _own_coefficients(self) -> FloatArray:
        return plane_model.inverted(self.coefficients) if self.inverted else self.coefficients

    def parameters(self) -> pd.Series:
        """The model's parameters, between coordinates in metres.

        tx and ty are where the origin lands; `rotation` and `skew` are anticlockwise degrees; tz is
        added to a height at the origin, and `slope_x` and `slope_y` are in ppm.
        """
        own = self._own_coefficients
        every = pd.Series(plane_model.parameters(own, plane_model.mirror_of(own)), dtype=float)
        return every[[*plane_model.MODELS[self.model], *plane_model.HEIGHTS[self.heights]]]

    def sigmas(self) -> pd.Series:
        """Their standard errors, scaled by σ₀; NaN with neither sigmas nor redundancy."""
        names = self.parameters().index
        vertical = names.isin(plane_model.HEIGHTS["plane"])
        unknown = np.isnan(self.covariance.diagonal()[np.where(vertical, 8, 2)])
        sigmas = np.sqrt(self._parameter_covariance.diagonal().clip(0))
        return pd.Series(np.where(unknown, np.nan, sigmas), names)

    @property
    def _parameter_covariance(self) -> FloatArray:
        rows = plane_model.jacobian(self.coefficients, list(self.parameters().index), self.inverted)
        return rows @ np.nan_to_num(self.covariance) @ rows.T

    def inverse(self) -> "SiteCalibration":
        """The same calibration, the other way."""
        return replace(self, inverted=not self.inverted)

    @property
    def _native(self) -> FloatArray:
        """The 4×4 matrix on x, y, z, 1, each in its own plane's order and units."""
        start, end = np.eye(4), np.eye(4)
        start[:3, :3], end[:3, :3] = self.source.to_metres, self.target.to_metres
        return np.linalg.inv(end) @ plane_model.homogeneous(self._own_coefficients) @ start

    @property
    def _control(self) -> FloatArray:
        """x and y of the control points in the source."""
        if self.inverted:
            return shapely.get_coordinates(self.residuals.geometry)
        return self.residuals[["site_x", "site_y"]].to_numpy(float)

    def to_pipeline(self, *, always_xy: bool = True) -> str:
        """A PROJ string for x, y, z in their own units, which runs both ways.

        ``always_xy=False`` follows each CRS's own axis order, as ``ogr2ogr -ct`` needs.
        """
        step = affine_step(self._native[:3, :3], self._native[:3, 3])
        before, after = (
            ["+proj=axisswap +order=2,1"]
            * bool(crs and not always_xy and frames.is_north_first(crs))
            for crs in (self.source.crs, self.target.crs)
        )
        return join_steps([*before, step, *after]) if before or after else step

    @functools.cached_property
    def crs(self) -> CRS:
        """A CRS for site coordinates, with which plain `to_crs` or a GIS puts them in place."""
        if self.inverted:
            return self.inverse().crs
        if self.grid.crs is None:
            raise PtrfError("The grid has no CRS, so the site has none. Fit with target_crs=.")
        centre, name = np.append(self._control.mean(axis=0), 0), f"Site grid on {self.grid.name}"
        return site_crs(self._native, self.site.unit, self.grid.crs, centre, name)

    def apply(
        self, gdf: Layer, *, target_crs: registry.CrsLike | None = None, check_frames: bool = True
    ) -> Layer:
        """A transformed copy of a GeoDataFrame, a GeoSeries or a dask GeoDataFrame.

        Site data have no CRS, an engineering one or the site's `crs`; any other is an error unless
        `check_frames` is off. Grid data, and `target_crs`, may be any CRS in the grid's frame.
        """
        if hasattr(gdf, "map_partitions"):
            run = functools.partial(self.apply, target_crs=target_crs, check_frames=check_frames)
            return layers.by_partition(gdf, run)
        layer = self._in_source(layers.layer_of(gdf), check_frames)
        label = self.target.crs or (self.crs if self.inverted and self.grid.crs else None)
        result = layers.with_geometry(layer, map_vertices(layer.geometry, self._move, label))
        _warn_of_unmoved(layer)
        if target_crs is None:
            return result
        if self.target.crs is None:
            raise PtrfError("target_crs= has no use where the result is in a grid without a CRS.")
        return in_same_frame(result, registry.as_crs(target_crs))

    def _in_source(self, layer: Layer, check: bool) -> Layer:
        crs, own = layer.crs, self.source.crs
        if crs is None or crs == own or not check:
            return layer
        if own and not is_site(crs):
            return in_same_frame(
                layer.set_crs(with_kept_heights(own, crs), allow_override=True), own
            )
        if not is_site(crs) or (self.inverted and own):
            raise PtrfError(
                f"The data are in {crs.name}, but the calibration starts in the "
                f"{self.source.name}. Did you mean its inverse? If that CRS is wrong, give "
                "check_frames=False."
            )
        if abs(crs.axis_info[0].unit_conversion_factor / self.source.unit - 1) > 1e-5:
            raise PtrfError(
                f"The unit of {crs.name}, {crs.axis_info[0].unit_name}, is not that of the "
                "calibration's site. If that CRS is wrong, give check_frames=False."
            )
        return layer

    def _move(self, coordinates: FloatArray, _rows: IntArray) -> FloatArray:
        if not np.isfinite(coordinates[:, :2]).all():
            raise PtrfError("Some coordinates are missing or infinite.")
        centre = self._control.mean(axis=0)
        reach = _REACH * np.hypot(*(self._control - centre).T).max()
        if (np.hypot(*(coordinates[:, :2] - centre).T) > reach).any():
            warn(
                f"Some of the data are over {reach * self.source.unit:.0f} m from the middle of "
                "the control points. The calibration may be far off there."
            )
        if self.heights == "none" and np.isfinite(coordinates[:, 2]).any():
            same = self.source.height_unit == self.target.height_unit
            kept = "stay as they are" if same else "only change their unit"
            warn(f"The calibration was fitted without heights, so these {kept}.")
        return np.nan_to_num(coordinates) @ self._native[:3, :3].T + self._native[:3, 3]

    def plot(self, ax: Any = None) -> Any:
        """A plan of the horizontal residuals, with the rejected points marked."""
        title = f"Residuals in {self.grid.name}"
        return maps.plot_residuals(self.residuals, self.rejected, title, ax, plane=True)

    def plot_vertical(self, ax: Any = None) -> Any:
        """A plan of the residuals in height."""
        return maps.plot_vertical(self.residuals, "Residuals in height", ax, plane=True)

    def save(self, path: PathLike) -> None:
        """Write JSON, with the covariance, the control points and a format version."""
        content = {
            "coefficients": self.coefficients.tolist(),
            "covariance": _listed(self.covariance),
            **{name: getattr(self, name) for name in ("model", "heights", "notes", "inverted")},
            **{name: _plane_dict(getattr(self, name)) for name in ("site", "grid")},
            **{name: _points_dict(getattr(self, name)) for name in ("residuals", "rejected")},
            "test": asdict(self.test),
            "height_test": self.height_test and asdict(self.height_test),
        }
        storage.save_document(path, "calibration", content)

    @classmethod
    def load(cls, path: PathLike) -> "SiteCalibration":
        """Read what `save` wrote."""
        with storage.open_document(path, "calibration") as saved:
            site, grid = (
                Plane(**saved[name] | {"crs": saved[name]["crs"] and CRS(saved[name]["crs"])})
                for name in ("site", "grid")
            )
            require_choice("model", saved["model"], plane_model.MODELS)
            require_choice("model of heights", saved["heights"], plane_model.HEIGHTS)
            return cls(
                finite_floats(saved["coefficients"], (3, 3), "The coefficients"),
                as_floats(saved["covariance"], "The covariance").reshape(9, 9),
                saved["model"],
                saved["heights"],
                site,
                grid,
                _points_from(saved["residuals"], grid.crs),
                _points_from(saved["rejected"], grid.crs),
                GlobalTest(**saved["test"]),
                saved["height_test"] and GlobalTest(**saved["height_test"]),
                tuple(saved["notes"]),
                saved["inverted"],
            )

    def summary(self) -> Summary:
        values, sigmas = self.parameters(), self.sigmas()
        units = [plane_model.UNITS.get(name, "") for name in values.index]
        unit = min(SITE_UNITS, key=lambda name: abs(SITE_UNITS[name] - self.site.unit))
        form = [f"{self.model} model", f"heights: {self.heights}", f"site in {unit}"]
        form += ["mirrored"] * self.mirrored + ["rotation anticlockwise"]
        verdict = [f"Fitted on {len(self.residuals)} points; {len(self.rejected)} rejected."]
        verdict += [f"Horizontal: {self.test.verdict}"]
        verdict += [f"Heights: {self.height_test.verdict}"] if self.height_test else []
        finest = linalg.conditional_sigmas(self._parameter_covariance)
        usual = [{"m": 4, "ppm": 2, "°": 7, "": 9}[each] for each in units]
        tables = {
            "Parameters": parameter_table(values, sigmas.to_frame("sigma"), units, finest, usual),
            "Scatter [mm]": scatter_table(self.residuals),
            "Residuals": worst_first(in_millimetres(self.residuals), "residuals"),
            "Rejected": worst_first(in_millimetres(self.rejected)),
        }
        figures = {
            "parameters": values.to_dict(),
            "sigmas": sigmas.to_dict(),
            "sigma0": self.sigma0,
            "mirrored": self.mirrored,
            "points": len(self.residuals),
            "rejected": list(self.rejected["id"]),
            "pipeline": self.to_pipeline(),
        }
        title = f"Site calibration, {self.source.name} → {self.target.name}"
        return Summary(title, (*verdict, ", ".join(form)), tables, self.notes, figures)


def in_same_frame(layer: Layer, crs: CRS) -> Layer:
    """The layer in another CRS, which may not be a change of frame."""
    if not registry.aligned(table.crs_of(layer), crs):
        first, second = (registry.frame_name(each) for each in (layer.crs, crs))
        raise PtrfError(
            f"A calibration changes no frame, but {first} and {second} are two. Transform "
            "between them in a step of its own."
        )
    return SameFrame().apply(layer, target_crs=crs)


def _warn_of_unmoved(layer: GeoDataFrame | GeoSeries) -> None:
    """Name the columns that would have to turn with the points."""
    if isinstance(layer, GeoSeries):
        return
    names = [name for name in layer if layer[name].dtype.name == "geometry"]
    names.remove(layer.geometry.name)
    for pair in filter(None, (spelt(layer, each) for each in _ALONG_AXES)):
        alike = pair[0][0] in "sS" and layer[pair[0]].equals(layer[pair[1]])
        names += [] if alike else pair
    if names:
        warn(f"The columns {listing(names)} are not turned, and stay along the old axes.")


def _listed(values: FloatArray) -> list[Any]:
    """JSON has no NaN."""
    return list(np.where(pd.isna(values), np.array(None), values).tolist())


def _plane_dict(plane: Plane) -> dict[str, Any]:
    return vars(plane) | {"crs": plane.crs and plane.crs.to_wkt()}


def _points_dict(points: GeoDataFrame) -> dict[str, Any]:
    columns = {
        str(name): _listed(column.to_numpy()) for name, column in table.attributes(points).items()
    }
    return {
        **columns,
        "geometry": _listed(shapely.get_coordinates(points.geometry, include_z=True)),
    }


def _points_from(saved: dict[str, Any], crs: CRS | None) -> GeoDataFrame:
    shapes = points_at(as_floats(saved["geometry"], "The points").reshape(-1, 3))
    texts = (*table.LABELS, "reason")
    columns = {
        name: pd.Series(values, dtype=object if name in texts else float)
        for name, values in saved.items()
        if name != "geometry"
    }
    return GeoDataFrame(columns, geometry=shapes, crs=crs)
