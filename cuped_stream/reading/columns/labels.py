"""Values as names: of arms, experiments, events, levels and segments."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cuped_stream.common.arrays import Ints
from cuped_stream.common.text import label_of
from cuped_stream.reading.columns.objects import native, typed_array, whole_numbers


class Labels(NamedTuple):
    """Each row's name, as a code into a list of names."""

    codes: Ints
    """Each row's index into `names`, or -1 where it has no name."""
    names: list[str]

    def per_row(self, per_name: Sequence[Any], nameless: Any) -> NDArray[Any]:
        """For each row, what `per_name` has for its name, or `nameless`, which the code -1 picks."""
        return np.array([*per_name, nameless]).take(self.codes)

    def take(self, rows: Ints) -> "Labels":
        return Labels(self.codes[rows], self.names)


def read_labels(values: "pa.Array | list[Any]") -> Labels:
    array = as_text(values) if isinstance(values, list) else values
    if pa.types.is_nested(array.type) or pa.types.is_null(array.type):
        return Labels(np.full(len(array), -1), [])
    encoded = array if isinstance(array, pa.DictionaryArray) else array.dictionary_encode()
    code_of: dict[str, int] = {}
    names = map(name_of, encoded.dictionary.to_pylist())  # several values may have one name
    codes = [-1 if name is None else code_of.setdefault(name, len(code_of)) for name in names]
    indices = encoded.indices
    if indices.null_count:
        indices = indices.cast(pa.int32()).fill_null(-1)
    return Labels(np.array([*codes, -1]).take(indices.to_numpy()), list(code_of))


def as_text(values: list[Any]) -> "pa.Array":
    if (text := typed_array(values, pa.string())) is not None:
        return text
    if (numbers := whole_numbers(values)) is not None:
        return numbers.cast(pa.string())
    names = [value if type(value) is str and value.isascii() else name_of(value) for value in values]
    return pa.array(names, pa.string())


def name_of(value: object) -> str | None:
    value = native(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, date):
        value = value.isoformat()
    elif isinstance(value, Decimal) or hasattr(value, "urn"):  # a UUID
        value = str(value)
    return label_of(value)
