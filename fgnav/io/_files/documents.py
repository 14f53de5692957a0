"""JSON, TOML, YAML and XML, with limits, and their syntax errors as one line."""

import json
import re
import tomllib
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
import yaml

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_text

MAX_NESTING = 64
MAX_ALIASED_VALUES = 100_000
_LARGEST_INTEGER = 10**100
_STRING = re.compile(r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"')


def read_json(path: PathLike) -> Any:
    return parse_json(read_text(path), path)


def parse_json(text: str, path: PathLike) -> Any:
    _require_shallow(_bracket_depth(text), path)
    try:
        return json.loads(text, object_pairs_hook=_mapping, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def read_toml(path: PathLike) -> dict[str, Any]:
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: PathLike) -> dict[str, Any]:
    # Each part of a dotted key is a level too, and a long one takes quadratic time.
    if re.search(rf"^[ \t\[]*(?:[\w\"' -]+\.){{{MAX_NESTING}}}", text, re.MULTILINE):
        _require_shallow(MAX_NESTING + 1, path)
    try:
        document = tomllib.loads(text)
        level: list[Any] = [document]
        for _ in range(MAX_NESTING + 1):
            level = [child for parent in level for child in _children(parent)]
    except RecursionError:
        level = [None]
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {str(error)[:200]}") from error
    _require_shallow(MAX_NESTING + bool(level), path)
    return document


def _children(value: Any) -> Iterable[Any]:
    if isinstance(value, int):
        _integer(value)
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()


class _Loader(yaml.SafeLoader):
    """Plain data within the limits. A date stays text, and a foreign tag is only a remark."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._values = self._aliased = 0
        self._sizes: dict[int, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        alias, before = self.check_event(yaml.AliasEvent), self._values
        self._depth += 1
        if self._depth > MAX_NESTING + 1:
            raise ValueError(f"it is nested too deeply, beyond the limit of {MAX_NESTING} levels")
        node = super().compose_node(parent, index)
        self._depth -= 1
        # An alias to a node that is not yet complete is a cycle, and has no end.
        size = self._sizes.get(id(node), MAX_ALIASED_VALUES + 1) if alias else 1
        self._values += size
        self._aliased += size if alias else 0
        if self._aliased > MAX_ALIASED_VALUES:
            raise ValueError(f"its aliases pass the limit of {MAX_ALIASED_VALUES} values")
        self._sizes[id(node)] = self._values - before
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        if isinstance(node, yaml.MappingNode):
            scalars = ((k.value, v) for k, v in node.value if isinstance(k, yaml.ScalarNode))
            _mapping((key, _bare(value)) for key, value in scalars if key != "<<")
        return super().construct_mapping(node, deep)

    def untagged(self, node: Any) -> Any:
        if isinstance(node, yaml.MappingNode):
            return self.construct_mapping(node, deep=True)
        if isinstance(node, yaml.SequenceNode):
            return self.construct_sequence(node, deep=True)
        return self.construct_scalar(node)

    def integer(self, node: Any) -> int:
        return _integer(self.construct_yaml_int(node) if len(node.value) < 200 else node.value)


for _tag in ("timestamp", "python/tuple", "opencv-matrix", "opencv-nd-matrix"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.untagged)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.integer)


def _bare(node: Any) -> Any:
    if isinstance(node, yaml.Node):
        return _bare(node.value)
    return node if isinstance(node, str) else [_bare(part) for part in node]


def parse_yaml(text: str, path: PathLike) -> Any:
    """The first document of `text`, which came from `path`."""
    try:
        return next((part for part in yaml.load_all(text, _Loader) if part), None)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place}: not valid YAML: {getattr(error, 'problem', error)}") from error
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: the YAML cannot be read: {str(error)[:200]}") from error


def parse_xml(text: str, path: PathLike) -> Element:
    """The root, with the names' prefixes taken off. A document type could define entities, which
    expand without bound, and is refused."""
    parser, builder, depth = expat.ParserCreate(), TreeBuilder(), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        _require_shallow(depth := depth + 1, path)
        builder.start(name.rpartition(":")[2], attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name.rpartition(":")[2])

    def refuse(*_: Any) -> None:
        raise InputError(f"{path}: XML with a document type is not read")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, refuse
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"{path}: not valid XML: {error}") from error
    return builder.close()


def _mapping(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping and mapping[key] != value:
            raise InputError(f"the key {key[:60]!r} is given twice, with different values")
        mapping[key] = value
    return mapping


def _integer(value: str | int) -> int:
    if (isinstance(value, str) and len(value) > 110) or abs(int(value)) > _LARGEST_INTEGER:
        raise ValueError("an integer has more than 100 digits")
    return int(value)


def _bracket_depth(text: str) -> int:
    bare = _STRING.sub("", text).encode(errors="replace")
    brackets = bare.translate(None, bytes(set(range(256)) - set(b"[]{}")))
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    return int(np.cumsum(np.where(opens, 1, -1)).max(initial=0))


def _require_shallow(depth: int, path: PathLike) -> None:
    if depth > MAX_NESTING:
        raise InputError(
            f"{path}: it is nested too deeply, beyond the limit of {MAX_NESTING} levels"
        )
