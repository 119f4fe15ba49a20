from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from calibrant.series import Series
from calibrant.tables import TableLayout, read_series


@pytest.fixture
def read(tmp_path: Path) -> Callable[..., Series]:
    """Save some content as table.csv, and read it with the given layout keys."""

    def save_and_read(content: str | bytes, *, output: bool = False, **keys: Any) -> Series:
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, TableLayout(**keys), output=output)

    return save_and_read
