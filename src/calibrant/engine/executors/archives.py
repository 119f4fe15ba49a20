"""Files as bytes, for workers that share no file system with us."""

import os
import stat
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias


class ArchiveEntry(NamedTuple):
    """A file, a folder or a link. `content` is compressed, or is where a link leads."""

    name: str
    mode: int
    content: bytes


FileArchive: TypeAlias = list[ArchiveEntry]


def pack(entries: Iterable[tuple[str, Path]], *, keep_links: bool = False) -> FileArchive:
    """Read some paths, each under a name. A folder's content must be listed too."""
    archive = []
    for name, path in entries:
        mode = (path.lstat() if keep_links else path.stat()).st_mode
        if stat.S_ISLNK(mode):
            archive.append(ArchiveEntry(name, mode, os.fsencode(path.readlink())))
        elif stat.S_ISREG(mode):
            archive.append(ArchiveEntry(name, mode, zlib.compress(path.read_bytes(), 1)))
        elif stat.S_ISDIR(mode):
            archive.append(ArchiveEntry(name, mode, b""))
    return archive


def pack_folder(folder: Path, mirror: Path | None) -> FileArchive:
    """A run's folder. Its links into a `mirror` are made to lead to the originals."""
    inside = ((path.relative_to(folder).as_posix(), path) for path in sorted(folder.rglob("*")))
    prefix = os.fsencode(mirror) if mirror else b""
    return [
        entry._replace(content=entry.content.removeprefix(prefix))
        if stat.S_ISLNK(entry.mode)
        else entry
        for entry in pack(inside, keep_links=True)
    ]


def unpack(archive: FileArchive, folder: Path) -> None:
    """Lay an archive out in a folder."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, mode, content in archive:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if stat.S_ISDIR(mode):
            path.mkdir(exist_ok=True)
        elif stat.S_ISLNK(mode):
            path.symlink_to(os.fsdecode(content))
        else:
            path.write_bytes(zlib.decompress(content))
            path.chmod(stat.S_IMODE(mode) | 0o200)


def mirrored(path: Path) -> str:
    """An absolute path as a name below another folder, where `../` still leads where it did."""
    return Path(*Path(os.path.normpath(path)).parts[1:]).as_posix()
