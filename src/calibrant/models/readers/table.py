"""A column of a table."""

from pathlib import Path
from typing import Self

from calibrant.models.readers.reader import Reader
from calibrant.models.templates.template import fill_experiment
from calibrant.series import Series
from calibrant.tables import TableLayout, read_series


class TableReader(TableLayout, Reader):
    """A column of a table, with the columns that label its rows."""

    def read(self, path: Path) -> Series:
        return read_series(path, self, output=True)

    def for_experiment(self, name: str) -> Self:
        if not self.where:
            return self
        where = {
            column: fill_experiment(wanted, name) if isinstance(wanted, str) else wanted
            for column, wanted in self.where.items()
        }
        return self.model_copy(update={"where": where})
