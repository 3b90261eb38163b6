"""The files of a result."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from ptrf_pyproj.combination.result import Combination
from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.estimation.result import HelmertFit
from ptrf_pyproj.files import PathLike, file_names, staged_folder
from ptrf_pyproj.helmert.family import RESULT_FILE, Transformations
from ptrf_pyproj.io.tables.writer import write_table
from ptrf_pyproj.io.writing import write_scratch, write_stations
from ptrf_pyproj.motion.fields import StationField
from ptrf_pyproj.motion.plates import PlateModel
from ptrf_pyproj.realization.result import Realization
from ptrf_pyproj.report.page import Result, draw, report_html, transformations
from ptrf_pyproj.selection.result import Selection
from ptrf_pyproj.series.result import Stack
from ptrf_pyproj.stations.solution import Solution
from ptrf_pyproj.stations.table import attributes

GridOptions = Mapping[str, Any]


def write_results(
    result: Result,
    folder: PathLike,
    *,
    inputs: Iterable[PathLike] = (),
    command: str | None = None,
    sinex: bool = False,
    all_stations: bool = False,
    grid: GridOptions | None = None,
    network: Selection | None = None,
) -> None:
    """Write a result's tables, layers, pipelines, map and report: all of them, or none.

    `sinex` adds a frame's full covariance, and `all_stations` every point of a realization.
    `grid` has the `bounds`, `spacing`, `epoch` and `to_epoch` of a field's grid and pipeline.
    `network` adds the stations chosen from a stack.
    None of `inputs` is ever overwritten.
    """
    inputs, folder = list(inputs), Path(folder)
    pictures = draw(result)
    page = report_html(result, pictures, inputs, command)
    frame = result.primary if isinstance(result, Realization) else result
    if (sinex and not isinstance(frame, Combination)) or (all_stations and frame is result):
        raise PtrfError(
            "sinex is for a combination or a realization; all_stations for a realization."
        )
    if network and not isinstance(result, Stack):
        raise PtrfError("network is for a stack.")
    if grid and not isinstance(result, StationField):
        raise PtrfError("grid is for a velocity field.")
    outdated = _saved_pipelines(folder) if isinstance(frame, Combination) else set()
    with staged_folder(folder, inputs) as scratch:

        def write_layer(stations: GeoDataFrame, name: str) -> None:
            write_scratch(Solution(stations), scratch / name, folder / name)

        (scratch / "report.html").write_text(page, encoding="utf-8")
        (scratch / "map.png").write_bytes(next(iter(pictures.values())))
        for name, rows in _tables(result).items():
            write_table(
                attributes(rows) if isinstance(rows, GeoDataFrame) else rows, scratch / name
            )
        if isinstance(result, HelmertFit | PlateModel):
            write_layer(result.residuals, "residuals.gpkg")
            helmert = next(iter(transformations(result).values()))
            helmert.save(scratch / "helmert.json")
            (scratch / "pipeline.txt").write_text(helmert.to_pipeline() + "\n")
        elif isinstance(result, StationField):
            write_layer(result.residuals, "residuals.gpkg")
            _write_grid(result, scratch, folder, grid or {})
        else:
            write_layer(result.stations, "stations.gpkg")
        if isinstance(result, Stack):
            write_layer(result.stability, "stability.gpkg")
            write_stations(result.stations, scratch / "stations.snx")
            result.write_discontinuities(scratch / "discontinuities.snx")
        if network:
            write_layer(network.stations, "network.gpkg")
        if isinstance(frame, Combination):
            outdated -= _write_frame(frame, scratch, sinex)
        if all_stations and isinstance(result, Realization):
            write_layer(result.all_stations(), "all_stations.gpkg")
    # A pipeline of an earlier run would look like one of this frame's.
    for name in outdated:
        (folder / name).unlink(missing_ok=True)


def _write_grid(field: StationField, scratch: Path, folder: Path, options: GridOptions) -> None:
    written = field.to_grid(scratch / "velocity.tif", options.get("bounds"), options.get("spacing"))
    final = replace(written, path=(folder / "velocity.tif").absolute())
    to_epoch = options.get("to_epoch") or field.epoch or 2020.0
    pipeline = final.to_pipeline(to_epoch, epoch=options.get("epoch"))
    (scratch / "pipeline.txt").write_text(pipeline + "\n", encoding="utf-8")


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    if isinstance(result, Selection):
        return {"history.csv": result.history, "curve.csv": result.curve}
    if isinstance(result, Stack):
        names = ("parameters", "jumps", "stability", "residuals")
        return {f"{name}.csv": getattr(result, name) for name in names}
    if isinstance(result, StationField):
        return {"residuals.csv": result.residuals}
    if isinstance(result, HelmertFit | PlateModel):
        return {"residuals.csv": result.residuals, "rejected.csv": result.rejected}
    if isinstance(result, Combination):
        values, sigmas = (result.transformations.to_table(sigmas=s) for s in (False, True))
        both = values.join(sigmas.drop(columns="solution").add_prefix("sigma "))
        return {
            "parameters.csv": both,
            "datum_residuals.csv": result.datum_residuals,
            "residuals.csv": result.residuals,
            "rejected.csv": result.rejected,
        }
    return {
        "table1_parameters.csv": result.table1,
        "table2_differences.csv": result.table2,
        "table3_stations.csv": result.table3,
        "decisions.csv": result.decisions,
        "rejected.csv": result.full.rejected,
    }


def _pipeline_files(names: Iterable[str]) -> dict[str, str]:
    return {name: f"pipelines/{stem}.txt" for name, stem in file_names(names).items()}


def _saved_pipelines(folder: Path) -> set[str]:
    with contextlib.suppress(PtrfError):
        return set(_pipeline_files(Transformations.load(folder / RESULT_FILE)).values())
    return set()


def _write_frame(frame: Combination, folder: Path, sinex: bool) -> set[str]:
    frame.transformations.save(folder / RESULT_FILE)
    (folder / "pipelines").mkdir()
    files = _pipeline_files(frame.transformations)
    for name, file in files.items():
        (folder / file).write_text(frame.transformations[name].to_pipeline() + "\n")
    if sinex:
        write_stations(frame.solution, folder / "solution.snx")
    return set(files.values())
