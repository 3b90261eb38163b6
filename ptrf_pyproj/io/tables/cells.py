"""Finding the table in a file: its delimiter, its header row and its cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ptrf_pyproj.errors import PtrfError, line_error, listing, quietly, warn
from ptrf_pyproj.io.content import Content, require_within_limits
from ptrf_pyproj.io.fields import at_line
from ptrf_pyproj.io.formats.known import readable
from ptrf_pyproj.io.tables.headerless import guess_headings
from ptrf_pyproj.io.tables.sexagesimal import DMS
from ptrf_pyproj.io.tables.values import Grid, looks_numeric
from ptrf_pyproj.stations import columns
from ptrf_pyproj.stations.columns import Columns

Row = tuple[int, list[Any]]  # a line number and its cells

_DELIMITERS = ("\t", ";", ",", "|", " ")
HEADER_WITHIN = 200  # rows
_PAIRS = (("x", "y"), ("lon", "lat"), ("easting", "northing"), ("dx", "dy"), ("de", "dn"))


@dataclass(frozen=True)
class _Layout:
    """One way of splitting a file into rows: a delimiter, or a sheet."""

    name: str
    rows: list[Row]
    header: int | None


def read_grid(content: Content, mapping: Columns, sheet: str | None = None) -> Grid:
    """The table in a text file or a workbook."""
    is_workbook = content.data.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        warn(f"{content.source} is read without layer=, since it has no sheets.")
    layout = _workbook(content, mapping, sheet) if is_workbook else _text(content, mapping)
    if layout.header is None:
        line, body = layout.rows[0][0], layout.rows
        with at_line(content.source, line):
            headings = _assumed_headings([_trimmed(cells) for _, cells in body], mapping)
        content.notes.append(f"There is no header: the columns are taken as {' '.join(headings)}.")
    else:
        line, cells = layout.rows[layout.header]
        headings, body = _headings(cells), layout.rows[layout.header + 1 :]
        body = [row for row in body if not _is_remark(row[1], headings)]
        if body and _is_units(body[0][1]):
            units = [_text_of(cell).strip("[]()-") for cell in body.pop(0)[1]] + [""] * len(
                headings
            )
            headings = [f"{h} [{u}]" if u else h for h, u in zip(headings, units, strict=False)]
    body = [(number + content.skipped, cells) for number, cells in body]
    if not body:
        raise line_error(content.source, line, "the table has a header but no rows.")
    with at_line(content.source, line):
        roles = columns.find_roles(headings, mapping)
    cells = [_fitted(content.source, row, len(headings), layout.name) for row in body]
    if not is_workbook:
        _check_last_line(content, cells, body[-1][0])
    table = [list(column) for column in zip(*cells, strict=True)]
    kind = "xlsx" if is_workbook else "table"
    grid = Grid(content.source, kind, headings, roles, table, [n for n, _ in body], content.notes)
    return replace(grid, guessed=layout.header is None and not mapping)


def _assumed_headings(rows: list[list[Any]], mapping: Columns) -> list[str]:
    if not (places := columns.by_position(mapping)):
        return guess_headings(rows)
    names = [places.get(n, "") for n in range(max(max(map(len, rows)), max(places) + 1))]
    return [name if name.strip("-_") else f"column {n + 1}" for n, name in enumerate(names)]


def _text_of(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _trimmed(cells: list[Any]) -> list[Any]:
    end = len(cells)
    while end and cells[end - 1] in ("", None):
        end -= 1
    return cells[:end]


def _headings(cells: list[Any]) -> list[str]:
    texts = [_text_of(cell) for cell in _trimmed(cells)]
    return [texts[0].lstrip("#%!* "), *texts[1:]] if texts else []


def _is_rule(cells: list[Any]) -> bool:
    starts_so = _text_of(cells[0])[:1] in ("", "-", "=", "_")
    return starts_so and bool(re.fullmatch(r"[-=_ +]+", "".join(map(_text_of, cells))))


def _is_remark(cells: list[Any], headings: list[str]) -> bool:
    """A comment, a rule under the header, or the header again."""
    first = _text_of(cells[0])
    if _is_rule(cells):
        return True
    if first.startswith("#"):  # "#12" may be an id
        return len(cells) < len(headings) or not re.match(r"#\w", first)
    return first == headings[0] and _headings(cells) == headings


def _is_units(cells: list[Any]) -> bool:
    """Whether the row under the header holds units, and so no number."""
    texts = [_text_of(cell).strip("[]()").lower() for cell in cells]
    return any(text in columns.UNITS for text in texts) and not any(map(looks_numeric, texts))


def _fitted(source: str, row: Row, width: int, layout: str) -> list[Any]:
    line, cells = row
    ragged = layout not in _DELIMITERS and len(cells) < width  # a sheet omits empty last cells
    if len(_trimmed(cells)) > width or (len(cells) < width and not ragged):
        cause = "The row is truncated or a value is missing"
        words = [not looks_numeric(_text_of(cell)) for cell in cells]
        if len(cells) > width and layout != "," and not any(map(all, itertools.pairwise(words))):
            cause = "The row has a value too many"
        elif len(cells) > width:
            cause = "Put quotes around a name or a number that holds the separator"
        raise line_error(source, line, f"{len(cells)} fields where {width} are expected. {cause}.")
    return (cells + [None] * width)[:width]


def _check_last_line(content: Content, cells: list[list[Any]], line: int) -> None:
    """A file cut inside its last number still parses, so compare that with those above it."""
    if content.data.endswith((b"\n", b"\r")) or not all(looks_numeric(row[-1]) for row in cells):
        return
    digits = [len(re.split("[.,]", row[-1] + ".")[1]) for row in cells]
    if len(digits) > 2 and len(set(digits[:-1])) == 1 and digits[-1] < digits[0]:
        cause = "the last number is shorter than the others; is the file truncated?"
        warn(f"{content.source}, line {line}: {cause}", content.notes)


def _find_header(rows: Sequence[Row], mapping: Columns) -> int | None:
    """The row that names the most coordinates; of several, the last before the data."""
    best, most = None, 0
    if columns.by_position(mapping):
        return _header_above_numbers(rows)
    for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        numbers = sum(looks_numeric(cell) for cell in cells)
        if best is not None and numbers >= 3 and not _text_of(cells[0]).startswith("#"):
            break
        found = (
            columns.recognise(_headings(cells), columns.by_heading(mapping)) if numbers < 3 else {}
        )
        if any(a in found and b in found for a, b in _PAIRS) and len(found) >= most:
            best, most = index, len(found)
    return best


def _is_data(cells: list[Any], least: int) -> bool:
    """Whether a row has so many numbers, or angles, in a row."""
    numeric = "".join("n" if looks_numeric(c) or DMS.fullmatch(_text_of(c)) else " " for c in cells)
    return "n" * least in numeric and not _text_of(cells[0]).startswith("#")


def _header_above_numbers(rows: Sequence[Row]) -> int | None:
    """For columns that are given by position: the row of words just above the first data."""
    first = next((i for i, (_, cells) in enumerate(rows[:HEADER_WITHIN]) if _is_data(cells, 2)), 0)
    while first and (_is_units(rows[first - 1][1]) or _is_rule(rows[first - 1][1])):
        first -= 1
    data = next((cells for _, cells in rows[first:] if _is_data(cells, 2)), [])
    return first - 1 if first and len(_trimmed(rows[first - 1][1])) >= len(_trimmed(data)) else None


def _split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            # A unit in brackets belongs to the heading before it.
            words = re.findall(r'"[^"]*"|\S+(?:\s+[\[(][^\s\])]*[\])](?=\s|$))?', line)
            comment = len(words) > 1 and words[0] in ("#", "%", "!", "*")
            words = [f"# {words[1]}", *words[2:]] if comment else words
            if words:
                yield number, [word.strip('"') for word in words]
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    for cells in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        if any(cells):
            yield number, cells
        number = reader.line_num + 1


def _text(content: Content, mapping: Columns) -> _Layout:
    if b"\0" in content.data:
        line = content.data.count(b"\n", 0, content.data.index(b"\0")) + 1
        raise line_error(content.source, line, "binary data, where text was expected.")
    with quietly():
        layout = _layout(content, replace(content, notes=[]).lines(), mapping)
    content.lines()  # a code page is worth a warning only once this is known to be a table
    return layout


def _layout(content: Content, lines: list[str], mapping: Columns) -> _Layout:
    try:
        tried: list[tuple[int, int, str, int]] = []
        for delimiter in _DELIMITERS:
            head = list(_split(lines[: 2 * HEADER_WITHIN], delimiter))
            if (header := _find_header(head, mapping)) is not None:
                tried.append((head[header][0], len(tried), delimiter, header))
        if tried:
            # A title can pass for a header when split at spaces; the real one comes later.
            _, _, delimiter, header = max(tried, key=lambda t: (t[0], -t[1]))
            return _Layout(delimiter, list(_split(lines, delimiter)), header)
        layouts = (
            _headerless(list(_split(lines, d)), d, mapping) for d in ("\t", ";", "|", " ", ",")
        )
        return next(filter(None, layouts), None) or _no_table(content, lines)
    except csv.Error as error:
        raise PtrfError(f"{content.source} is not a readable table: {error}.") from error


def _headerless(rows: list[Row], name: str, mapping: Columns) -> _Layout | None:
    """Rows of coordinates. Titles may precede them, but not a row of headings."""
    rows = [row for row in rows if not _text_of(row[1][0]).startswith("#")]
    for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
        cells = _trimmed(cells)
        if _is_data(cells, 2 if columns.by_position(mapping) else 3):
            above = [_trimmed(row[1]) for row in rows[:index]]
            unknown_header = above and len(above[-1]) == len(cells)
            damaged = any(sum(map(looks_numeric, row)) > 1 for row in above)
            split_wrong = name == " " and any(str(cell).endswith(",") for cell in cells)
            return (
                None
                if unknown_header or damaged or split_wrong or columns.by_heading(mapping)
                else _Layout(name, rows[index:], None)
            )
    return None


def _no_table(content: Content, lines: Sequence[str]) -> _Layout:
    number, first = next(((n, line) for n, line in enumerate(lines, 1) if line.strip()), (1, ""))
    raise line_error(
        content.source,
        number,
        f"no known format, and no coordinate columns in {first.strip()[:70]!r} or below. "
        f"{readable()} In a table, name the columns x, y, z; or lon, lat, height; or easting, "
        "northing, height; or map them with columns=.",
    )


def _workbook(content: Content, mapping: Columns, sheet: str | None) -> _Layout:
    every = _sheets(content)
    if sheet is not None and sheet not in every:
        raise PtrfError(f"{content.source} has the sheets [{listing(every)}]. Choose with layer=.")
    sheets = {name: rows for name, rows in every.items() if sheet in (None, name)}
    headers = {name: _find_header(rows, mapping) for name, rows in sheets.items()}
    layouts = [_Layout(n, sheets[n], header) for n, header in headers.items() if header is not None]
    layouts = layouts or list(
        filter(None, (_headerless(rows, n, mapping) for n, rows in sheets.items()))
    )
    if len(layouts) > 1:
        names = listing(layout.name for layout in layouts)
        raise PtrfError(f"{content.source}: sheets {names} all hold tables. Choose with layer=.")
    first_rows = [" ".join(map(_text_of, rows[0][1])) for rows in sheets.values() if rows]
    return layouts[0] if layouts else _no_table(content, first_rows)


def _sheets(content: Content) -> dict[str, list[Row]]:
    import openpyxl  # slow to import, and seldom needed

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content.data)).infolist())
        require_within_limits(content.source, size, len(content.data))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which aren't read
            book = openpyxl.load_workbook(io.BytesIO(content.data), read_only=True, data_only=True)
            return {page.title: list(_sheet_rows(page)) for page in book.worksheets}
    except PtrfError:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile and the XML parser raise
        raise PtrfError(f"{content.source} is not a readable xlsx workbook: {error}.") from error


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a wrong size
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        if cells := _trimmed([v.strip() if isinstance(v, str) else v for v in values]):
            yield number, cells
