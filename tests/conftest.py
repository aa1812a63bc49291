import os
from pathlib import Path

import pytest
import torch

DEFAULT_DATA = Path(__file__).parents[2] / "shared" / "data" / "flury"
DEVICES = ["cpu"] + [kind for kind in ("cuda", "xpu", "mps") if getattr(torch, kind).is_available()]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def flury():
    """The folder with the data sets of the R package Flury, which cannot be shipped here."""
    folder = Path(os.environ.get("FLURY_DATA", DEFAULT_DATA))
    if not (folder / "microtus.rda").is_file():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("The Flury data are missing; set FLURY_DATA to the folder that holds them.")
    return folder
