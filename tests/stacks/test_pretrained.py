"""These download a small model from huggingface.co."""

from collections import OrderedDict

import pytest
import rotate_pretrained
import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.testing import assert_close

from tests.processes import ROOT
from tests.project.installed import run_snippets
from torch_plr import orthogonal, plain_copy


def test_the_example_lowers_its_loss_on_the_real_model(tmp_path):
    before, after, merged = rotate_pretrained.main(["--output", str(tmp_path / "rotations.pt")])
    assert after < before / 2
    assert merged == pytest.approx(after, abs=1e-4)
    assert (tmp_path / "rotations.pt").stat().st_size < 1e6


def test_the_manuals_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, _ = run_snippets(ROOT / "docs" / "pretrained-models.md")
    assert "RotatedBert" in text


def test_lora_merges_into_a_plain_copy():
    config = LoraConfig(target_modules=["proj"], init_lora_weights=False)
    model = get_peft_model(
        nn.Sequential(OrderedDict(proj=orthogonal(nn.Linear(8, 8), base="dense"))), config
    )
    x = torch.randn(3, 8)
    assert_close(plain_copy(model).merge_and_unload()(x), model(x))
