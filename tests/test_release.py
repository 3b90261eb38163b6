"""What release 8153400 stored still opens whole, and what it offered is still there."""

import json
from pathlib import Path

import geopandas
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import ptrf_pyproj as ptrf
from ptrf_pyproj.errors import quietly
from tests.released import record

FOLDER = Path(record.__file__).parent
EXPECTED, SURFACE = (
    json.loads((FOLDER / f"{n}.json").read_text()) for n in ("expected", "surface")
)


@pytest.mark.parametrize("name", EXPECTED["stations"])
def test_station_files_open_whole(name):
    wanted = EXPECTED["stations"][name]
    found = record.described(ptrf.read_stations(FOLDER / name))
    assert found["frame"] == wanted["frame"]
    assert_allclose(found["xyz"], wanted["xyz"], rtol=0, atol=1e-7)
    then, now = (pd.DataFrame(each["columns"]) for each in (wanted, found))
    pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-12)


@pytest.mark.parametrize("name", ["later.snx", "later.ssc"])
def test_a_later_version_is_refused_and_a_comment_is_not(name, tmp_path):
    path = tmp_path / name
    stations = ptrf.read_stations(FOLDER / "own.snx").assign(psd_x=0.1, psd_y=0.0, psd_z=0.0)
    with quietly():
        ptrf.write_stations(stations, path)
    text = path.read_text()
    path.write_text(text.replace("PTRF1", "PTRF2"))
    with pytest.raises(ptrf.PtrfError, match=r"line \d+: its format version is 2.*Upgrade"):
        ptrf.read_stations(path)
    for remark in ("PTRF2 is our second frame", "PTRF2020 frame of five words"):
        start = "# PTRF1" if "# PTRF1" in text else " PTRF1"
        path.write_text(text.replace(start, f"{start[:-5]}{remark}\n{start}", 1))
        assert_allclose(ptrf.read_stations(path)["psd_x"], 0.1)


def test_sinex_keeps_its_covariance():
    found = ptrf.read_solution(FOLDER / "own.snx").covariance
    assert_allclose(found, EXPECTED["covariance"], rtol=1e-12)


def check_transformation(helmert, wanted):
    found = json.loads(json.dumps(record.transformation(helmert)))
    for key in ("frames", "accuracy"):
        assert found[key] == wanted[key]
    assert_allclose(found["parameters"], wanted["parameters"], rtol=1e-9, atol=1e-6)
    assert_allclose(found["probe"], wanted["probe"], rtol=0, atol=1e-7)
    assert_allclose(found["covariance"] or 0, wanted["covariance"] or 0, rtol=1e-6, atol=1e-30)
    return found


@pytest.mark.parametrize("name", EXPECTED["helmerts"])
def test_transformations_open_whole(name):
    wanted = EXPECTED["helmerts"][name]
    assert check_transformation(ptrf.Helmert.load(FOLDER / name), wanted)["area"] == wanted["area"]


def test_a_result_opens_whole():
    saved = ptrf.Transformations.load(FOLDER / "result.json")
    assert list(saved) == ["a", "b", "c"]
    check_transformation(saved.between("b", "c"), EXPECTED["between"])


@pytest.mark.parametrize("ending", ["gpkg", "parquet"])
def test_a_bound_layer_still_carries_its_transformation(ending):
    read = geopandas.read_file if ending == "gpkg" else geopandas.read_parquet
    layer = read(FOLDER / f"bound.{ending}")
    for moved in (layer.to_crs(7931), layer.ptrf.to_crs(7931)):
        found = shapely.get_coordinates(moved.geometry, include_z=True)
        assert_allclose(found[:, :2], [row[:2] for row in EXPECTED["bound"]], rtol=0, atol=1e-10)
        assert_allclose(found, EXPECTED["bound"], rtol=0, atol=1e-5)


def test_names_and_arguments_are_still_there():
    now = record.surface()["names"]
    assert set(SURFACE["names"]) <= set(now)
    for name, then in SURFACE["names"].items():
        if then is None:
            continue
        ordered = [argument for argument in then if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(ordered)] == ordered, name
        assert [argument for argument in then if argument not in now[name]] == [], name


def test_commands_and_flags_are_still_there():
    now = record.surface()["commands"]
    for command, then in SURFACE["commands"].items():
        flags = [flag for names in now[command] for flag in names]
        assert [flag for names in then for flag in names if flag not in flags] == [], command
        positional = [[n for n in each if n[0][0] != "-"] for each in (then, now[command])]
        assert positional[0] == positional[1], command
