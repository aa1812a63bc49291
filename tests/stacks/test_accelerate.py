import pytest
import torch
from accelerate import Accelerator

from tests.matrices import BASES
from tests.stacks.task import X, is_trained, loss_of, make_layer
from torch_plr import auto_rebase


def run(base, precision, steps, load=None, save=None):
    accelerator = Accelerator(cpu=True, mixed_precision=precision, gradient_accumulation_steps=2)
    layer = make_layer(base)
    model, optimizer = accelerator.prepare(layer, torch.optim.Adam(layer.parameters(), lr=0.1))
    auto_rebase(model, optimizer)
    if load:
        accelerator.load_state(load)
    for _ in range(2 * steps):
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model(X)))
            optimizer.step()
            optimizer.zero_grad()
    if save:
        accelerator.save_state(save)
    return accelerator.unwrap_model(model, keep_fp32_wrapper=False)


@pytest.mark.parametrize("precision", ["no", "bf16"])
@pytest.mark.parametrize("base", BASES)
def test_trains_and_resumes(base, precision, tmp_path):
    whole = run(base, precision, 160)
    run(base, precision, 10, save=tmp_path)
    assert is_trained(whole)
    assert torch.equal(run(base, precision, 150, load=tmp_path).weight, whole.weight)
