"""One self-contained HTML page for a result."""

import base64
import hashlib
import io
import platform
from collections.abc import Callable, Iterable
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import pyproj
from matplotlib.figure import Figure

from ptrf_pyproj.combination.result import Combination
from ptrf_pyproj.display import table_html
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.estimation.result import HelmertFit
from ptrf_pyproj.figures.charts import parameters_size
from ptrf_pyproj.figures.series import sketch
from ptrf_pyproj.files import PathLike, write_text
from ptrf_pyproj.helmert.transformation import Helmert
from ptrf_pyproj.motion.fields import StationField
from ptrf_pyproj.motion.plates import PlateModel
from ptrf_pyproj.realization.result import Realization
from ptrf_pyproj.selection.result import Selection
from ptrf_pyproj.series.result import Stack
from ptrf_pyproj.stations.residuals import in_millimetres
from ptrf_pyproj.stations.table import station_list

Result = HelmertFit | Selection | Combination | Realization | StationField | PlateModel | Stack
Plot = tuple[Callable[..., Any], tuple[float, float]]  # a plot method, and its size in inches

_MAP, _CHART = (9.0, 5.1), (7.0, 4.0)
_MOST_ROWS = 3000
_PACKAGES = ("ptrf-pyproj", "pyproj", "geopandas", "pandas", "numpy", "scipy")


def plots(result: Result) -> dict[str, Plot]:
    """A result's figures by caption. The first is its map."""
    if isinstance(result, HelmertFit):
        return {"Horizontal residuals, target minus transformed source": (result.plot, _MAP)}
    if isinstance(result, Stack):
        series = {"Parameters over time": (result.plot_parameters, (9.0, 9.0))}
        stability = {"The error expected of each station, a year on": (result.plot, _MAP)}
        return stability | series if result.aligned else stability
    if isinstance(result, StationField):
        return {
            "Horizontal velocities": (result.plot, _MAP),
            "Each station minus its prediction from the others": (result.plot_residuals, _MAP),
        }
    if isinstance(result, PlateModel):
        return {"Horizontal velocities against the plate": (result.plot, _MAP)}
    if isinstance(result, Selection):
        return {
            "Chosen and eliminated stations": (result.plot, _MAP),
            "Parameter errors against the number of stations": (result.plot_curve, _CHART),
        }
    size = parameters_size(len(transformations(result)))
    bars = {"Parameters, with one standard error": (result.plot_parameters, size)}
    if isinstance(result, Combination):
        return {"Horizontal residuals, observed minus adjusted": (result.plot, _MAP), **bars}
    return {
        "Chosen and eliminated collocation points": (result.plot, _MAP),
        "Parameter errors against the number of sites": (result.selection.plot_curve, _CHART),
        **bars,
        "Horizontal residuals in the full frame": (result.full.plot, _MAP),
    }


def png(plot: Plot) -> bytes:
    """A figure drawn without pyplot, so that the user's own figures and backend are left alone."""
    figure, picture = Figure(figsize=plot[1], layout="constrained"), io.BytesIO()
    plot[0](ax=figure.subplots())
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def transformations(result: Result) -> dict[str, Helmert]:
    """A result's transformations by name."""
    if isinstance(result, Selection | StationField | Stack):
        return {}
    if isinstance(result, PlateModel):
        return {"to the plate-fixed frame": result.to_helmert()}
    if isinstance(result, HelmertFit):
        return {"source to target": result.helmert}
    return dict((result.primary if isinstance(result, Realization) else result).transformations)


def _station_tables(result: Result) -> dict[str, pd.DataFrame]:
    if isinstance(result, HelmertFit):
        return {"Stations and residuals": in_millimetres(result.residuals)}
    if isinstance(result, Combination):
        datum = in_millimetres(result.datum_residuals)
        return {"Stations": station_list(result.stations), "Residuals against the reference": datum}
    if isinstance(result, Stack):
        return {"All jumps": result.jump_list(), "Stability": result.stability_list()}
    if isinstance(result, StationField | PlateModel):
        return {"Stations and residuals": result.residual_table()}
    if isinstance(result, Selection):
        return {}  # its summary lists them
    third = result.table3.filter(["id", "name", "x", "y", "z", "sx", "sy", "sz", "reason"])
    third = third.rename(
        columns={name: f"{name} [m]" for name in ("x", "y", "z", "sx", "sy", "sz")}
    )
    dropped = result.decisions[~result.decisions["kept"]].filter(["id", "name", "site", "reason"])
    return {"Table 3. Stations of the primary frame": third, "Points that were dropped": dropped}


def _sketches(result: Stack) -> dict[str, str]:
    """Each station's series, the least stable first."""
    rows, jumps = result.residuals.groupby("id"), result.jumps
    names = result.stability_list()["id"]
    return {name: sketch(rows.get_group(name), jumps[jumps["id"] == name]) for name in names}


def _fingerprint(path: Path) -> dict[str, str]:
    with path.open("rb") as stream:
        return {"file": path.name, "SHA-256": hashlib.file_digest(stream, "sha256").hexdigest()}


def draw(result: Result) -> dict[str, bytes]:
    """A result's `plots` as PNG."""
    if not isinstance(result, Result):
        raise PtrfError(f"There is no report for a {type(result).__name__}.")
    return {caption: png(plot) for caption, plot in plots(result).items()}


def report_html(
    result: Result, pictures: dict[str, bytes], inputs: Iterable[PathLike], command: str | None
) -> str:
    summary = result.summary()
    tables = {**summary.shown_tables(), **_station_tables(result)}
    rejected = tables.pop("Rejected", None)
    versions = {"Python": platform.python_version(), "PROJ": pyproj.proj_version_str}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        summary=summary,
        figures={caption: base64.b64encode(data).decode() for caption, data in pictures.items()},
        tables={
            caption: table_html(rows, _MOST_ROWS) for caption, rows in tables.items() if len(rows)
        },
        rejected=None if rejected is None else table_html(rejected, _MOST_ROWS),
        pipelines={
            name: helmert.to_pipeline() for name, helmert in transformations(result).items()
        },
        sketches=_sketches(result) if isinstance(result, Stack) else {},
        from_frame=isinstance(result, Combination | Realization),
        inputs=[_fingerprint(Path(path)) for path in inputs if Path(path).is_file()],
        command=command,
        versions=versions,
    )


def write_report(
    result: Result, path: PathLike, *, inputs: Iterable[PathLike] = (), command: str | None = None
) -> None:
    """Write a result's report. It records `command`, and a checksum of each of the `inputs`."""
    inputs = list(inputs)
    write_text(path, report_html(result, draw(result), inputs, command), inputs)
