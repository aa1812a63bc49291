import os

import pytest

os.environ |= {"HF_HUB_DISABLE_TELEMETRY": "1"}


@pytest.fixture(autouse=True)
def _forget_accelerates_settings(monkeypatch):
    """It keeps them for the whole process, and refuses a second kind of precision."""
    from accelerate.state import AcceleratorState

    monkeypatch.delenv("ACCELERATE_MIXED_PRECISION", raising=False)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
