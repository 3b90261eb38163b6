"""Writing tables that are safe to open in a spreadsheet."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from ptrf_pyproj.io.fields import NUMBER
from ptrf_pyproj.io.records import XYZ
from ptrf_pyproj.io.tables.sexagesimal import DMS
from ptrf_pyproj.io.tables.values import FORMULA_START
from ptrf_pyproj.registry import frame_label
from ptrf_pyproj.stations import table
from ptrf_pyproj.stations.columns import COPY, POSITIONS, recognise


def xyz_table(stations: GeoDataFrame) -> pd.DataFrame:
    """The columns, with geocentric x, y, z in metres and the frame in place of the geometry."""
    columns = table.attributes(stations).reset_index(drop=True)
    roles = recognise([str(name) for name in columns], {})
    # A user's own "x" or "lat" would be read back as the position.
    clashes = [
        columns.columns[c.position] for r in (*POSITIONS, *COPY, "frame") for c in roles.get(r, [])
    ]
    columns = columns.rename(columns={name: f"original {name}" for name in clashes})
    columns["id"] = table.ids_of(stations)
    labels = [name for name in table.LABELS if name in columns]
    xyz = pd.DataFrame(table.xyz_of(stations), columns=XYZ).round(8)
    joined = pd.concat([columns[labels], xyz, columns.drop(columns=labels)], axis=1)
    return joined.assign(frame=frame_label(stations.crs))


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    formula = isinstance(cell, str) and cell.lstrip("'").startswith(FORMULA_START)
    # A signed number or angle is harmless, and must stay one.
    return f"'{cell}" if formula and not (NUMBER.fullmatch(cell) or DMS.fullmatch(cell)) else cell


def _for_a_sheet(cell: Any) -> Any:
    """A workbook can't hold control characters."""
    text = _as_text(cell)
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text) if isinstance(text, str) else text


def write_table(columns: pd.DataFrame, path: Path) -> None:
    """CSV, TSV or xlsx, by the extension."""
    write_tables([columns], path)


def write_tables(batches: Iterable[pd.DataFrame], path: Path) -> None:
    """One table from batches of rows. A workbook is written whole."""
    if path.suffix.lower() == ".xlsx":
        pd.concat(_safe(batch, _for_a_sheet) for batch in batches).to_excel(path, index=False)
        return
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    for number, batch in enumerate(batches):
        _safe(batch).to_csv(path, index=False, sep=separator, mode="a", header=not number)


def _safe(columns: pd.DataFrame, text: Callable[[Any], Any] = _as_text) -> pd.DataFrame:
    safe = columns.rename(columns=text)
    for number in (n for n, dtype in enumerate(safe.dtypes) if dtype.kind in "OU"):
        cells = [text(cell) for cell in safe.iloc[:, number].tolist()]
        safe.isetitem(number, pd.array(cells, dtype=object))
    return safe
