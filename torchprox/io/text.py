"""A file's bytes as text, within a size limit."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchprox.io.notes import Notes

MAX_BYTES = 100_000_000
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


def require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES // 10**6} MB; select or add up some times")


def read_bytes(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    require_size(path, path.stat().st_size)
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is not a whole gzip file: {error}") from None
    require_size(path, len(content))
    return content


def decode(path: Path, content: bytes, encoding: str | None, notes: Notes) -> str:
    """Use the encoding given, else the one the file marks, else UTF-8, else Windows-1252 if that looks like words."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old .xls workbook, or has a password; save it as .xlsx or .csv")
    marked = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", errors="replace")
        # Western words have few accents in a row; other alphabets, read as Western ones, are nothing else.
        if marked or "\0" in text or re.search("\ufffd|[^\x00-\x7f]{4}|[ÃÂ][\x80-\xbf]", text):
            raise ValueError(
                f"{path}, row {row}: this is not {marked or 'UTF-8 or Windows-1252'} text. "
                "Save it as UTF-8, or set encoding to its code page, such as cp1251"
            ) from None
        example = text.split("\n", row)[row - 1].strip()[:60]
        notes.doubt(
            f"{path.name} is not UTF-8 and was read as Windows-1252, which makes row {row} {example!r}. "
            "If that is misspelt, set encoding."
        )
    return text.replace("\ufeff", "").rstrip("\x1a\0")
