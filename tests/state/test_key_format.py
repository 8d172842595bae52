"""Keys as text. What is expected is spelled out from docs/formats.md."""

import pytest

from cuped_stream.state.key_format import pack_key, unpack_keys
from cuped_stream.state.keys import CellKey, Group, Stratum


@pytest.mark.parametrize(
    ("group", "bucket", "text"),
    [
        (Group("b"), None, "b"),
        (Group("b", Stratum(2, "")), None, "\t2\t\tb"),
        (Group("b\tc", Stratum(0, "é")), None, "\t0\tc3a9\tb\tc"),
        (Group("b"), 317, "b\n317"),
        (Group("b\n317"), None, "b\n317"),
        (Group("b\n317", Stratum(1, "de")), -1, "\t1\t6465\tb\n317\n-1"),
    ],
)
def test_a_key_is_stored_as_the_manual_says(group, bucket, text):
    key = CellKey("id", "north", group, bucket)
    assert pack_key(key) == ("id", "north", text)
    assert unpack_keys([("id", "north", text)], counted_groups={group}) == [key]


def test_a_table_with_one_key_that_names_no_bucket_has_none():
    keys = unpack_keys([("id", None, "b\n317"), ("id", None, "a")], counted_groups=set())
    assert [(key.group, key.bucket) for key in keys] == [(Group("b\n317"), None), (Group("a"), None)]
