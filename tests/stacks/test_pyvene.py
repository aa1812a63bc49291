"""The manual's low-rank intervention, and pyvene's own, inside pyvene."""

import pytest
import pyvene
import torch
from torch.testing import assert_close
from transformers import GPT2Config, GPT2Model

from tests.matrices import deviation
from tests.processes import ROOT
from tests.project.installed import find_snippets
from torch_plr import auto_rebase, convert_orthogonal, keep_orthogonal

TOKENS, TARGET = torch.arange(12).view(3, 4), torch.linspace(-1, 1, 16)


def from_the_manual(name):
    snippets, names = find_snippets((ROOT / "docs" / "recipes.md").read_text("utf-8")), {}
    exec("\n".join(snippet[1] for snippet in snippets), names)
    return names[name]


def intervenable(kind):
    torch.manual_seed(0)
    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "vocab_size": 12, "n_positions": 8}
    model = GPT2Model(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).eval()
    where = {"layer": 0, "component": "block_output", "low_rank_dimension": 2}
    wrapped = pyvene.IntervenableModel(pyvene.IntervenableConfig([where], kind), model)
    wrapped.disable_model_gradients()
    return wrapped


def loss_of(model):
    locations = {"sources->base": 3}
    _, output = model({"input_ids": TOKENS}, [{"input_ids": TOKENS.flip(0)}], locations)
    return (output.last_hidden_state[:, 3] - TARGET).square().mean()


@pytest.mark.parametrize("whose", ["the manual's", "pyvene's"])
def test_an_intervention_trains_and_is_saved_alone(whose, tmp_path):
    edit = from_the_manual("LowRankEdit")

    class Ours(pyvene.TrainableIntervention, pyvene.DistributedRepresentationIntervention):
        def __init__(self, **options):
            super().__init__(**options)
            self.edit = edit(int(self.embed_dim), options["low_rank_dimension"])

        def forward(self, base, source=None, subspaces=None, **options):
            return self.edit(base)

    def build():
        if whose == "pyvene's":
            return convert_orthogonal(intervenable(pyvene.LowRankRotatedSpaceIntervention))
        return intervenable(Ours)

    model = build()
    (intervention,) = model.interventions.values()
    optimizer = torch.optim.AdamW(model.get_trainable_parameters(), 0.02)
    if whose == "pyvene's":
        auto_rebase(model, optimizer)
        layer = intervention.rotate_layer
    else:
        keep_orthogonal([layer := intervention.edit.basis], optimizer)
    first = loss_of(model).item()
    for _ in range(40):
        optimizer.zero_grad()
        loss_of(model).backward()
        optimizer.step()
    assert loss_of(model) < 0.9 * first and deviation(layer.weight) < 2e-5

    model.save_intervention(tmp_path, include_model=False)
    (file,), loaded = tmp_path.iterdir(), build()
    # pyvene's own `load_intervention` needs a GPU.
    next(iter(loaded.interventions.values())).load_state_dict(torch.load(file))
    assert_close(loss_of(loaded), loss_of(model))
