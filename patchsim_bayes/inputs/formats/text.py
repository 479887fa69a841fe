"""Files to text, whatever encoding they were saved in, and text that a spreadsheet cannot mistake for a formula."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
# Files that are said to be in one of these mostly use the further characters that Windows has for it.
_WIDER_ENCODINGS = {"shift_jis": "cp932", "gb2312": "gb18030", "gbk": "gb18030", "euc_kr": "cp949", "big5": "cp950"}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# The start of a cell, and a sign that opens neither a plain number nor a lone dash. %b is what may end a cell.
_FORMULA_CELL = rb'(?:^|[,;|\t\n])[ "]*+(?:[=@]|[+-](?![0-9.,]{0,40}(?:[eE][+-]?[0-9]+)?[ "]*+(?:[%b]|$)))'
_FULL_WIDTH = {0x3000: " "} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}


def narrowed(cell: str) -> str:
    """With full-width digits and signs as plain ones. Unicode's own NFKC would also make a digit of a footnote's ²."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def read_bytes(path: Path, place: str, limit: int) -> bytes:
    try:
        if not path.is_file():
            siblings = [sibling.name for sibling in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = nearest(path.name, set(siblings) - {path.name})
            relative = "Paths in a config are relative to the config." if place else "Check the path."
            raise InputError(place, f'there is no file "{path}".', hint + relative)
        if path.stat().st_size > limit:
            raise InputError(str(path), f"the file is over the limit of {limit // 2**20} MiB.", "Cut it down.")
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(place, f"cannot read {quoted(path)}: {error}.", "Check its name and permissions.") from None


def decode(raw: bytes, source: str) -> str:
    """Text with plain line ends."""
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    head = raw[:200]
    if not marked and head.count(0) > len(head) // 3:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in marked or ("utf-8-sig", "cp1252"):
        try:
            content = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in content:
            return content.replace("\r\n", "\n").replace("\r", "\n")
    remedy = "Save it as text (CSV for a table), in UTF-8. Or give a table's encoding, as in `encoding: shift_jis`."
    raise InputError(source, "this is not a text file, or not in an encoding that can be guessed.", remedy)


def recoded(raw: bytes, encoding: Setting, source: str) -> bytes:
    """As UTF-8, from the encoding that the config names. A byte order mark overrules that."""
    name = encoding.text("the name of an encoding")
    try:
        b"a".decode(name, "ignore")  # which also refuses codecs that are not for text
    except (LookupError, ValueError):
        encoding.fail(f"{quoted(name)} is not an encoding.", "Give a name such as utf-8, cp1250 or shift_jis.")
    if raw.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS))):
        return raw
    if wider := _WIDER_ENCODINGS.get(codecs.lookup(name).name):
        with suppress(UnicodeError):
            return raw.decode(wider).encode()
    try:
        return raw.decode(name).encode()
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{source}, line {line}", f"this is not {name} text.", "Correct `encoding`.") from None


def as_utf8(raw: bytes, source: str) -> bytes:
    """The same text, without a copy where the bytes already are that."""
    return raw if raw.isascii() and b"\0" not in raw and b"\r" not in raw else decode(raw, source).encode()


def shielded(cell: str) -> str:
    """A cell for a CSV file. The apostrophe makes a spreadsheet show it as text, and `unshielded` removes it."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def holds_a_formula(raw: bytes) -> bool:
    """Whether a spreadsheet might run some cell of this delimited file."""
    try:
        content = as_utf8(raw, "")
    except InputError:  # it has an `encoding`, and those keep the signs of a formula as they are in ASCII
        content = raw.replace(b"\r", b"\n")
    ends = rb";\t\n" if b";" in content or b"\t" in content else rb",\n"  # beside those, a comma may be a decimal mark
    return re.search(_FORMULA_CELL % ends, content) is not None


def unshielded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
