"""Writes the API reference from the docstrings with pdoc: `python docs/reference.py FOLDER`."""

import inspect
import pkgutil
import re
import sys
from importlib import import_module
from pathlib import Path

import pdoc
from numpy.typing import ArrayLike

import fgnav


def public_modules():
    """Those with public names. pdoc finds a name that is imported on demand only once it is set."""
    for found in pkgutil.iter_modules(fgnav.__path__):
        if not found.name.startswith("_"):
            module = import_module(f"fgnav.{found.name}")
            vars(module).update({name: getattr(module, name) for name in module.__all__})
            if module.__all__:
                yield module.__name__


def short_annotation(annotation, *more, spell_out=inspect.formatannotation):
    """NumPy's aliases by their names; spelt out, each fills several lines."""
    text = spell_out(annotation, *more)
    text = re.sub(r"\b(typing|collections\.abc)\.", "", text)
    text = text.replace(spell_out(ArrayLike).removeprefix("Union[").removesuffix("]"), "ArrayLike")
    text = re.sub(
        r"numpy\.ndarray\[tuple\[[^]]*\], numpy\.dtype\[numpy\.(\w+)\]\]", r"NDArray[\1]", text
    )
    text = re.sub(r"Union\[([\w, ]+)\]", lambda union: union[1].replace(", ", " | "), text)
    return text.replace("NoneType", "None")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    inspect.formatannotation = pdoc.doc.formatannotation = short_annotation
    pdoc.render.configure(docformat="google", footer_text=f"fgnav {fgnav.__version__}")
    pdoc.pdoc(*public_modules(), output_directory=folder)
    sys.stdout.write(f"The reference is in {folder / 'index.html'}\n")
