"""Import an optional dependency when it is first needed."""

import importlib
from typing import Any


def require(module: str, package: str, extra: str) -> Any:
    """Import `module`, or raise an error that names its `package` and torch_plr's `extra`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {package}, which is in torch_plr's optional extra [{extra}]. "
            f"Install it with: pip install {package}"
        ) from error
