"""Study text as people save and type it."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from mdpcbm.common.files import read_bytes

_MOST_BYTES = 1_000_000
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
# What word processors and web pages put in place of plain quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0\u202f\u2212", '"""\'\'  -', "\u200b\ufeff")


def parse_file(path: Path) -> dict[str, Any]:
    """TOML, or JSON if the name says so."""
    text = re.sub(r"\r+\n?", "\n", _decode(read_bytes(path, _MOST_BYTES))).rstrip("\x1a")
    parse: Any = json.loads if path.suffix.lower() == ".json" else tomllib.loads
    try:
        try:
            keys = parse(text)
        except ValueError:
            keys = parse(_tidy(text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a valid study: {error}.{_hint(text, str(error))}") from None
    if not isinstance(keys, dict):
        raise ValueError(f"{path} is not a valid study: it must be a table of keys.")
    if "format" in keys and "policy" in keys:
        raise ValueError(f"{path} is a saved plan, which only advise and compare take. Name readings or a study.")
    return keys


def parse_value(text: str) -> Any:
    """A TOML value; anything else is a word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return raw.decode("cp1252", errors="replace")


def _tidy(text: str) -> str:
    """Mend what has only one possible meaning. It is tried on text that is not valid as it stands."""
    text = text.translate(_TYPOGRAPHY)
    text = re.sub(r"(?m)(=\s*)(True|False|TRUE|FALSE)\b", lambda found: found[1] + found[2].lower(), text)
    text = re.sub(r"(?m)(=\s*-?)\.(\d)", r"\g<1>0.\2", text)
    return re.sub(r'(?m)^(\s*(?:file|outcomes)\s*=\s*)"([^"\'\n]*)"', r"\1'\2'", text)


def _hint(text: str, error: str) -> str:
    found, lines = re.search(r"line (\d+)", error), text.split("\n")
    if not found or int(found[1]) > len(lines):
        return ""
    line = lines[int(found[1]) - 1].strip()[:80]
    if re.search(r"=\s*-?\d+,\d", line):
        return f" The line is {line!r}. Write numbers with a decimal point, and no thousands separator."
    return f" The line is {line!r}. Write key = value, with words in double quotes."
