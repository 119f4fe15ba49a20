"""A column of a table."""

from pathlib import Path
from typing import Any, Self

from calibrant.models.readers.reader import Reader
from calibrant.models.templates.template import fill_experiment
from calibrant.series import Series
from calibrant.tables import TableLayout, read_series


class TableReader(TableLayout, Reader):
    """A column of a table or a slice of an array, with what labels its rows."""

    def read(self, path: Path) -> Series:
        return read_series(path, self, output=True)

    def for_experiment(self, name: str) -> Self:
        def filled(given: Any) -> Any:
            if isinstance(given, dict):
                return {key: filled(each) for key, each in given.items()}
            if isinstance(given, tuple):
                return tuple(map(filled, given))
            return fill_experiment(given, name) if isinstance(given, str) else given

        keys = self.model_fields_set & {"where", "select", "variable", "table", "query"}
        return self.model_copy(update={key: filled(getattr(self, key)) for key in keys})
