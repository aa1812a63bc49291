import ast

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


def test_no_file_uses_anothers_private_names():
    paths = list((ROOT / "torch_plr").rglob("*.py"))
    assert paths
    for path in paths:
        defined, used = private_names(ast.parse(path.read_text("utf-8")))
        assert path.name == "_torch_internals.py" or not used - defined - PROTOCOLS, path
