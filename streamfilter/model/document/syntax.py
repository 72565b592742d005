"""TOML, JSON and JSON Lines, told apart by content and parsed to plain data."""

import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

import msgspec

from streamfilter.errors import InputError
from streamfilter.limits import MAX_NESTING
from streamfilter.text.encodings import decode_text

MAX_DOCUMENT_BYTES = 64 * 1024 * 1024

_TOO_DEEP = f"the document nests more than {MAX_NESTING} maps and lists; check that it is a model document"
_TOML_KEY = re.compile(r"^\w+ *=", re.MULTILINE)
_JSON_START = re.compile(r"\s*(\{|\[\s*[{\]])")


def parse_json(data: bytes | str) -> Any:
    if len(data) > MAX_DOCUMENT_BYTES:
        raise InputError(f"the document is larger than {MAX_DOCUMENT_BYTES} bytes; use a smaller model")
    try:
        try:
            keys = msgspec.json.decode(data)
        except ValueError:
            # Slower, but it reads NaN as Python writes it, and its errors name a line.
            keys = json.loads(data if isinstance(data, str) else decode_text(data))
            json.dumps(keys, ensure_ascii=False).encode()  # Half a surrogate pair is not text.
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}" if error.lineno > 1 else f"column {error.colno}"
        raise InputError(f"not valid JSON at {where}: {error.msg}; {_cure(error.doc)}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"not valid JSON: {str(error)[:100]}") from None
    brackets = (
        data.count("[") + data.count("{") if isinstance(data, str) else data.count(b"[") + data.count(b"{")
    )
    if brackets > MAX_NESTING:
        _check_nesting(keys)
    return keys


def parse_file(data: bytes, suffix: str) -> Iterator[tuple[str, Any]]:
    """Each document's place in the file, in words for an error message, and its keys."""
    text = decode_text(data)
    if not text.strip():
        raise InputError("the file is empty; give a spec, or a model that `streamfilter fit` wrote")
    if not _JSON_START.match(text):
        yield "", _parse_toml(text, suffix)
        return
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > 1 and lines[0][1].rstrip().endswith("}") and lines[1][1].lstrip().startswith("{"):
        for number, line in lines:
            try:
                keys = parse_json(line)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            yield f", line {number}", keys
    elif not isinstance(keys := parse_json(text), list):
        yield "", keys
    elif not keys:
        raise InputError("the list holds no model document; give one that `streamfilter fit` wrote")
    else:
        yield from ((f", document {number}", item) for number, item in enumerate(keys, 1))


def _parse_toml(text: str, suffix: str) -> dict[str, Any]:
    try:
        # Text copied from a web page often has no-break spaces, which TOML forbids outside strings.
        keys = tomllib.loads(re.sub(r'("[^"\n]*"|\'[^\'\n]*\')|\xa0', lambda found: found[1] or " ", text))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        if suffix.lower() in (".json", ".jsonl") and not _TOML_KEY.search(text):
            raise InputError("not valid JSON: it has to begin with {, and cannot have comments") from None
        if suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet"):
            raise InputError("this is a data file, not a model document; name the model first") from None
        raise InputError(f"not valid TOML: {str(error)[:200]}; {_cure(text)}") from None
    _check_nesting(keys)
    return keys


def _cure(text: str) -> str:
    if "```" in text:
        return "remove the lines of backticks"
    if re.search("[=:] *\\[?[“”„‘’]", text):
        return 'replace the curly quotes with straight ones (")'
    if re.search(r"= *-?\d+,\d+ *$", text, re.MULTILINE):
        return "write numbers with a decimal point"
    return "check the quotes, commas and brackets there"


def _check_nesting(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        inner = (
            item.values() if isinstance(item, dict) else item
            for item in level
            if isinstance(item, dict | list)
        )
        level = [child for children in inner for child in children if isinstance(child, dict | list)]
        if not level:
            return
    raise InputError(_TOO_DEEP)
