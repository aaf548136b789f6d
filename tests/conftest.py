import os
from collections import defaultdict
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.register_profile("long", settings.get_profile("quick"), max_examples=3000)
settings.load_profile("quick")
CASES_SEEN = defaultdict(count)


@pytest.fixture(autouse=True)
def same_environment():
    """A Dask cluster leaves OMP_NUM_THREADS=1 behind, which the subprocesses of later tests would inherit."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def hardware_data():
    """Public hardware counts, which are not part of the project. docs/lab-data.md gives their sources."""
    folder = Path(os.environ.get("QSUPER_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not (folder / "ibm_boeblingen_2q").is_dir():
        pytest.skip("the hardware data are absent")
    return folder


def pytest_itemcollected(item):
    """Of a test that is marked `thinned`, only every third case runs by default."""
    if item.get_closest_marker("thinned") and next(CASES_SEEN[item.originalname]) % 3:
        item.add_marker(pytest.mark.slow)
