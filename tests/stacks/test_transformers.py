from unittest import mock

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close
from transformers import (
    BertConfig,
    BertModel,
    PretrainedConfig,
    PreTrainedModel,
    Trainer,
    TrainerCallback,
    TrainingArguments,
)
from transformers.optimization import Adafactor

from tests.matrices import BASES, deviation, packed
from tests.stacks.task import KEPT, TORCH, X, Y, is_trained, loss_of, make_layer, tend
from torch_plr import auto_rebase, convert_orthogonal, orthogonal, plain_copy


class Config(PretrainedConfig):
    model_type = "one-layer"


class Model(PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.layer = make_layer(config.base)
        self.post_init()

    def forward(self, x, labels):
        return {"loss": loss_of(self.layer(x), labels)}


class Rebase(TrainerCallback):
    def on_train_begin(self, args, state, control, model, optimizer, **kwargs):
        tend(model, model.layer, optimizer)


def train(base, folder, checkpoint=None, callbacks=(Rebase,), **options):
    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=200,
        save_steps=120,
        learning_rate=0.1,
        per_device_train_batch_size=64,
        disable_tqdm=True,
        report_to="none",
        **options,
    )
    model, rows = (
        Model(Config(base=base)),
        [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)],
    )
    Trainer(model, arguments, train_dataset=rows, callbacks=list(callbacks)).train(checkpoint)
    return model.layer


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("base", [*BASES, KEPT])
def test_trains_and_resumes(base, bf16, tmp_path):
    whole = train(base, tmp_path, bf16=bf16)
    resumed = train(base, tmp_path / "again", str(tmp_path / "checkpoint-120"), bf16=bf16)
    assert is_trained(whole)
    assert torch.equal(resumed.weight, whole.weight)
    loaded = Model.from_pretrained(tmp_path / "checkpoint-200")
    assert torch.equal(loaded.layer.weight, whole.weight)
    narrow = Model.from_pretrained(tmp_path / "checkpoint-200", dtype=torch.bfloat16)
    assert_close(narrow.layer.weight.float(), whole.weight, atol=2e-2, rtol=0)


def test_an_old_run_of_torch_goes_on(tmp_path):
    first_weights = []

    class Convert(TrainerCallback):
        def on_train_begin(self, args, state, control, model, optimizer, **kwargs):
            convert_orthogonal(model, optimizer)
            auto_rebase(model, optimizer)
            first_weights.append(model.layer.weight.detach())

    train(TORCH, tmp_path, callbacks=())
    checkpoint, saved = tmp_path / "checkpoint-120", Model(Config(base=TORCH))
    saved.load_state_dict(safetensors.torch.load_file(checkpoint / "model.safetensors"))
    with pytest.raises(RuntimeError, match="convert_orthogonal"):
        train("dense", tmp_path / "refused", str(checkpoint))
    assert is_trained(train(TORCH, tmp_path / "again", str(checkpoint), callbacks=[Convert]))
    assert_close(first_weights, [saved.layer.weight])


@pytest.mark.parametrize("base", ["frame", "permutation"])
def test_loads_a_folder_in_format_version_1(base, tmp_path):
    model = Model(Config(base=base))
    packed(model.layer).data.normal_(std=0.1)
    model.save_pretrained(tmp_path)
    state, prefix = model.state_dict(), "layer.parametrizations.weight.0."
    state[prefix + "_extra_state"] = torch.tensor([1, BASES.index(base), 0, 16, 8, 16, 8])
    if base == "permutation":
        state[prefix + "base.perm"] = state[prefix + "base.perm"].argsort().argsort()
    safetensors.torch.save_file(state, tmp_path / "model.safetensors", {"format": "pt"})
    assert torch.equal(Model.from_pretrained(tmp_path).layer.weight, model.layer.weight)


@pytest.mark.parametrize("base", BASES)
def test_new_head_on_a_pretrained_model(base, tmp_path):
    class WithHead(BertModel):
        def __init__(self, config):
            super().__init__(config)
            self.head = orthogonal(torch.nn.Linear(8, 5), base=base)
            self.post_init()

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    BertModel(BertConfig(vocab_size=9, intermediate_size=8, **sizes)).save_pretrained(tmp_path)
    heads = []
    for seed in (0, 1, 0):
        torch.manual_seed(seed)
        with mock.patch(
            "torch.empty_like", lambda like, **options: 0.1 * torch.ones_like(like, **options)
        ):
            heads.append(head := WithHead.from_pretrained(tmp_path).head)
    assert torch.equal(heads[0].weight, head.weight)
    assert (heads[1].weight - head.weight).abs().max() > 0.1
    head(X).sum().backward()
    assert deviation(head.weight) < 2e-5
    assert head.weight.count_nonzero() == 40
    assert 0 < packed(head).grad.abs().max() < 1e4


def test_adafactor_warns_only_if_it_scales_by_the_parameter():
    layer = make_layer("frame")
    auto_rebase(layer, Adafactor(layer.parameters(), scale_parameter=False))
    with pytest.warns(RuntimeWarning, match='base="dense"'):
        auto_rebase(layer, Adafactor(layer.parameters()))


def tiny_bert(kind=BertModel):
    sizes = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    return kind(BertConfig(vocab_size=9, intermediate_size=12, **sizes)).eval()


@pytest.mark.parametrize("offload_buffers", [False, True])
@pytest.mark.parametrize("base", BASES)
@torch.no_grad()
def test_shards_with_disk_offload_and_a_plain_copy(base, offload_buffers, tmp_path):
    class Constrained(BertModel):
        def __init__(self, config):
            super().__init__(config)
            for block in self.encoder.layer:
                orthogonal(block.intermediate.dense, base=base)

    model, tokens = tiny_bert(Constrained), torch.arange(8).view(2, 4)
    model.save_pretrained(tmp_path / "ours", max_shard_size=300)
    places = {
        "embeddings": "cpu",
        "encoder.layer.0": "cpu",
        "encoder.layer.1": "disk",
        "pooler": "cpu",
    }
    loaded = Constrained.from_pretrained(
        tmp_path / "ours",
        device_map=places,
        offload_folder=tmp_path,
        offload_buffers=offload_buffers,
    )
    plain_copy(model).save_pretrained(tmp_path / "plain")
    for each in (loaded, loaded, BertModel.from_pretrained(tmp_path / "plain")):
        assert_close(each(tokens)[0], model(tokens)[0])
