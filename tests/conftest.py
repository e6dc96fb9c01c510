import matplotlib.pyplot as plt
import pytest

import georddjax as gx
from georddjax.design.city import simulated_city


@pytest.fixture
def city():
    """Sales and districts, few enough that all analyses share one padded size."""
    return simulated_city(n=200)


@pytest.fixture
def design(city):
    return gx.Design.from_regions(*city, "district", "north", "south")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
