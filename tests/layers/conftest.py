import pytest

from finsec_sionna import backend

backend.load()


@pytest.fixture(autouse=True)
def _fresh_config():
    from sionna.phy import config

    config.seed, config.precision = 1, "single"
    yield
    config.precision = "single"
