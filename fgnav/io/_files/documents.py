"""JSON, TOML and YAML, with their syntax errors as one line."""

import json
import tomllib
from typing import Any

import yaml

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_text


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{path}: the JSON is nested too deeply") from error


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error


def parse_yaml(text: str, path: PathLike) -> Any:
    """The first document of `text`, which came from `path`."""
    try:
        return next((part for part in yaml.safe_load_all(text) if part), None)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place}: not valid YAML: {getattr(error, 'problem', error)}") from error
