"""Digests of the files that produce a model's outputs."""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path

from calibrant.models.fingerprint import labels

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


def local_modules(script: Path, root: Path | None = None) -> dict[str, str]:
    """The digests of a script's `imported_files`."""
    root = root or script.parent
    return {
        labels.MODULE.format(relative_name(path, root)): file_digest(path)
        for path in imported_files(script, root)
    }


def imported_files(script: Path, root: Path | None = None) -> set[Path]:
    """The modules beside a Python script that it imports, however indirectly."""
    seen, stack = {script}, [script] if script.suffix == ".py" else []
    while stack:
        for path in _imports(stack.pop(), root or script.parent):
            if path not in seen:
                seen.add(path)
                stack.append(path)
    return seen - {script}


def relative_name(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name


def _imports(script: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(script.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
            for alias in node.names:
                path = script.parents[min(level, len(script.parents)) - 1] if level else root
                for part in filter(None, f"{package}.{alias.name}".split(".")):
                    path = path / part
                    yield from filter(Path.is_file, (Path(f"{path}.py"), path / "__init__.py"))
