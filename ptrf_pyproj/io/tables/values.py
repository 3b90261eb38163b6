"""The cells of a table as text, numbers and epochs."""

import contextlib
import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ptrf_pyproj.errors import PtrfError, line_error, listing
from ptrf_pyproj.geodesy.arrays import FloatArray
from ptrf_pyproj.geodesy.dates import NO_DATE, as_epoch
from ptrf_pyproj.io import fields
from ptrf_pyproj.io.tables import sexagesimal
from ptrf_pyproj.stations.columns import ANGLES, LENGTHS, Column

_MISSING = {"", "-", "--", "na", "n/a", "nan", "null", "none", "#n/a", NO_DATE}
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \u00a0\u202f]*([eEdD][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d*)?"),
}
_GROUPED_YEAR = re.compile(r"([12])[.,'’ \u00a0\u202f](\d{3})(?:[.,](\d*))?")
_TEXTUAL = ("id", "name", "site", "code", "domes", "from", "to", "frame", "crs")
FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def looks_numeric(cell: Any) -> bool:
    """Whether a cell could be a number, in any of the usual spellings."""
    return (
        bool(_NUMERIC.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, numbers.Real)
    )


def rough_number(cell: Any) -> float:
    """A cell's value by whichever decimal mark reads it; NaN if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real) else math.nan
    text = _plain(cell, ".") or _plain(cell, ",")
    return float(text.lower().replace("d", "e")) if text else math.nan


def _is_missing(cell: Any) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def _plain(text: str, mark: str) -> str | None:
    """A number written with this decimal mark, as Python writes it; None if it isn't one."""
    text = text.replace("−", "-")
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    elif {".": ",", ",": "."}[mark] in text:
        return None
    text = text.replace(",", ".")
    return text if fields.NUMBER.fullmatch(text) else None


def _marks(cells: Sequence[Any]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    marks = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in marks)):
            possible = [mark for mark in ".," if _plain(cell, mark)]
            marks.update(possible if len(possible) == 1 else [])
    return marks


