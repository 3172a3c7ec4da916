"""The fixtures, which pytest finds by itself once this package is installed."""

from collections.abc import Iterator

import pytest

from reddle import Server, Settings


@pytest.fixture(scope="session")
def reddle_settings() -> Settings:
    """The settings of the servers, such as {"seed-file": "seed.redis"}. Override this fixture to give some."""
    return {}


@pytest.fixture
def reddle(reddle_settings: Settings) -> Iterator[Server]:
    """A new Redis-compatible server for this test alone, with its `url`, its clock and its checkpoints."""
    with Server(reddle_settings) as server:
        yield server


@pytest.fixture(scope="session")
def reddle_session(reddle_settings: Settings) -> Iterator[Server]:
    """One Redis-compatible server for the whole run, or under xdist one for each worker."""
    with Server(reddle_settings) as server:
        yield server
