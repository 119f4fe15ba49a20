"""Match a model's fingerprint to the stored study that it resumes, if any."""

import platform
import secrets
from importlib import metadata

from calibrant.diagnostic import Diagnostic
from calibrant.engine.store.rows import StudyRow
from calibrant.engine.store.store import Store
from calibrant.errors import listing
from calibrant.study.study import Study


def resume_or_create(store: Store, study: Study, fresh: bool) -> tuple[StudyRow, list[Diagnostic]]:
    """The stored study whose runs this model would repeat, or else a new one and why."""
    fingerprint, rows = study.fingerprint(), store.studies()
    same = [row for row in rows if row.fingerprint == fingerprint]
    notes = []
    with store.transaction():
        if same and not fresh and not _all_failed(store, same[-1]):
            row = same[-1]
        else:
            row = store.add_study(fingerprint, secrets.randbits(32))
        if rows and rows[-1].fingerprint != fingerprint:
            old, again = rows[-1], "is resumed" if row in rows else "is new"
            changed = sorted({name for name, _ in old.fingerprint.items() ^ fingerprint.items()})
            notes.append(
                Diagnostic.note(
                    f"The model has changed ({listing(changed)}), so study {row.id} {again}. "
                    f"The earlier runs stay in the store as study {old.id}."
                )
            )
        versions = {name: metadata.version(name) for name in ("calibrant", "numpy", "scipy")}
        name = study.file.name if study.file else ""
        about = {
            "name": name,
            "text": study.text,
            "stages": len(study.stages),
            "diagnostics": [vars(each) for each in study.diagnostics],
            "versions": versions | {"python": platform.python_version()},
        }
        store.use_study(row.id, about)
    return row, notes


def _all_failed(store: Store, row: StudyRow) -> bool:
    """Whether a study ended with nothing but failures, which a repaired machine need not repeat."""
    searches = store.searches(row.id)
    ids = [search.id for search in searches]
    ended = bool(searches) and searches[-1].stopped not in ("", "interrupted")
    return ended and set(store.counts(ids)) == {"failed"} and not store.output_bytes(ids)
