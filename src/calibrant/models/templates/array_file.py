"""Write an array as a file of its own, in the format of the file's extension."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import OutputError, StudyError
from calibrant.extras import require
from calibrant.models.templates.template import Placeholder, Template

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_UNSUPPORTED = (".tif", ".tiff", ".xls", ".xlsx", ".parquet", ".pkl", ".gz", ".zip", ".rds")
_NO_DATA = -9999


class ArrayFile(Template):
    """A file that holds the value of `source`: a name or an expression, with any `:format`."""

    def __init__(self, name: str, source: str) -> None:
        super().__init__(source if "{{" in source else "{{" + source + "}}")
        self._suffix = PurePath(name).suffix.lower()
        if len(self.placeholders) != 1 or self._suffix in _UNSUPPORTED:
            raise StudyError(
                f'cannot write "{source}" as "{name}". Name one array, and a file that ends in '
                f"{', '.join(_BINARY)}, .asc, .csv or .tsv; any other is written as text."
            )
        self._source = self.placeholders[0]
        if self._suffix in (".h5", ".hdf5"):
            require("h5py", "binary", "writing HDF5")

    def write(self, values: Mapping[str, Any], to: Path) -> None:
        """Save the array."""
        array, source = np.asarray(self._source.value(values)), self._source
        if array.dtype.kind not in "biuf":
            raise StudyError(f"{source.name} is text, and {to.name} holds numbers.")
        array = np.atleast_1d(array.astype(np.int64) if array.dtype.kind == "b" else array)
        name = source.name if source.name.isidentifier() else "values"
        if writer := _BINARY.get(self._suffix):
            writer(to, name, array)
        elif self._suffix == ".asc":
            to.write_text(_esri(array, source), encoding="ascii")
        else:
            columns = array[:, None] if array.ndim == 1 else array
            text = source.write_array(columns, _SEPARATORS.get(self._suffix))
            to.write_text(f"{text}\n", encoding="utf-8")


def _esri(array: NDArray[Any], source: Placeholder) -> str:
    """An Esri ASCII grid of unit cells at the origin. A template can give it another header."""
    if array.ndim != 2:
        raise StudyError(f"an .asc grid has two axes, and {source.name} has {array.ndim}.")
    if (array == _NO_DATA).any():
        raise OutputError(f"{source.name} holds {_NO_DATA}, which marks a gap in an .asc grid.")
    rows, columns = array.shape
    return (
        f"ncols {columns}\nnrows {rows}\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
        f"NODATA_value {_NO_DATA}\n{source.write_array(np.nan_to_num(array, nan=_NO_DATA))}\n"
    )


def _npy(path: Path, name: str, array: NDArray[Any]) -> None:
    with path.open("wb") as file:
        np.save(file, array)


def _npz(path: Path, name: str, array: NDArray[Any]) -> None:
    arrays: dict[str, Any] = {name: array}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _raw(path: Path, name: str, array: NDArray[Any]) -> None:
    path.write_bytes(array.astype("<f8").tobytes())


def _json(path: Path, name: str, array: NDArray[Any]) -> None:
    path.write_text(json.dumps(np.where(np.isnan(array), np.array(None), array).tolist()))


def _matlab(path: Path, name: str, array: NDArray[Any]) -> None:
    from scipy.io import savemat

    savemat(path, {name: array})


def _netcdf(path: Path, name: str, array: NDArray[Any]) -> None:
    from scipy.io import netcdf_file

    with netcdf_file(path, "w") as file:
        axes = [f"dim_{i}" for i in range(array.ndim)]
        for axis, size in zip(axes, array.shape, strict=True):
            file.createDimension(axis, size)
        file.createVariable(name, "d" if array.dtype.kind == "f" else "i", axes)[:] = array


def _hdf5(path: Path, name: str, array: NDArray[Any]) -> None:
    from importlib import import_module

    with import_module("h5py").File(path, "w") as file:
        file[name] = array


_BINARY: dict[str, Callable[[Path, str, NDArray[Any]], None]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".nc": _netcdf,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".mat": _matlab,
    ".bin": _raw,
    ".json": _json,
}
