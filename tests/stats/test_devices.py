"""What only matters to the fits on an accelerator."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_plr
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


def test_a_large_batch_with_and_without_a_start(device):
    matrices = torch.tensor([[[2.0, 1], [1, 2]]], device=device).expand(33_000, 1, 2, 2)
    values, axes = torch_plr.common_eigh(matrices)
    again = torch_plr.common_eigh(matrices[:300], start=axes[:300]).eigenvalues
    assert_close(torch.cat([values, again]).cpu(), torch.tensor([1.0, 3]).expand(33_300, 1, 2))


def whole_study(x, groups):
    """Call every public function of the fits, and return some of their numbers."""
    equal, cpc = (torch_plr.fit(x, groups, structure=name, n_starts=2) for name in ("equal", "cpc"))
    test = torch_plr.likelihood_ratio_test(equal, cpc, resamples=5)
    mixture = torch_plr.fit_mixture(x, 2, family="student-t", n_starts=2)
    levels = torch_plr.flury_hierarchy(cpc.covariances, cpc.sizes, resamples=5)
    noisy = [torch_plr.fit_mixture(x, k, structure="equal", noise=True) for k in (1, 2)]
    assert str(cpc) and str(mixture) and str(levels)
    return [
        test.p_value,
        test.chi_bar_p_value,
        levels.aic["CPC"],
        mixture.log_likelihood,
        noisy[1].icl,
        torch_plr.likelihood_ratio_test(*noisy, resamples=5).statistic,
        torch_plr.mardia_test(x, groups).z[0],
        torch_plr.compare_mixtures(x, [1, 2], structures="equal").bic[2, "normal", "equal"],
        *(
            float(tensor.square().sum())
            for tensor in (
                cpc.group_probabilities(x),
                cpc.standard_errors().eigenvalues,
                cpc.bootstrap(5).eigenvalues,
                cpc.sample(seed=0)[0],
                mixture.sample(seed=0)[0],
                mixture.tail_probability(x),
                noisy[1].sample(seed=0)[0],
                noisy[1].model(x).detach(),
            )
        ),
    ]


def test_the_default_device_changes_no_fit(device):
    groups = np.arange(120) % 2
    x = np.random.default_rng(0).normal(size=(120, 3)) * [3, 2, 1] + 9 * groups[:, None]
    expected = whole_study(x, groups)
    with torch.device(device):
        assert whole_study(x, groups) == pytest.approx(expected)
