import os
from pathlib import Path

import pandas as pd
import pytest
import torch

DEFAULT_DATA = Path(__file__).parents[2] / "shared" / "data" / "flury"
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


@pytest.fixture(scope="session")
def mclust():
    """The bank notes and thyroid data of the R package mclust, which cannot be shipped here."""
    folder = Path(os.environ.get("MCLUST_DATA", DEFAULT_DATA.with_name("mclust")))
    if not (folder / "banknote.csv").is_file():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("The mclust data are missing; set MCLUST_DATA to the folder that holds them.")
    frames = {name: pd.read_csv(folder / f"{name}.csv") for name in ("banknote", "thyroid")}
    return {name: (frame.iloc[:, 1:], frame.iloc[:, 0]) for name, frame in frames.items()}


@pytest.fixture(scope="session")
def flury():
    """The folder with the data sets of the R package Flury, which cannot be shipped here."""
    folder = Path(os.environ.get("FLURY_DATA", DEFAULT_DATA))
    if not (folder / "microtus.rda").is_file():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("The Flury data are missing; set FLURY_DATA to the folder that holds them.")
    return folder
