"""Reading text as people save it, and writing files so that a failure loses nothing."""

import codecs
import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TypeAlias

from mcbrl_ppl._support.errors import MCBRLError
from mcbrl_solver.base.interrupts import cleaning_up, uninterrupted

PathLike: TypeAlias = str | os.PathLike[str]
LARGEST_TEXT = 500_000_000  # bytes


def file_error(path: PathLike, line: int | None, cause: object) -> MCBRLError:
    return MCBRLError(f"{os.fspath(path)}{'' if line is None else f', line {line}'}: {cause}")


def too_large(path: PathLike) -> MCBRLError:
    return file_error(path, None, f"is larger than the limit of {LARGEST_TEXT // 10**6} MB.")


def read_bytes(path: PathLike) -> bytes:
    try:
        with Path(path).open("rb") as file:
            is_large = os.fstat(file.fileno()).st_size > LARGEST_TEXT
            data = b"" if is_large else file.read(LARGEST_TEXT + 1)
    except OSError as error:
        raise file_error(path, None, f"cannot be read ({error.strerror}).") from None
    if is_large or len(data) > LARGEST_TEXT:
        raise too_large(path)
    return data


def read_text(path: PathLike) -> str:
    return decoded(read_bytes(path))


def decoded(data: bytes) -> str:
    """Decode UTF-8, -16, -32 or else Windows Latin-1, and make every line ending a newline."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@dataclass
class Changes:
    """Files that change together."""

    drafts: dict[Path, Path] = field(default_factory=dict)  # by the path that each is for
    obsolete: list[Path] = field(default_factory=list)

    def apply(self) -> None:
        with uninterrupted():
            for path, draft in self.drafts.items():
                with _naming_failure(path):
                    draft.replace(path.resolve())
            for path in self.obsolete:
                with _naming_failure(path):
                    path.unlink(missing_ok=True)

    def discard(self) -> None:
        for draft in list(self.drafts.values()):
            with suppress(OSError):
                draft.unlink()


_CHANGES: ContextVar[Changes | None] = ContextVar("changes", default=None)


@contextmanager
def replacing_together() -> Iterator[Changes]:
    """Files written within take their places at the end, and none does after a failure."""
    if (outer := _CHANGES.get()) is not None:
        yield outer
        return
    changes = Changes()
    token = _CHANGES.set(changes)
    try:
        with cleaning_up(changes.discard):
            yield changes
            changes.apply()
    finally:
        _CHANGES.reset(token)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once all is on disk."""
    target = Path(path).resolve()
    with replacing_together() as changes, _naming_failure(path), ExitStack() as stack:
        if target.is_dir():  # found now, since later other files may already have moved
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        draft = target.with_name(f".{secrets.token_hex(6)}.part")
        with uninterrupted():
            file = stack.enter_context(changes.drafts.setdefault(Path(path), draft).open("xb"))
        yield file
        file.flush()
        os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)


@contextmanager
def _naming_failure(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise file_error(path, None, f"cannot be written ({error.strerror or error}).") from None


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode(errors="backslashreplace") for line in lines)


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error(path, None, f"cannot be made a folder ({error.strerror}).") from None
    return Path(path)


def suffix_of(path: PathLike, allowed: Iterable[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise file_error(
            path, None, f"the name must end in one of {', '.join(allowed)}, to tell the format."
        )
    return suffix


def require_version(found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise MCBRLError(
            f"its format has version {found!r}, and this release reads up to {newest}. Upgrade "
            "mcbrl-ppl."
        )
