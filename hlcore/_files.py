"""Reading text as any editor saves it, and writing files that are never left half done."""

import codecs
import os
import shutil
import tomllib
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from hlcore._errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]

MAX_TOML_BYTES = 1 << 20
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath, limit: int, error: type[InputError]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise error(f"Expected the path of a file, not a {type(path).__name__}.")
    try:
        with open(Path(path).expanduser(), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            # A pipe reports no size, so it is read up to the limit.
            content = b"" if size > limit else stream.read((size or limit) + 1)
    except (OSError, ValueError) as cause:
        raise error(f"Cannot read {path}: {getattr(cause, 'strerror', cause)}.") from None
    if max(size, len(content)) > limit:
        raise error(f"{path} is larger than the limit of {limit >> 20:,} MiB.")
    return content


def guess_encoding(content: bytes) -> str:
    """What the bytes show of their encoding; Windows-1252 where they are not Unicode."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.isascii() or content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_toml(path: FilePath, error: type[InputError]) -> tuple[dict[str, Any], str]:
    """The tables of a TOML file, and its text."""
    content = read_bytes(path, MAX_TOML_BYTES, error)
    source = content.decode(guess_encoding(content), errors="replace")
    source = source.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")
    try:
        return tomllib.loads(source), source
    except (ValueError, RecursionError) as cause:
        hint = ""
        if any(quote in source for quote in "\u201c\u201d\u2018\u2019"):
            hint = " It holds curly quotes: use straight ones."
        elif "\u00a0" in source:
            hint = " It holds no-break spaces: use plain ones."
        raise error(f"{path} is not valid TOML: {cause}.{hint}") from None


def check_writable(path: FilePath) -> None:
    """Refuse a destination before the work that would fill it is done."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not target.exists() and not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: the folder {target.parent} is read-only.")
    # Only Windows refuses to replace a file that is marked read-only.
    if target.is_file() and (os.name == "nt" or os.access(target, os.W_OK)):
        try:  # neither changes the file, and a program that holds it may allow one of them
            open(target, "r+b").close()
            os.replace(target, target)
        except OSError:
            raise InputError(
                f"Cannot write {path}: it is read-only, or open in a program such as Excel. "
                "Close it, or choose another name."
            ) from None


def write_atomically(path: FilePath, content: bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process dies."""
    check_writable(path)
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        target.write_bytes(content)  # a pipe or a device must not be replaced
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb") as stream:
            if target.exists():  # before any content, which may be patients' data
                _copy_access(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as cause:
        raise InputError(f"Cannot write {path}: {cause.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path) -> None:
    status = source.stat()
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):  # the group alone needs no privilege
            with suppress(OSError):
                os.chown(target, owner, status.st_gid)
    with suppress(OSError):  # some file systems have no permissions
        shutil.copystat(source, target)  # with any access-control list


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise InputError(f"Cannot make the folder {folder}: {cause.strerror}.") from None
