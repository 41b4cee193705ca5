"""Bytes in any usual encoding, turned into UTF-8 with plain line ends."""

import codecs
import re

from mdpcbm.readings.options import fix

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A few words are all there is to go on, so only code pages in wide use compete.
_CODE_PAGES = ["gb18030", "cp932", "big5", "cp1251", "cp1252", "cp1250", "cp1253"]


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding is None:
        encoding = _unicode_form(data)
    if encoding is None:
        encoding = _code_page(data)
        notes.append(
            f"The file is not UTF-8, and was read as {encoding}. If names look wrong, give encoding (--encoding)."
        )
    try:
        if encoding != "utf-8" or not data.isascii():
            data = data.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"{fix(encoding=encoding)} is not a known encoding. Try utf-8, cp1252 or gbk.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(f"line {line} is not valid {encoding}. Give the file's own encoding (--encoding).") from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        # Fixed-width exports pad fields with NULs; one inside a number is damage, and is left to be reported.
        data = re.sub(rb"(?<=[\d.])\0+(?=[\d.])", "\ufffd".encode(), data).replace(b"\0", b"")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 8:
        raise ValueError("it is neither text nor an xlsx workbook. Save it as CSV or xlsx.")
    return data.removesuffix(b"\x1a")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > 0.6 * len(odd) > 3 * even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.6 * len(even) > 3 * odd.count(0):
        return "utf-16-be"
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    foreign = (field for field in re.split(rb"[\n\r,;\t]", data[:1_000_000]) if not field.isascii())
    sample = b" ".join(dict.fromkeys(foreign))
    # Western text has its accents one or two at a time, among ASCII letters.
    if re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\x7e]){2}", sample):
        # Chinese decodes as Korean too, but then not to common syllables alone.
        korean = re.fullmatch(r"[\0-\x7f\uac00-\ud7a3]+", sample.decode("euc_kr", "replace"))
        best = from_bytes(sample, cp_isolation=["cp949"] if korean else _CODE_PAGES).best()
        if best is not None:
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
