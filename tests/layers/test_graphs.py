"""What compiled and exported graphs hold, since the slow path gives the same numbers."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import BASES
from torch_plr import orthogonal


def code_of(graph):
    return "".join(part.code for part in graph.modules() if hasattr(part, "code"))


def compiled_code(layer, x):
    """The code of the one graph that `torch.compile` makes of `layer`."""
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    assert_close(torch.compile(layer, fullgraph=True, backend=backend)(x), layer(x))
    (graph,) = graphs
    return code_of(graph)


@pytest.mark.parametrize("base", BASES)
def test_a_compiled_graph_holds_the_kernel(base):
    code = compiled_code(orthogonal(nn.Linear(4, 6), base=base), torch.eye(4))
    assert "ops.torch_plr.forward" in code
    assert "qr" not in code
    assert "float64" not in code


@pytest.mark.parametrize("shape", [(4, 4), (4, 6)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_capturable_graph_holds_cholesky_in_single_precision(dtype, shape):
    layer = orthogonal(nn.Linear(*shape, dtype=dtype), base="dense", capturable=True)
    code = compiled_code(layer, torch.eye(4, dtype=dtype))
    assert "cholesky" in code
    assert [word for word in ("ops.torch_plr", "qr", "float64", "complex128") if word in code] == []


@pytest.mark.skipif(not hasattr(torch.compiler, "is_exporting"), reason="new in torch 2.7")
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_graph_holds_only_torchs_operators_and_leaves_compiling_alone(strict):
    layer, x = orthogonal(nn.Linear(4, 6)), torch.eye(4)
    assert "ops.torch_plr" in compiled_code(layer, x)
    exported = code_of(torch.export.export(layer, (x,), strict=strict).graph_module)
    assert "linalg_qr" in exported
    assert "ops.torch_plr" not in exported
    assert "ops.torch_plr" in compiled_code(layer, x)
