import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.peer import peer_python

# Parallel workers inherit this. With a pool of threads in each, they would slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def random():
    return np.random.default_rng(1988)


@pytest.fixture(scope="session")
def real():
    folder = os.environ.get("PTRF_REAL_DATA")
    if not folder:
        pytest.skip("PTRF_REAL_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def examples():
    return json.loads((Path(__file__).parent / "published_examples.json").read_text())


@pytest.fixture
def peer():
    return peer_python() or pytest.skip("gnssanalysis has no environment in .venv-peer")


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="input.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """A scratch working folder that has the example data."""
    shutil.copytree(Path(__file__).parents[1] / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path
