import os
from pathlib import Path

import pandas as pd
import pytest
import torch

DEFAULT_DATA = Path(__file__).parents[2] / "shared" / "data"
DEVICES = ["cpu"] + [kind for kind in ("cuda", "xpu", "mps") if getattr(torch, kind).is_available()]


def pytest_configure(config):
    if widest := config.getoption("--stand-in"):
        from tests import stand_in

        stand_in.Accelerator.has_float64 = widest == "float64"
        DEVICES[:] = [stand_in.NAME]


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        metafunc.parametrize("device", [torch.device(name) for name in DEVICES], ids=DEVICES)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--stand-in"):
        items[:] = [
            item
            for item in items
            if "device" in getattr(item, "fixturenames", ())
            and not item.get_closest_marker("real_device")
        ]


def data_folder(package, one_file):
    """Find an R package's data, which cannot be shipped here, or else skip the test.

    A folder that was asked for must have them, so that a wrong path does not pass in silence.
    """
    variable = f"{package.upper()}_DATA"
    folder = Path(os.environ.get(variable, DEFAULT_DATA / package.lower()))
    if not (folder / one_file).is_file():
        stop = pytest.fail if variable in os.environ else pytest.skip
        stop(f"The {package} data are missing; set {variable} to the folder that holds them.")
    return folder


@pytest.fixture(scope="session")
def mclust():
    """The bank notes and the thyroid data, each as measurements and labels."""
    folder = data_folder("mclust", "banknote.csv")
    frames = {name: pd.read_csv(folder / f"{name}.csv") for name in ("banknote", "thyroid")}
    return {name: (frame.iloc[:, 1:], frame.iloc[:, 0]) for name, frame in frames.items()}


@pytest.fixture(scope="session")
def flury():
    return data_folder("Flury", "microtus.rda")
