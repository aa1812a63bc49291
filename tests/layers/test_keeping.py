"""`keep_orthogonal`: plain weights, which an optimiser's step keeps orthogonal."""

import copy
import warnings
from collections import defaultdict
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from tests.matrices import BOUND, Holder, deviation, householder_q, random_orthogonal
from tests.processes import on_two_ranks
from tests.recording import Recording
from torch_plr import keep_orthogonal, orthogonal, rebase

LAYERS = {
    "square": lambda: nn.Linear(9, 9),
    "tall": lambda: nn.Linear(3, 40),
    "wide": lambda: nn.Linear(12, 5),
    "large": lambda: nn.Linear(300, 310),
    "grouped": lambda: nn.Conv2d(4, 6, 3, groups=2),
    "transposed": lambda: nn.ConvTranspose1d(4, 6, 2, groups=2),
    "batch": lambda: Holder(torch.randn(2, 3, 4, 5)),
}
OPTIMISERS = {
    "SGD": partial(optim.SGD, lr=0.05, momentum=0.9),
    "fused SGD": partial(optim.SGD, lr=0.05, fused=True),
    "Adam": partial(optim.Adam, lr=0.01, eps=1e-6),
    "fused AdamW": partial(optim.AdamW, lr=0.01, eps=1e-6, fused=True),
}


def loss_of(layers, seed=0):
    generator, total = torch.Generator().manual_seed(seed), 0
    for weight in (layer.weight for layer in layers):
        target = torch.randn(weight.shape, generator=generator).to(weight.device)
        total = total + (weight - target).abs().pow(3).mean()
    return total


def train(layers, optimizer, steps=1):
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(layers).backward()
        optimizer.step()


def kept(layers, make_optimiser=OPTIMISERS["Adam"]):
    optimizer = make_optimiser([layer.weight for layer in layers])
    keep_orthogonal(layers, optimizer)
    return optimizer


def assert_trains_as_dense(plain, make_optimiser):
    dense = nn.ModuleList(orthogonal(copy.deepcopy(layer), base="dense") for layer in plain)
    ours, theirs = kept(plain, make_optimiser), make_optimiser(dense.parameters())
    for step in range(5):
        assert_close([layer.weight for layer in plain], [layer.weight for layer in dense])
        for layers, optimizer in ((plain, ours), (dense, theirs)):
            optimizer.zero_grad()
            for part in range(2):
                loss_of(layers, 2 * step + part).backward()
            optimizer.step()
        rebase(dense)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
@pytest.mark.parametrize("count", [1, 3])
def test_it_trains_as_a_dense_layer_that_is_rebased_at_every_step(count, optimiser):
    layers = [make().double() for make in LAYERS.values() for _ in range(count)]
    assert_trains_as_dense(layers, OPTIMISERS[optimiser])


def test_unitary_weights_too():
    shapes = [(5, 5), (5, 5), (7, 3), (2, 3, 7)]
    layers = [Holder(torch.randn(shape, dtype=torch.complex128)) for shape in shapes]
    assert_trains_as_dense(layers, OPTIMISERS["Adam"])


@pytest.mark.skipif(not hasattr(optim, "Muon"), reason="this torch has no Muon")
def test_muon_reaches_a_target():
    layer, target = nn.Linear(6, 20), random_orthogonal(20, 6).float()
    optimizer = kept([layer], partial(optim.Muon, lr=0.1))
    schedule = optim.lr_scheduler.LinearLR(optimizer, 1, 0, 100)
    for _ in range(100):
        optimizer.zero_grad()
        (layer.weight - target).square().sum().backward()
        optimizer.step()
        schedule.step()
    assert (layer.weight - target).abs().max() < 0.01 and deviation(layer.weight) < 2e-5


