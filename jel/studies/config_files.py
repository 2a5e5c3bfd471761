"""Reading a config file as people save it, and matching names as people type them."""

import codecs
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jel.backend.messages import did_you_mean

_MAX_BYTES = 2**22
MAX_DEPTH = 16
MAX_VALUES = 10_000  # in one list


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, whatever its byte-order mark, Unicode encoding or line endings."""
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} is larger than {_MAX_BYTES >> 20} MiB, the limit for a config")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}: line {line} is not {encoding} text; save it as UTF-8") from None
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise ValueError(f"{path} is nested past the limit of {MAX_DEPTH} levels") from None
    except tomllib.TOMLDecodeError as error:
        odd = [c for c in "\u201c\u201d\u2018\u2019\u00a0\u2212" if c in text]
        hint = f". It holds {odd[0]!r}, which a word processor may have put in" if odd else ""
        raise ValueError(f"{path} is not valid TOML: {error}{hint}") from None


def require_small(value: Any, key: str = "the config", depth: int = 0) -> None:
    """Refuse a config that is too deep, or holds too long a list or too large a number, to read."""
    if depth > MAX_DEPTH:
        raise ValueError(f"{key} is nested past the limit of {MAX_DEPTH} levels")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ValueError(f"{key} is past the limit of {sys.float_info.max:.2g} for a number")
    if isinstance(value, Mapping):
        for name, item in value.items():
            require_small(item, str(name) if name != "name" else key, depth + 1)
    elif isinstance(value, list | tuple | range) or getattr(value, "ndim", False):
        if len(value[: MAX_VALUES + 1]) > MAX_VALUES:
            raise ValueError(f"{key} is a list past the limit of {MAX_VALUES:,} values")
        for item in value:
            require_small(item, key, depth + 1)


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    # A config starts with an ASCII character, so in UTF-16 one of its first two bytes is zero.
    if raw.startswith(codecs.BOM_UTF16_LE) or raw[1:2] == b"\0":
        return "UTF-16-LE"
    if raw.startswith(codecs.BOM_UTF16_BE) or raw[:1] == b"\0":
        return "UTF-16-BE"
    return "UTF-8"


def _folded(name: str) -> str:
    return name.casefold().strip().replace("_", "").replace("-", "")


def matched(name: Any, known: Iterable[str], kind: str) -> str:
    """The known name that `name` is, up to letter case; or an error with the nearest one."""
    spellings = {_folded(option): option for option in known}
    if isinstance(name, str) and _folded(name) in spellings:
        return spellings[_folded(name)]
    options = f"choose from {', '.join(spellings.values())}" if spellings else "there are none"
    hint = did_you_mean(name, spellings.values(), _folded) or options
    raise ValueError(f"unknown {kind} {name!r}; {hint}")


def with_known_keys(table: Mapping[Any, Any], known: Iterable[str], kind: str) -> dict[str, Any]:
    """The table with its keys spelt as they are known."""
    known, result = list(known), {}
    for key, value in table.items():
        name = matched(key, known, kind)
        if name in result:
            raise ValueError(f"the {kind} {name!r} is given twice")
        result[name] = value
    return result
