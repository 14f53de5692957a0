import importlib
import sys

SOURCE = """
from typing import NamedTuple
from fgnav.core.arrays import kernel

class {name}(NamedTuple):
    size: float

@kernel
def times(argument):
    return {factor} * argument.size
"""


def test_a_kernel_compiles_anew_after_an_upgrade_renames_its_argument(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name, factor in (("Old", 2), ("Renamed", 3)):
        (tmp_path / "upgraded.py").write_text(SOURCE.format(name=name, factor=factor))
        module = importlib.import_module("upgraded")
        assert module.times(getattr(module, name)(1.0)) == factor
        del sys.modules["upgraded"]


def test_the_command_compiles_each_part(fgnav):
    code, text, _ = fgnav("compile")
    parts = [line.partition(":")[0] for line in text.splitlines()]
    assert (code, parts) == (0, ["cameras", "polygons", "plans", "floor"])
