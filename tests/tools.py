"""Running the ptrf command, and the other programs that check its results."""

import shutil
import subprocess

import numpy as np
import pytest
import shapely
from typer.testing import CliRunner

from ptrf_pyproj.cli import app


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


def command(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == status, result.output or result.exception
    assert status == 0 or isinstance(result.exception, SystemExit)
    return result


def tool(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def vertices(layer):
    return shapely.get_coordinates(layer.geometry, include_z=True)


def close(found, wanted, metres=1e-5):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=metres)
