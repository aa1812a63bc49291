"""Applies to the docstrings' examples as well as to tests/."""

import os
import sys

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


@pytest.fixture(autouse=True)
def _forget_compiled_code() -> None:
    """Dynamo compiles one function only a few times, and would count those of earlier tests."""
    if "torch._dynamo" in sys.modules:  # Slow to import, and empty if it is not.
        torch.compiler.reset()
