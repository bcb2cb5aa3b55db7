from pathlib import Path

import pytest
import tenrel

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def db():
    with tenrel.connect(threads=2) as connection:
        yield connection


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def flights():
    import pandas as pd

    return pd.read_parquet(ROOT / "examples/trips.parquet").head(3000)
