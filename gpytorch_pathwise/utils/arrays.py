"""Bring data as people have them, such as masked arrays and columns of tables, into plain arrays of numbers."""

import datetime
import decimal
import math
import numbers
from typing import Any

import numpy as np

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
_TIME_REMEDY = (
    "it holds dates or durations, whose unit is not known. Convert them to the numbers that the model has for them, "
    "as in (dates - start) / np.timedelta64(1, 'D')."
)


def as_array(value: Any) -> np.ndarray:
    """A copy of `value` that torch can take over. Masked and missing entries become NaN.

    Raises:
        TypeError, ValueError: If `value` is not an array of numbers.
    """
    if hasattr(value, "toarray"):  # a sparse matrix of SciPy's
        value = value.toarray()
    # The copy also removes negative strides and read-only memory, which torch rejects.
    array = np.array(_fill_masked(value), order="C")
    if array.dtype.kind in "mM":
        raise TypeError(_TIME_REMEDY)
    if array.dtype == object and value is not None:
        entries = [_as_number(entry) for entry in array.flat]
        return np.array(entries, dtype=np.float64).reshape(array.shape)
    if array.dtype == np.longdouble:
        return array.astype(np.float64)
    if not array.dtype.isnative:  # as read from a FITS or netCDF file
        return array.astype(array.dtype.newbyteorder("="))
    return array


def _fill_masked(value: Any) -> Any:
    """`value` with NaN for masked entries, also inside lists. NumPy would uncover whatever lies under the mask."""
    if isinstance(value, (list, tuple)):
        return [_fill_masked(item) for item in value]
    if not isinstance(value, np.ma.MaskedArray) or value.dtype.kind not in "biufO":
        return value
    return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))


def _as_number(entry: Any) -> float:
    if isinstance(entry, _TIME_TYPES):
        raise TypeError(_TIME_REMEDY)
    if isinstance(entry, _NUMBER_TYPES):
        return float(entry)
    is_missing = entry is None or type(entry).__name__ == "NAType"  # pandas need not be installed
    if not is_missing:
        raise TypeError(f"it holds a {type(entry).__name__}. Convert its entries to numbers.")
    return math.nan
