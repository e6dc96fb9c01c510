from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import georddjax as gx
from georddjax.files.city import simulated_city


@pytest.fixture
def city():
    """Sales and districts, few enough that all analyses share one padded size."""
    return simulated_city(n=200)


@pytest.fixture
def design(city):
    return gx.Design.from_regions(*city, "district", "north", "south")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program takes hundreds of Linux's 65,530 memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
