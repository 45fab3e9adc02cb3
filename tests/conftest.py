import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets."""
    if not os.environ.get("QMLINFER_DATA"):
        pytest.skip("needs the public data: set QMLINFER_DATA to its folder")
    return Path(os.environ["QMLINFER_DATA"]).resolve()
