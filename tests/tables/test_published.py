from pathlib import Path
from typing import Any

import pytest

from calibrant.tables import TableLayout, read_series

TREYNOR = "dem/treynor/June_20_1967_Observed_Discharge.txt"


@pytest.mark.parametrize(
    ("file", "column", "key", "rows", "last"),
    [
        ("catchment/01031500_05_model_output.txt", "MOD_RUN", ["YR", "MNTH", "DY"], 12510, 2.9795),
        ("catchment/01031500_lump_cida_forcing_leap.txt", "tmax", [1, 2, 3, 4], 12784, -9.98),
        ("catchment/LeafCatch.txt", "Flow", None, 14610, 0.2284),
        ("catchment/airGR_L0123001.csv", "Qmm", "DatesR", 10593, 0.5448),
        ("catchment/fulda_climate.csv", "Q", "date", 3653, 30.5),
        ("catchment/hymod_input.csv", "Discharge", "Date", 1827, 2.959312),
        ("solar-cell/Photowatt25.csv", None, "V", 25, -0.303),
        ("solar-cell/RTFrance.csv", "I", 1, 26, -0.21),
        ("epidemic/hudson-bay-lynx-hare.csv", "Hare", "Year", 21, 24.7),
        ("epidemic/influenza_england_1978_school.csv", "in_bed", "date", 14, 4),
        ("epidemic/lynx_hare_reference_posterior.csv", "alpha", None, 2000, 0.501505),
        (TREYNOR, 6, 2, 84, 0.002125924),
        (TREYNOR, "Discharge (m3/s)", "Decimal Time", 84, 0.002125924),
    ],
)
def test_published_table_reads_unchanged(
    shared: Path, file: str, column: Any, key: Any, rows: int, last: float
) -> None:
    series = read_series(shared / "data" / file, TableLayout(column=column, key=key))
    assert (len(series.values), series.values[-1]) == (rows, last)
    assert len(series.keys) == (key is not None)
