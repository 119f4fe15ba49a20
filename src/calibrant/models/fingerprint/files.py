"""Digests of the files that produce a model's outputs."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from calibrant.models.fingerprint import labels
from calibrant.models.fingerprint.includes import included_by

# A larger file is digested by its size and by samples, so that starting a study stays quick.
# Heuristics, on which stored digests depend.
WHOLE_FILE_BYTES = 256_000_000
_SAMPLES, _SAMPLE_BYTES = 256, 65_536


def digest(data: bytes) -> str:
    """SHA-256, truncated to 16 hex digits."""
    return hashlib.sha256(data).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """The digest of a file's content; its date and path play no part."""
    size = path.stat().st_size
    try:
        with path.open("rb") as file:
            if size <= WHOLE_FILE_BYTES:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
            samples = []
            for i in range(_SAMPLES):
                file.seek((size - _SAMPLE_BYTES) * i // (_SAMPLES - 1))
                samples.append(file.read(_SAMPLE_BYTES))
            return digest(b"%d" % size + b"".join(samples))
    except PermissionError:  # a program may be executable and not readable
        return str(size)


def digests(files: Mapping[str, Path]) -> dict[str, str]:
    """The digest of each file, under the same label."""
    return {label: file_digest(path) for label, path in files.items()}


def local_modules(
    script: Path, root: Path | None = None, home: Path | None = None
) -> dict[str, Path]:
    """A script's `imported_files`, by their labels."""
    root, found = root or script.parent, {}
    # Those beside it come first, and keep their labels if one from elsewhere has the same name.
    paths = imported_files(script, root, home)
    for path in sorted(paths, key=lambda each: (not each.is_relative_to(root), each)):
        label = labels.MODULE.format(relative_name(path, root))
        while label in found:
            label += "'"
        found[label] = path
    return found


def imported_files(script: Path, root: Path | None = None, home: Path | None = None) -> set[Path]:
    """The user's own code that a script imports, sources or calls, however indirectly.

    `root` is where its imports begin, and `home` the study's folder.
    """
    roots = [root or script.parent]
    seen, stack = {script}, [script]
    while stack:
        for path in included_by(stack.pop(), roots, home):
            if path not in seen:
                seen.add(path)
                stack.append(path)
    return seen - {script}


def relative_name(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name
