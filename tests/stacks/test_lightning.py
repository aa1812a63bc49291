from unittest import mock

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging
from torch.testing import assert_close

from tests.matrices import BASES
from tests.stacks.task import KEPT, TORCH, X, Y, is_trained, loss_of, make_layer, tend
from torch_plr import auto_rebase, convert_orthogonal, fuse, orthogonal
from torch_plr._map import kernel


class Model(lightning.LightningModule):
    def __init__(self, base):
        super().__init__()
        self.save_hyperparameters()
        self.layer = make_layer(base)

    def training_step(self, batch):
        return loss_of(self.layer(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.1)
        tend(self, self.layer, optimizer)
        return optimizer


class Wrapped(Model):
    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)

    def on_train_start(self):
        tend(self.trainer.model, self.layer, self.optimizers())


def fit(model, epochs, checkpoint=None, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet, **options)
    trainer.fit(model, torch.utils.data.DataLoader([(X, Y)] * 20, None), ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("base", [*BASES, KEPT])
def test_trains_and_resumes(base, precision, tmp_path):
    whole, resumed, path = Model(base), Model(base), tmp_path / "run.ckpt"
    fit(whole, 8, precision=precision)
    fit(first := Model(base), 1, precision=precision).save_checkpoint(path)
    fit(resumed, 8, path, precision=precision)
    assert is_trained(whole.layer)
    assert torch.equal(resumed.layer.weight, whole.layer.weight)
    assert torch.equal(Model.load_from_checkpoint(path).layer.weight, first.layer.weight)


@pytest.mark.parametrize("base", ["frame", "dense"])
def test_true_bfloat16(base):
    fit(model := Model(base), 8, precision="bf16-true")
    assert is_trained(model.layer.float())


@pytest.mark.parametrize("base", ["frame", KEPT])
def test_wrapped_optimiser(base):
    plain, wrapped = Model(base), Wrapped(base)
    for model in (plain, wrapped):
        fit(model, 3)
    assert_close(wrapped.layer.weight, plain.layer.weight)


def test_weight_averaging_removes_noise_from_a_dense_layer():
    class Noisy(Model):
        def training_step(self, batch):
            return super().training_step((X, Y + 2 * torch.randn_like(Y)))

    last, averaged = Noisy("dense"), Noisy("dense")
    fit(last, 25)
    fit(averaged, 25, callbacks=StochasticWeightAveraging(0.1, swa_epoch_start=5, device=None))
    assert loss_of(averaged.layer(X)) < 0.3 * loss_of(last.layer(X))


@pytest.mark.parametrize("base", ["frame", KEPT])
def test_fabric(base):
    fabric, layer = lightning.Fabric(accelerator="cpu", precision="bf16-mixed"), make_layer(base)
    model, optimizer = fabric.setup(layer, torch.optim.Adam(layer.parameters(), lr=0.1))
    tend(model, layer, optimizer)
    for _ in range(160):
        optimizer.zero_grad()
        fabric.backward(loss_of(model(X)))
        optimizer.step()
    assert is_trained(layer)


def test_a_module_with_only_a_training_step_is_fused(tmp_path):
    class Deep(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.ModuleList(orthogonal(torch.nn.Linear(8, 8)) for _ in range(5))

        def training_step(self, batch):
            return sum(layer(batch).square().mean() for layer in self.layers)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    fuse(model := Deep())
    trainer = lightning.Trainer(
        max_steps=2, default_root_dir=tmp_path, logger=False, accelerator="cpu"
    )
    with mock.patch.object(kernel, "attempt", wraps=kernel.attempt) as attempt:
        trainer.fit(model, torch.utils.data.DataLoader(X, batch_size=8))
    assert attempt.call_count == 2


def test_an_old_run_of_torch_goes_on(tmp_path):
    class Old(Model):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.1, fused=True)

    class Converting(Old):
        def on_train_start(self):
            convert_orthogonal(self, self.trainer.optimizers[0])
            auto_rebase(self.trainer.model, self.trainer.optimizers[0])
            self.first_weight = self.layer.weight.detach()

    fit(old := Old(TORCH), 1).save_checkpoint(path := tmp_path / "old.ckpt")
    with pytest.raises(RuntimeError, match="convert_orthogonal"):
        fit(Model("dense"), 2, path)
    fit(converted := Converting(TORCH), 8, path).save_checkpoint(path)
    assert_close(converted.first_weight, old.layer.weight)
    fit(later := Model("dense"), 9, path)
    assert is_trained(converted.layer) and is_trained(later.layer)
