"""Discontinuities: the dates at which a station's position or velocity changes."""

import numpy as np
import pandas as pd

from ptrf_pyproj.stations import table

DISCONTINUITY_COLUMNS = ["code", "point", "soln", "start", "end", "kind"]


def with_spans(stations: pd.DataFrame, discontinuities: pd.DataFrame) -> pd.DataFrame:
    """A copy whose spans are those listed for each row's code and solution number."""
    listed = discontinuities[discontinuities["kind"] == "P"]
    spans = {
        key: (start, end) for key, start, end in zip(_keys(listed), *_span(listed), strict=True)
    }
    own = zip(*(table.epochs_of(stations, column) for column in table.SPAN), strict=True)
    chosen = [spans.get(key, span) for key, span in zip(_keys(stations), own, strict=True)]
    return stations.assign(**dict(zip(table.SPAN, np.array(chosen).T, strict=True)))


def _keys(rows: pd.DataFrame) -> list[tuple[str, ...]]:
    code, point, number = (table.texts_of(rows, c) for c in ("code", "point", "soln"))
    return list(zip(code, np.where(point == "", "A", point), number, strict=True))


def _span(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return table.epochs_of(rows, "start"), table.epochs_of(rows, "end")


def spans_between(ids: np.ndarray, breaks: pd.DataFrame) -> pd.DataFrame:
    """The segments into which `breaks`, with `id` and `date`, cut these stations, in order."""
    starts = pd.concat([pd.DataFrame({"id": ids, "date": -np.inf}), breaks[["id", "date"]]])
    starts["order"] = pd.Index(ids).get_indexer(starts["id"])
    starts = starts.drop_duplicates().sort_values(["order", "date"], ignore_index=True)
    start = starts["date"].astype(float).replace(-np.inf, np.nan)
    return pd.DataFrame({"id": starts["id"], "valid_from": start, "valid_to": start.shift(-1)})


def break_dates(discontinuities: pd.DataFrame) -> pd.DataFrame:
    """Columns `name`, `point`, `date` and `velocity` (whether the velocity changes too).

    The input has `code` or `id`, `start`, and optionally `end`, `point` and `kind` (P or V).
    """
    names = table.texts_of(discontinuities, "id" if "id" in discontinuities else "code")
    kinds = table.texts_of(discontinuities, "kind")
    start, _ = _span(discontinuities)
    point = table.texts_of(discontinuities, "point")
    breaks = pd.DataFrame({"name": names, "point": point, "date": start, "velocity": kinds == "V"})
    return breaks.dropna(subset="date")
