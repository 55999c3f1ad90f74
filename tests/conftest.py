import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """The folder of reference scans and measured data."""
    folder = os.environ.get("SINOCAL_TEST_DATA")
    if not folder:
        pytest.skip("SINOCAL_TEST_DATA does not name the folder of reference data")
    return Path(folder).resolve()