@pytest.mark.parametrize("rate", [1e-3, 1, 1e3, 1e30])
def test_any_finite_step_ends_accurate_whatever_its_neighbours(rate, device):
    layers = [Holder(torch.randn(40, 40).to(device)) for _ in range(3)]
    optimizer = kept(layers, partial(optim.SGD, lr=1))
    for layer, scale in zip(layers, (1e-3, rate, 1e-3), strict=True):
        layer.weight.grad = (scale * torch.randn(40, 40)).to(device)
    moved = []
    optimizer.register_step_pre_hook(
        lambda *_: moved.extend((each.weight - each.weight.grad).detach().cpu() for each in layers)
    )
    with torch.autocast(device.type, torch.bfloat16):
        optimizer.step()
    for layer, matrix in zip(layers, moved, strict=True):
        assert deviation(layer.weight) < BOUND[torch.float32]
        if rate <= 1:
            assert_close(
                layer.weight.cpu().double(), householder_q(matrix.double()), atol=1e-3, rtol=0
            )


@pytest.mark.parametrize("is_capturable", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_diverged_weight_is_nan_and_spoils_no_other(bad, is_capturable):
    layers = [nn.Linear(5, 5) for _ in range(2)]
    optimizer = kept(layers, OPTIMISERS["SGD"])
    optimizer.param_groups[0]["capturable"] = is_capturable
    loss_of(layers).backward()
    layers[0].weight.grad[2, 3] = bad
    optimizer.step()
    assert layers[0].weight.isnan().any() and deviation(layers[1].weight) < 2e-5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_a_model_may_be_cast_afterwards(dtype):
    layers = [nn.Linear(8, 8) for _ in range(2)]
    optimizer, first = kept(layers, OPTIMISERS["SGD"]), loss_of(layers)
    layers[0].to(dtype)
    train(layers, optimizer, 20)
    assert deviation(layers[0].weight) < BOUND.get(dtype, 1e-2) and loss_of(layers) < first


def test_the_model_stays_ordinary_and_a_weight_without_a_gradient_keeps_its_bits():
    used, unused, rotation = nn.Linear(8, 8), nn.Linear(8, 8), nn.Parameter(torch.randn(4, 4))
    weight, optimizer = used.weight, optim.AdamW([used.weight, unused.weight, rotation])
    keep_orthogonal((each for each in [used, used.weight, unused, rotation]), optimizer)
    before = unused.weight.detach().clone()
    train([used], optimizer)
    assert type(used) is nn.Linear and used.weight is weight and unused.weight.equal(before)
    assert list(used.state_dict()) == ["weight", "bias"] and deviation(rotation) < 2e-5


def test_a_run_resumes_bit_for_bit():
    whole, resumed = nn.Linear(100, 100), nn.Linear(100, 100)
    train([whole], optimizer := kept([whole]), 5)
    resumed.load_state_dict(whole.state_dict())
    (again := kept([resumed])).load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train([whole], optimizer, 3)
    train([resumed], again, 3)
    assert resumed.weight.equal(whole.weight)


def test_a_sparse_gradient_is_made_dense():
    layers = [layer := nn.Embedding(10, 3, sparse=True), copy.deepcopy(layer)]
    layers[1].sparse = False
    optimizer = kept(layers, partial(optim.SGD, lr=0.1))
    sum(each(torch.tensor([1, 4])).sum() for each in layers).backward()
    optimizer.step()
    assert_close(layers[0].weight, layers[1].weight)


class Delegating(optim.Optimizer):
    """As accelerate's wrapper does, it inherits without setting up any hooks."""

    def __init__(self, inner):
        self.inner, self.param_groups = inner, inner.param_groups

    def zero_grad(self):
        self.inner.zero_grad()

    def step(self, closure=None):
        return self.inner.step(closure)


class Lookahead(Delegating):
    """It writes to the weights after the inner step has ended."""

    def __init__(self, inner):
        super().__init__(inner)
        self.state, self.count = defaultdict(dict), 0

    def step(self, closure=None):
        super().step(closure)
        self.count += 1
        for parameter in self.param_groups[0]["params"]:
            slow = self.state[parameter].setdefault("slow_buffer", parameter.detach().clone())
            if self.count % 3 == 0:
                parameter.data.copy_(slow.lerp_(parameter.detach(), 0.5))


class MasterSGD(optim.Optimizer):
    def __init__(self, parameters, name="master_param"):
        super().__init__(parameters, {})
        self.name = name

    @torch.no_grad()
    def step(self):
        for parameter in self.param_groups[0]["params"]:
            master = self.state[parameter].setdefault(self.name, parameter.detach().clone())
            parameter.copy_(master.sub_(parameter.grad))


@pytest.mark.parametrize("wrap", [lambda inner: inner, Delegating], ids=["bare", "wrapped"])
@pytest.mark.parametrize("way", ["positional", "keyword", "scaled", "compiled"])
def test_every_way_to_step_gives_the_same_weight(way, wrap):
    layers = [layer := nn.Linear(3, 7), copy.deepcopy(layer)]
    train(layers[:1], kept(layers[:1], OPTIMISERS["SGD"]))
    optimizer = kept(
        layers[1:], lambda weights: wrap(optim.SGD(weights, 0.05, fused=wrap is not Delegating))
    )

    def closure():
        (loss := loss_of(layers[1:])).backward()
        return loss

    if way == "positional":
        assert optimizer.step(closure) > 0
    elif way == "keyword":
        assert optimizer.step(closure=closure) > 0
    elif way == "scaled":
        scaler = torch.amp.GradScaler("cpu")
        scaler.scale(loss_of(layers[1:])).backward()
        scaler.step(optimizer)
    else:
        closure()
        torch.compile(lambda: optimizer.step(), backend="eager")()
    assert_close(layers[1].weight, layers[0].weight)


@pytest.mark.parametrize("fused", [False, True])
def test_a_step_that_the_scaler_skips_changes_nothing(fused):
    layer, scaler = nn.Linear(8, 8), torch.amp.GradScaler("cpu")
    optimizer, before = kept([layer], partial(optim.Adam, fused=fused)), layer.weight.clone()
    scaler.scale(layer.weight.sum() * torch.inf).backward()
    scaler.step(optimizer)
    assert_close(layer.weight, before)


def test_a_wrapper_that_writes_after_the_inner_step():
    layer = nn.Linear(8, 8)
    optimizer = kept([layer], lambda weights: Lookahead(optim.Adam(weights, 0.1)))
    schedule, first = optim.lr_scheduler.StepLR(optimizer, 100), loss_of([layer])
    for _ in range(7):
        train([layer], optimizer)
        schedule.step()
        assert deviation(layer.weight) < 2e-5
    assert loss_of([layer]) < 0.9 * first


def test_master_weights_follow():
    layers = [layer := nn.Linear(8, 8).double(), copy.deepcopy(layer)]
    train(layers[:1], kept(layers[:1], partial(optim.SGD, lr=1)), 10)
    train(layers[1:], kept(layers[1:], MasterSGD), 10)
    assert_close(layers[1].weight, layers[0].weight)


def test_what_may_be_a_copy_warns_once_and_a_schedule_free_iterate_raises():
    layer = nn.Linear(8, 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train([layer], kept([layer], partial(MasterSGD, name="shadow")), 3)
    assert len(caught) == 1 and "['shadow']" in str(caught[0].message)
    with pytest.raises(ValueError, match="schedule-free"):
        train([layer], kept([layer], partial(MasterSGD, name="z")))


@pytest.mark.parametrize("wrap", [lambda inner: inner, Delegating], ids=["bare", "wrapped"])
def test_removing_frees_the_weight(wrap):
    layer = nn.Linear(8, 8)
    optimizer = wrap(optim.SGD(layer.parameters(), 1))
    with keep_orthogonal(layer, optimizer) as handle:
        train([layer], optimizer)
    handle.remove()
    train([layer], optimizer)
    assert deviation(layer.weight) > 0.01 and "step" not in vars(optimizer)


@pytest.mark.parametrize(
    ("make_bad", "message"),
    [
        (lambda: orthogonal(nn.Linear(3, 3)), "already parametrised"),
        (lambda: orthogonal(nn.Linear(3, 3)).weight, "does not hold it"),
        (lambda: nn.Linear(3, 3), "does not hold it"),
        (lambda: nn.LazyLinear(3), "no values"),
        (lambda: nn.Tanh(), "module that has a weight"),
        (lambda: "weight", "module that has a weight"),
    ],
)
def test_a_bad_weight_is_named_and_nothing_changes(make_bad, message):
    layer = nn.Linear(8, 8)
    before, optimizer = layer.weight.clone(), optim.SGD(layer.parameters(), 1)
    with pytest.raises((TypeError, ValueError), match=rf"weights\[1\].*{message}"):
        keep_orthogonal([layer, make_bad()], optimizer)
    with pytest.raises(ValueError, match=r"weights\[1\].*matrix"):
        keep_orthogonal([layer, layer.bias], optimizer)
    assert layer.weight.equal(before)
    train([layer], optimizer)
    assert deviation(layer.weight) > 0.01


@pytest.mark.parametrize(
    "make_optimiser",
    [
        optim.LBFGS,
        lambda weights: Delegating(optim.LBFGS(weights)),
        type("AdamWScheduleFree", (optim.AdamW,), {}),
        list,
    ],
)
def test_an_unsuitable_optimiser_is_sent_to_the_parametrisation(make_optimiser):
    layer = nn.Linear(8, 8)
    before = layer.weight.clone()
    with pytest.raises((TypeError, ValueError), match=r"se orthogonal\(layer"):
        kept([layer], make_optimiser)
    assert layer.weight.equal(before)


def test_a_step_reads_the_host_once(device):
    if device.type != "standin":
        pytest.skip("only the stand-in counts reads")
    layers = [make().to(device) for make in LAYERS.values() for _ in range(2)]
    optimizer = kept(layers, OPTIMISERS["SGD"])
    train(layers, optimizer, 2)
    counts = type(layers[0].weight.grad)
    counts.waits.clear(), counts.uploads.clear()
    optimizer.step()
    assert (counts.waits, counts.uploads) == (["tolist"], [])


def test_a_capturable_step_replays_with_no_host(device):
    layers = [make().to(device) for make in (LAYERS["tall"], LAYERS["tall"], LAYERS["grouped"])]
    twins = copy.deepcopy(layers)
    ours, theirs = (kept(each, partial(optim.SGD, lr=0.05)) for each in (layers, twins))
    ours.param_groups[0]["capturable"] = True  # torch's own allow that only on a GPU.
    train(layers, ours)
    with Recording() as graph:
        ours.zero_grad()
        sum(layer.weight.pow(3).sum() for layer in layers).backward()
        ours.step()
    train(twins, theirs)
    for _ in range(3):
        graph.replay()
        theirs.zero_grad()
        sum(layer.weight.pow(3).sum() for layer in twins).backward()
        theirs.step()
    assert_close(*([layer.weight.cpu() for layer in each] for each in (layers, twins)))


def run_network(way, rows=slice(None), seed=0):
    torch.manual_seed(seed)
    layers = [nn.Linear(6, 9), nn.Linear(9, 9), nn.Linear(9, 9), nn.Linear(9, 3)]
    model, make_optimiser = nn.Sequential(*layers).double(), optim.Adam
    torch.manual_seed(100)
    x, y = torch.randn(16, 6).double(), torch.randn(16, 3).double()
    if way in ("DDP", "ZeRO"):
        model = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
    if way == "ZeRO":
        from torch.distributed.optim import ZeroRedundancyOptimizer

        make_optimiser = partial(ZeroRedundancyOptimizer, optimizer_class=optim.Adam)
    if way == "fully_shard":
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        fully_shard(layers[1], mesh=(mesh := init_device_mesh("cpu", (2,))))
        fully_shard(model, mesh=mesh)
    optimizer = make_optimiser(model.parameters(), lr=0.05, eps=1e-6)
    with torch.no_grad():
        model(x)  # This leaves the root's parameters gathered.
    keep_orthogonal(layers, optimizer)
    for _ in range(10):
        optimizer.zero_grad()
        (model(x[rows]) - y[rows]).square().mean().backward()
        optimizer.step()
    with torch.no_grad():
        return model(x)


def run_on_rank(rank):
    rows = slice(rank, None, 2)
    outputs = [run_network(way, rows, seed=rank) for way in ("DDP", "ZeRO")]
    if hasattr(torch.cpu.Stream, "record_event"):  # An older torch cannot shard on the CPU.
        outputs.append(run_network("fully_shard", rows))
    return outputs


@pytest.mark.slow
def test_two_ranks_match_one_process(tmp_path):
    expected = run_network("alone")
    for outputs in on_two_ranks(run_on_rank, tmp_path):
        assert_close(outputs, [expected] * len(outputs))
