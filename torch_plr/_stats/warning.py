"""Warn of something that makes a conclusion doubtful."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the user's own line, however deep in the library it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torch_plr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
