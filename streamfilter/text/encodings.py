"""Bytes to text, for files as editors and spreadsheets save them."""

import codecs
from collections.abc import Iterable
from contextlib import suppress

from streamfilter.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257",
    "cp932", "gb18030", "cp949", "cp950", "cp850", "cp866", "koi8_r", "mac_roman",
)  # fmt: skip


def detect_encoding(head: bytes, expected: Iterable[str] = (), stray_share: float = 0.33) -> tuple[str, int]:
    """The codec of a file that starts with `head`, and the length of its byte-order mark.

    `head` may end in the middle of a character. A legacy code page is not marked in the file:
    the one in which a word of `expected` (such as a column name) appears wins, else the likeliest.
    Text is UTF-8 while stray bytes are at most `stray_share` of its characters beyond ASCII.
    """
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec, len(mark)
    even, odd = head[0:2000:2], head[1:2000:2]
    if odd.count(0) > len(odd) / 3 > 4 * even.count(0):
        return "utf-16-le", 0
    if even.count(0) > len(even) / 3 > 4 * odd.count(0):
        return "utf-16-be", 0
    # A stray byte does not make UTF-8 a code page, in which every other accent would be misread.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    strays = text.count("\ufffd") - head.count("\ufffd".encode())
    if strays <= stray_share * (len(text) - len(text.encode("ascii", "ignore"))):
        return "utf-8", 0
    return _code_page(head, [word.casefold() for word in expected if not word.isascii()]), 0


def named_encoding(charset: str, detected: str) -> str:
    """The codec that a user names, with the byte order that was detected and without a mark of its own."""
    try:
        codec = codecs.lookup(charset).name
        "a".encode(codec)
    except LookupError:
        raise InputError(f"--charset {charset} is unknown; try utf-8, utf-16, cp1252 or cp1251") from None
    if codec in ("utf-16", "utf-32"):
        return codec + ("-be" if detected.endswith("-be") else "-le")
    return codec.removesuffix("-sig")


def decode_text(data: bytes) -> str:
    """A whole file as text, without its byte-order mark and with every line ending as a newline."""
    codec = detect_encoding(data)[0]
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not {codec} text; mend it, and save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _code_page(head: bytes, expected: list[str]) -> str:
    # Lines of digits say nothing about the language, and drown the few that do.
    sample = b"\n".join(dict.fromkeys(line for line in head.splitlines() if not line.isascii()))[:65536]
    readings = {}
    for codec in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            readings[codec] = codecs.getincrementaldecoder(codec)().decode(sample)
    for codec, text in readings.items():
        if any(word in text.casefold() for word in expected):
            return codec
    if "cp1252" in readings and _looks_western(readings["cp1252"]):
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings))


def _looks_western(text: str) -> bool:
    """Western languages have their accents one or two at a time, and no symbols inside words."""
    run = 0
    for before, character, after in zip(" " + text, text, text[1:] + " ", strict=False):
        run = 0 if character.isascii() else run + 1
        inside_word = before.isalpha() and after.isalpha()
        if run > 2 or (run and inside_word and not character.isalpha() and character not in "’´·–—°\xa0"):
            return False
    return True
