"""What only matters to the fits on an accelerator."""

import pytest
import torch

from torch_plr._map.precision import has_float64


def test_the_stand_in_refuses_what_real_devices_fail_at(device):
    if device.type != "standin":
        pytest.skip("only the stand-in has these rules")
    one = torch.eye(2, device=device)
    refused = [
        lambda: one.median(0),
        lambda: one.nanmedian(dim=0),
        lambda: torch.linalg.eigh(one.expand(2, 15_001, 2, 2)),
        lambda: torch.linalg.eigvalsh(one.expand(30_001, 2, 2)),
        lambda: torch.linalg.qr(one.expand(1000, 2, 2) if has_float64(device) else one),
        lambda: torch.linalg.cholesky(one, upper=True),
    ]
    for call in refused:
        with pytest.raises(RuntimeError, match="stand-in accelerator refuses"):
            call()
    assert one.median() == 0 and torch.linalg.cholesky(one).equal(one)
