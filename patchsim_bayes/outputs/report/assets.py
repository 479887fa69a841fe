"""The report's script and style, joined from the files in `html/` so that the page needs no other file."""

import re
from importlib import resources

# A module comes after those whose constants it reads as it loads.
_MODULES = "data text axes chart series histogram gallery search colours shapes canvas raster map main"
_STYLES = "report charts print"
_MODULE_SYNTAX = re.compile(r"^import [^;]*;\n|^export ", re.MULTILINE)


def script() -> str:
    """The modules share one scope here, so no two may declare the same name."""
    return '"use strict";\n' + _MODULE_SYNTAX.sub("", _joined(_MODULES, "js"))


def style() -> str:
    return _joined(_STYLES, "css")


def _joined(names: str, suffix: str) -> str:
    folder = resources.files(__package__).joinpath("html")
    return "\n".join(folder.joinpath(f"{name}.{suffix}").read_text("utf-8") for name in names.split())
