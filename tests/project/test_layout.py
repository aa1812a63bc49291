import ast

from tests.processes import ROOT

LAYERS = [
    "_torch_internals",
    "_map",
    "_layers",
    "_stats.extras",
    "_stats.data",
    "_stats.models",
    "_stats.fitting",
    "_stats.results",
    "_stats.analyses",
    "plot",
    "sklearn",
]


def height(module):
    name = module.removeprefix("torch_plr.")
    return next(index for index, layer in enumerate(LAYERS) if name.startswith(layer))


def test_imports_go_one_way():
    paths = [path for path in (ROOT / "torch_plr").rglob("*.py") if path.name != "__init__.py"]
    assert paths
    for path in paths:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_plr"):
                assert height(node.module) <= height(module), f"{module} imports {node.module}"
