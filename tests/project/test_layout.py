import ast
import inspect
import typing

import torch_plr
from tests.processes import ROOT

LAYERS = [
    "_torch_internals",
    "_map",
    "_layers",
    "_stats.extras",
    "_stats.warning",
    "_stats.seeding",
    "_stats.tolerances",
    "_stats.data",
    "_stats.models",
    "_stats.optimize",
    "_stats.search",
    "_stats.inference",
    "_stats.mixtures",
    "_stats.results",
    "_stats.api",
    "types",
    "_drawing",
    "plot",
    "sklearn",
]


# Meant for others despite their underscores: by named tuples, notebooks and torch.distributions.
PROTOCOLS = {"_replace", "_asdict", "_fields", "_repr_html_"}
PROTOCOLS |= {"_get_checked_instance", "_validate_args", "_validate_sample"}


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


def private_names(tree):
    """Underscored names that a file defines, and those that it uses on any object."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
            used |= set() if node.module.startswith("torch_plr") else set(node.module.split("."))
    return defined, {name for name in used if name.startswith("_") and not name.endswith("__")}


def test_only_one_file_uses_the_private_names_of_other_libraries():
    names = {
        path: private_names(ast.parse(path.read_text("utf-8")))
        for path in (ROOT / "torch_plr").rglob("*.py")
        if path.name != "_torch_internals.py"
    }
    assert names
    ours = set().union(*(defined for defined, _ in names.values()))
    for path, (_, used) in names.items():
        assert not used - ours - PROTOCOLS, path


def test_every_type_that_a_public_call_returns_can_be_imported():
    public = [getattr(torch_plr, name) for name in torch_plr.__all__]
    public += [getattr(torch_plr.types, name) for name in torch_plr.types.__all__]
    calls = [each for each in public if inspect.isfunction(each)]
    for kind in filter(inspect.isclass, public):
        members = vars(kind).items()
        calls += [each for name, each in members if inspect.isfunction(each) and name[0] != "_"]
    returned = {typing.get_type_hints(call).get("return") for call in calls}
    returned |= {part for kind in returned for part in typing.get_args(kind)}  # As in `X | None`.
    ours = [kind for kind in returned if getattr(kind, "__module__", "").startswith("torch_plr")]
    assert len(ours) > 10
    assert [kind for kind in ours if inspect.isclass(kind) and kind not in public] == []
