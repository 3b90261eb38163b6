"""Files that go with stations: post-seismic models, discontinuities and lists of names."""

from typing import TypeAlias

import pandas as pd

from ptrf_pyproj.errors import PtrfError
from ptrf_pyproj.files import PathLike, is_path
from ptrf_pyproj.io.content import load
from ptrf_pyproj.io.formats import psd
from ptrf_pyproj.io.sinex.blocks import Sinex, looks_like_sinex
from ptrf_pyproj.stations.postseismic import PostSeismic

PsdLike: TypeAlias = PostSeismic | PathLike
DiscontinuitiesLike: TypeAlias = pd.DataFrame | PathLike


def read_psd(path: PathLike | PostSeismic) -> PostSeismic:
    """Post-seismic models, in the ITRF text form or in SINEX."""
    if isinstance(path, PostSeismic):
        return path
    content = load(path)
    if looks_like_sinex(content.head()):
        return psd.read_psd_sinex(Sinex(content))
    return psd.read_psd_text(content)


def read_discontinuities(path: PathLike | pd.DataFrame) -> pd.DataFrame:
    """SINEX's SOLUTION/DISCONTINUITY: code, point, soln, start, end, and kind (P or V)."""
    found = path if isinstance(path, pd.DataFrame) else Sinex(load(path)).discontinuities()
    if "start" not in found or not {"id", "code"} & set(found):
        raise PtrfError("A table of discontinuities needs the columns id (or code) and start.")
    if found.empty and is_path(path):
        raise PtrfError(f"{path} has no SOLUTION/DISCONTINUITY block.")
    return found


def read_station_list(path: PathLike) -> list[list[str]]:
    """The names on each line of a text file, such as a core station and its substitutes."""
    lines = (line.partition("#")[0].replace(",", " ").split() for line in load(path).lines())
    return [names for names in lines if names]
