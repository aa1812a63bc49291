"""Applies to the docstrings' examples as well as to tests/."""

import os

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--stand-in",
        choices=["float64", "float32"],
        help="run only the device tests, on a stand-in accelerator whose widest dtype is this",
    )


@pytest.fixture(autouse=True)
def _seed() -> None:
    torch.manual_seed(0)