@dataclass(frozen=True)
class Grid:
    """A table by columns. Reading a role's column marks it as used."""

    source: str
    format: str
    headings: list[str]
    roles: dict[str, Column]
    cells: list[list[Any]]
    lines: list[int]
    notes: list[str]
    typed: bool = False  # whether text is known to be text, as in a layer
    used: set[int] = field(default_factory=set)
    guessed: bool = False  # whether the headings come from the numbers, for want of a header

    def has(self, roles: Sequence[str]) -> bool:
        """Whether these roles, which belong together, are here. Only some of them is an error."""
        absent = [role for role in roles if role not in self.roles]
        if 0 < len(absent) < len(roles):
            present = listing(self.roles[role].heading for role in roles if role in self.roles)
            raise PtrfError(
                f"{self.source}: there is a column {present}, but {listing(absent)} is missing. "
                "Add it, or map it with columns=."
            )
        return not absent

    def _take(self, role: str, convert: Callable[[Any], Any]) -> list[Any]:
        column = self.roles[role]
        self.used.add(column.position)
        values: list[Any] = []
        try:
            for cell in self.cells[column.position]:
                values.append(convert(cell))
        except PtrfError as error:
            cause = f"column {column.heading}: {error}"
            raise line_error(self.source, self.lines[len(values)], cause) from error
        return values

    def texts(self, role: str) -> list[str | None]:
        return self._take(role, _as_text)

    def peek(self, role: str) -> list[str | None]:
        """`texts`, without marking the column as used."""
        return [_as_text(cell) for cell in self.cells[self.roles[role].position]]

    def last_digit(self, role: str) -> float:
        """The finest step in which a column is written, in its own unit."""
        position = self.roles[role].position
        read, steps = self._reader(position), [1.0]
        for cell in (cell for cell in self.cells[position][:1000] if not _is_missing(cell)):
            found = sexagesimal.DMS.fullmatch(cell) if isinstance(cell, str) else None
            text = found[4].replace(",", ".") if found else read(cell)
            steps.append(2 * fields.half_last_digit(text) / (3600 if found else 1))
        return min(steps)

    def plain(self, position: int, typed: bool) -> Any:
        """A column as it is, but with decimal points. With `typed`, numbers aren't text."""
        cells = self.cells[position]
        if not all(isinstance(cell, str) for cell in cells):
            return pd.Series(cells, dtype=object)
        label = position in [self.roles[role].position for role in _TEXTUAL if role in self.roles]
        if typed and not label:
            return _own_column(cells, self._reader(position))
        known = position in [column.position for column in self.roles.values()]
        numeric = not label and all(looks_numeric(cell) for cell in cells if cell)
        if numeric and (known or self._table_marks == {","}) and any("," in c for c in cells):
            with contextlib.suppress(PtrfError):
                return list(map(self._reader(position), cells))
        return [_as_text(cell) for cell in cells]

    def epochs(self, role: str) -> FloatArray:
        return np.array(self._take(role, _epoch))

    @functools.cached_property
    def _table_marks(self) -> set[str]:
        numeric = [column for role, column in self.roles.items() if role not in _TEXTUAL]
        return {mark for column in numeric for mark in _marks(self.cells[column.position][:1000])}

    def _reader(self, position: int) -> Callable[[Any], str]:
        """Turns the column's cells into plain numbers, by its decimal mark or else the table's."""
        marks = _marks(self.cells[position]) or self._table_marks

        def read(cell: Any) -> str:
            text = str(cell)
            if not isinstance(cell, str):
                return text
            if len(marks) != 1 and "," in text:
                raise PtrfError(
                    f"{text!r} is ambiguous: is the comma a decimal mark? Use one style."
                )
            return _plain(text, "," if marks == {","} else ".") or text

        return read

    def numbers(
        self, role: str, units: Mapping[str, float] = LENGTHS, default: float = 1.0
    ) -> FloatArray:
        """A column in SI units, by the unit in its heading or else `default`. NaN where empty."""
        column = self.roles[role]
        if column.unit and column.unit not in units:
            raise PtrfError(
                f"{self.source}: column {column.heading!r} has the unit {column.unit!r}, which "
                f"doesn't suit {role}. Use {listing(units, 4)}."
            )
        read = self._reader(column.position)

        def convert(cell: Any) -> float:
            if _is_missing(cell):
                return math.nan
            found = (
                sexagesimal.DMS.fullmatch(cell)
                if units is ANGLES and isinstance(cell, str)
                else None
            )
            if column.unit == "dms" and not found:
                raise PtrfError(
                    f"{cell!r} is not degrees, minutes and seconds, as in 48°08'12.3\"."
                )
            return sexagesimal.radians(found) / size if found else fields.number(read(cell))

        size = units[column.unit] if column.unit else default
        return np.array(self._take(role, convert)) * size

    def required(
        self, roles: Sequence[str], units: Mapping[str, float] = LENGTHS, default: float = 1.0
    ) -> FloatArray:
        """Columns, (n, k), in which no value may be missing."""
        values = np.column_stack([self.numbers(role, units, default) for role in roles])
        for role, column in zip(roles, values.T, strict=True):
            cause = f"the value of {self.roles[role].heading} is missing."
            fields.require_lines(np.isfinite(column), self.source, self.lines, cause)
        return values

    def sigmas(self, roles: Sequence[str], units: Mapping[str, float] = LENGTHS) -> FloatArray:
        """Sigmas, (n, k). A zero is half its column's last digit; all zeros are no sigmas."""
        values = np.column_stack([self.numbers(role, units) for role in roles])
        fields.require_lines(
            ~(values < 0).any(axis=1), self.source, self.lines, "a sigma is negative."
        )
        if not np.nan_to_num(values).any():
            return values * np.nan
        fields.note_zero_sigmas(int((values == 0).sum()), self.notes)
        for role, sigmas in zip(roles, values.T, strict=True):
            if (sigmas == 0).any():
                column = self.roles[role]
                read, cells = self._reader(column.position), self.cells[column.position]
                half = min(fields.half_last_digit(read(c)) for c in cells if not _is_missing(c))
                half *= units[column.unit] if column.unit else 1.0
                sigmas[sigmas == 0] = min(half, values[values > 0].min())
        return values

    def others(self) -> dict[str, Any]:
        """The columns that no role used: the user's own, as numbers where they plainly are."""
        own = {}
        for position, heading in enumerate(self.headings):
            cells = self.cells[position]
            if position in self.used or not heading:
                continue
            while heading in own or heading == "geometry":
                heading += "_"
            own[heading] = (
                pd.Series(cells) if self.typed else _own_column(cells, self._reader(position))
            )
        return own


def _epoch(cell: Any) -> float:
    if isinstance(cell, str) and (grouped := _GROUPED_YEAR.fullmatch(cell)):
        cell = f"{grouped[1]}{grouped[2]}.{grouped[3] or 0}"
    return math.nan if _is_missing(cell) else as_epoch(cell)


def _own_column(cells: list[Any], read: Callable[[Any], str]) -> Any:
    filled = [cell for cell in cells if cell not in ("", None)]
    kinds = {float if type(cell) is int else type(cell) for cell in filled}
    if kinds - {str}:  # a workbook's cells, which have types of their own
        return pd.Series(cells) if len(kinds) == 1 else [_as_text(cell) for cell in cells]
    if filled and all(looks_numeric(cell) and not re.match(r"0\d", cell) for cell in filled):
        try:
            return pd.to_numeric(pd.Series([read(cell) if cell else None for cell in cells]))
        except ValueError:
            pass
    return [_as_text(cell) for cell in cells]


def _as_text(cell: Any) -> str | None:
    if not isinstance(cell, str):
        whole = isinstance(cell, float) and cell.is_integer()
        return None if pd.isna(cell) else str(int(cell) if whole else cell)
    if guarded := re.fullmatch(r'="(.*)"', cell):  # how spreadsheets are told to keep zeros
        return guarded[1]
    escaped = cell.startswith("'") and cell.lstrip("'").startswith(FORMULA_START)
    return (cell[1:] if escaped else cell) or None
