"""The petab library's own checks of the tables, for whatever reading them has not caught.

Its loader is not used, as that fetches URLs, nor its parameter mapping, which passes the model's
initial assignments to SymPy's parser, and so to `eval`.
"""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd
from petab import v1 as petab
from petab.v1.models.sbml_model import SbmlModel

from calibrant.errors import StudyError
from calibrant.formats.petab.formulas import in_grammar
from calibrant.formats.petab.rows import TableRow
from calibrant.models.sbml.document import SbmlDocument


def lint(
    document: SbmlDocument,
    conditions: Sequence[TableRow],
    observables: Sequence[TableRow],
    measurements: Sequence[TableRow],
    parameters: Sequence[TableRow],
) -> None:
    """Raise the first fault that the library finds."""
    model = SbmlModel(document.model, sbml_document=document.document, model_id="model")
    with _checking(observables) as table:
        observable_table = table.set_index("observableId")
        # The library takes an observable's own ID in its noise formula for a missing parameter.
        observable_table["noiseFormula"] = [
            re.sub(rf"\b{name}\b", "time", str(formula))
            for name, formula in observable_table["noiseFormula"].items()
        ]
        petab.check_observable_df(observable_table)
    with _checking(conditions) as table:
        condition_table = table.set_index("conditionId")
        petab.check_condition_df(condition_table, model, observable_table)
    with _checking(parameters) as table:
        petab.check_parameter_df(
            table.set_index("parameterId"),
            model,
            observable_table,
            _frame(measurements),
            condition_table,
        )


@contextmanager
def _checking(rows: Sequence[TableRow]) -> Iterator[pd.DataFrame]:
    try:
        yield _frame(rows)
    except (AssertionError, ValueError, KeyError, NotImplementedError) as error:
        cause = " ".join(str(error).split()).rstrip(".")[:500]
        raise StudyError(f"not valid PEtab: {cause}.", at=rows[0].file) from None


def _frame(rows: Sequence[TableRow]) -> pd.DataFrame:
    """The table with the types that the library's reader would give its columns."""
    text = pd.DataFrame([row.cells for row in rows]).to_csv(index=False)
    return pd.read_csv(io.StringIO(in_grammar(text)), keep_default_na=False, na_values=[""])
