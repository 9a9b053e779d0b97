import tomllib
from importlib.resources import files

import pytest


@pytest.fixture
def starter():
    return files("sor_hub.config").joinpath("starter.toml").read_text()


@pytest.fixture
def document(starter):
    return tomllib.loads(starter)
