"""Heavy packages that fgnav does not install by default."""

from importlib import import_module
from typing import Any

from fgnav.errors import InputError


def import_extra(module: str, extra: str, user: str) -> Any:
    """The module; or an error that names its `user`, and the command that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{user} needs the extra {extra} ({error}); in fgnav's folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
