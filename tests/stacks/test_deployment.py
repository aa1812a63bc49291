import onnxruntime
import pytest
import torch
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import BASES
from tests.processes import ROOT
from tests.project.installed import run_snippets
from tests.stacks.task import X, make_layer


@pytest.mark.parametrize("base", BASES)
def test_onnx_straight_after_training(base, tmp_path):
    layer = make_layer(base).eval()
    (expected := layer(X)).sum().backward()
    parametrize.remove_parametrizations(layer, "weight")
    torch.onnx.export(layer, (X,), tmp_path / "layer.onnx", input_names=["x"], dynamo=True)
    session = onnxruntime.InferenceSession(
        tmp_path / "layer.onnx", providers=["CPUExecutionProvider"]
    )
    assert_close(torch.from_numpy(session.run(None, {"x": X.numpy()})[0]), expected)


def test_the_manuals_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, _ = run_snippets(ROOT / "docs" / "training-stacks.md")
    assert all(name in text for name in ("lightning.Trainer", "Accelerator", "TrainerCallback"))
