"""What scripts/check_install runs in an environment that has only torch, numpy and the package."""

import contextlib
import importlib
import importlib.metadata
import importlib.resources
import io
import re
import sys
from pathlib import Path


def find_snippets(text):
    return list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def run_snippets(page):
    """Run a page's Python blocks in one namespace. Returns the page's text and their output."""
    text, namespace, output = (
        page.read_text(encoding="utf-8"),
        {"__name__": "snippets"},
        io.StringIO(),
    )
    with contextlib.redirect_stdout(output):
        for match in find_snippets(text):
            padding = "\n" * text.count("\n", 0, match.start(1))
            exec(compile(padding + match[1], str(page), "exec"), namespace)
    return text, output.getvalue()


def check_installation(readme):
    import torch_plr

    assert Path(torch_plr.__file__).is_relative_to(sys.prefix)
    assert importlib.resources.files(torch_plr).joinpath("py.typed").is_file()
    assert importlib.metadata.version("torch_plr") == torch_plr.__version__
    assert "LN-CPC" in run_snippets(readme)[1]
    x = [[0.0], [1.0], [3.0]]
    for package, use in {
        "matplotlib": lambda: importlib.import_module("torch_plr.plot"),
        "scikit-learn": lambda: importlib.import_module("torch_plr.sklearn"),
        "pandas": lambda: torch_plr.mardia_test(x).to_pandas(),
        "tqdm": lambda: torch_plr.fit(x, None, progress=True),
    }.items():
        try:
            use()
        except ImportError as error:
            assert f"pip install {package}" in str(error), error
        else:
            raise AssertionError(f"{package} should not be installed here")


if __name__ == "__main__":
    check_installation(Path(sys.argv[1]))
