"""Parsing many Protobuf bodies in one call, as the items of a message that repeats their type."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.messages.arrays import bounds_of

_TAG = 1 << 3 | 2  # field 1, with a length


class Parser:
    def __init__(self, descriptor: Any) -> None:
        name, pool = f"cuped_stream.{descriptor.full_name}", descriptor.file.pool
        file = FileDescriptorProto(name=f"({name})", package=name, dependency=[descriptor.file.name])
        items = file.message_type.add(name="Many").field.add(name="items", number=1)
        items.label, items.type_name = FieldDescriptorProto.LABEL_REPEATED, f".{descriptor.full_name}"
        items.type = FieldDescriptorProto.TYPE_MESSAGE
        pool.Add(file)
        self._parse_one = GetMessageClass(descriptor).FromString
        self._parse_many = GetMessageClass(pool.FindMessageTypeByName(f"{name}.Many")).FromString

    def __call__(self, bodies: "pa.Array") -> tuple[list[Any], Bools]:
        """The messages that could be parsed, and which those are."""
        is_read = np.ones(len(bodies), bool)
        with suppress(DecodeError):
            return list(self._parse_many(_as_items(bodies)).items), is_read  # type: ignore[attr-defined]
        parsed = []
        for row, body in enumerate(bodies.to_numpy(zero_copy_only=False).tolist()):
            try:
                parsed.append(self._parse_one(body))
            except DecodeError:
                is_read[row] = False
        return parsed, is_read


def _as_items(bodies: "pa.Array") -> Any:
    """The bodies joined, each after its tag and its length. A length takes four bytes however small it is."""
    prefixes = np.full((len(bodies), 5), _TAG, np.uint8)
    lengths = np.diff(bounds_of(bodies))
    seven_bit_groups = (lengths[:, None] >> [0, 7, 14, 21]) & 127
    prefixes[:, 1:] = seven_bit_groups | [128, 128, 128, 0]  # the top bit says that another byte follows
    array = pa.Array.from_buffers(pa.binary(5), len(bodies), [None, pa.py_buffer(prefixes)]).cast(pa.binary())
    joined = pc.binary_join_element_wise(array, bodies, b"")
    return memoryview(joined.buffers()[2])[: joined.total_values_length]
