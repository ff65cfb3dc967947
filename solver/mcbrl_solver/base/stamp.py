"""A digest of a package's code, which tells whether a compiled kernel is still current."""

import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable


def package_digest(package: str) -> str:
    """Hash the names and contents of the package's modules, in a folder or in an archive."""
    digest = hashlib.sha256()
    for name, content in _modules(files(package), package):
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()


def _modules(folder: Traversable, path: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _modules(entry, f"{path}/{entry.name}")
        elif entry.is_file() and entry.name.endswith((".py", ".pyc")):
            yield f"{path}/{entry.name}", entry.read_bytes()
