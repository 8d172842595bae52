"""The shape of a database's rows: a plain table, an export of one, or Debezium's records of its changes."""

import re
from collections.abc import Iterator
from dataclasses import replace

from cuped_stream.common.text import words_of
from cuped_stream.common.toml_text import Value
from cuped_stream.drafting.amounts import REFUNDS, STATUS
from cuped_stream.drafting.roles import CHANGED_AT, UNITS, find_time, is_other_time
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.shapes import Shape, Versions, other_id_of, split

_PEOPLE = r"(user|customer|account|member|visitor|profile|people|person)s?"
_OF_A_WAREHOUSE = rf"{CHANGED_AT}|.*(load|sync|ingest|export).*"
_OPERATIONS = {"c", "u", "d", "r", "t", "m"}
# The place in the log of PostgreSQL, MySQL, Oracle and MongoDB. SQL Server's is no number.
_POSITIONS = ("lsn", "pos", "scn", "ord")


def operation_of(sample: Sample) -> Field | None:
    """Debezium's `op`, if some of the rows are its records."""
    for prefix in ("", "payload."):
        operation = sample.fields.get(f"{prefix}op")
        has_rows = any(path.startswith((f"{prefix}after.", f"{prefix}before.")) for path in sample.fields)
        if operation and has_rows and operation.levels.keys() <= _OPERATIONS:
            return operation
    return None


def is_unwrapped(sample: Sample) -> bool:
    """Whether Debezium's ExtractNewRecordState wrote the rows, which shows only if it adds a field."""
    return any(re.fullmatch(r"(payload\.)?__(op|deleted|lsn|source_\w+)", path) for path in sample.fields)


def of_debezium(records: Sample, operation: str, name: str) -> Iterator[Shape]:
    """A shape for each table that has a unit. `name` serves if the records do not say which they are of."""
    prefix = operation.removesuffix("op")
    table = records.fields.get(f"{prefix}source.table")
    for table_name, sample in split(records, table) if table else [(name, records)]:
        if shape := _of_one_table(sample, prefix, table_name):
            yield shape


def _of_one_table(sample: Sample, prefix: str, name: str) -> Shape | None:
    after, before = f"{prefix}after.", f"{prefix}before."
    rows = Sample([{path: row[path] for path in row if path.startswith(after)} for row in sample.rows])
    changed_at = sample.fields.get(f"{prefix}source.ts_ms") or sample.fields.get(f"{prefix}ts_ms")
    unit = _unit_of(rows, name)
    if unit is None or changed_at is None:
        return None

    def either(field: Field) -> Field:
        """A delete has its row only in `before`."""
        return sample.first_of(field.path, before + field.path.removeprefix(after))

    doubts = []
    is_of_units, key, time = _is_of_units(name, rows), _key_of(rows, name), find_time(rows)
    if key is None:
        key = unit if is_of_units else _likeliest_key(rows, unit)
        doubts.append(f"The primary key of {name!r} may not be {key.path!r}. Set changes.key to it.")
    # A user's row should count as recent from its last change, however old the user is.
    time = None if time is None or is_other_time(time) or is_of_units else either(time)
    if time is None and not is_of_units:
        doubts.append(
            f"No column of {name!r} says when a row was made, so an old row counts as new when it changes. "
            "Set time to such a column."
        )
    version = _first_number(sample, [f"{prefix}source.{position}" for position in _POSITIONS])
    if version is None:
        arrivals = [f"{prefix}ts_{scale}" for scale in ("us", "ms")]
        version = _first_number(sample, arrivals) or f"{prefix}source.lsn"
        doubts.append(_no_version(name))
    versions = Versions(either(key).path, changed_at.path, version, {f"{prefix}op": "d"})
    # A table of events has a column for their names.
    event = next(rows.named("event(_name|_type)?"), None)
    shape = Shape(sample, either(unit), time or changed_at, event and either(event), name, versions=versions)
    return replace(shape, is_of_units=is_of_units, doubts=tuple(doubts))


def of_table(sample: Sample, name: str, *, is_topic: bool) -> Shape | None:
    """The shape of rows that are all events of one name, if they have a unit and a time."""
    columns = Sample([{path: row[path] for path in row if not _is_added(path)} for row in sample.rows])
    unit, time = _unit_of(columns, name), find_time(columns) or find_time(sample)
    if unit is None or time is None:
        return None
    is_of_units = _is_of_units(name, columns)
    key = _key_of(columns, name) or (unit if is_of_units else None)
    shape = Shape(sample, unit, time, name=name, other_id=other_id_of(columns, unit), is_of_units=is_of_units)
    changed_at = next((field for field in columns.named(CHANGED_AT) if field.is_time), None)
    if not (is_unwrapped(sample) or changed_at or is_of_units or any(columns.named(STATUS))):
        return replace(shape, event_id=key or next(columns.named("(event|message)_id"), None))
    doubts = []
    if (is_other_time(time) or _is_added(time.path)) and not is_of_units:
        doubts.append(
            f"{time.path!r} may not be when a row of {name!r} was made. Set time to the field that is."
        )
    if key is None:
        doubts.append(
            f"The rows of {name!r} may change, but no field looks like a key. If they do, set changes."
        )
        return replace(shape, doubts=tuple(doubts))
    if is_unwrapped(sample):
        versions = _of_unwrapped(sample, key, changed_at or time)
        doubts += [] if versions.version in sample.fields else [_no_version(name)]
    elif not is_topic and max(key.levels.values()) == 1:
        versions = Versions(key.path, time=None)
    elif changed_at or is_of_units:
        versions = Versions(key.path, (changed_at or time).path)
    else:
        doubts.append(
            f"If a row of {name!r} is sent again when it changes, set changes, with the time of the change."
        )
        return replace(shape, event_id=key, doubts=tuple(doubts))
    time = changed_at if is_of_units and changed_at else time
    return replace(shape, time=time, versions=versions, doubts=tuple(doubts))


def as_export(shape: Shape, live: Shape) -> Shape:
    """A file's table as the last versions of the records that `live` has too, if it is theirs."""
    if shape.event or live.versions is None or (shape.versions and shape.versions.time):
        return shape
    live_key = live.sample.first_of(live.versions.key)
    key = next(shape.sample.named(re.escape(live_key.name)), None)
    # A warehouse adds columns of its own.
    columns = {
        field.name for field in shape.sample.fields.values() if not re.fullmatch(_OF_A_WAREHOUSE, field.name)
    }
    has_its_columns = columns <= {field.name for field in live.sample.fields.values()}
    name, live_name = _singular(shape.name), _singular(live.name)
    if key is None or not (name == live_name or (has_its_columns and not REFUNDS.search(name))):
        return shape
    rows, live_rows = (
        set(zip(ids.labels, side.unit.labels, strict=True)) for ids, side in ((key, shape), (live_key, live))
    )
    if (
        name.endswith(live_name)
        or len(rows & live_rows) > len(key.levels.keys() & live_key.levels.keys()) / 2
    ):
        return replace(shape, name=live.name, event_id=None, versions=Versions(key.path, time=None))
    doubt = f"{shape.name!r} has the columns of {live.name!r}. If it is their export, give it that name."
    return replace(shape, doubts=(*shape.doubts, doubt))


def _of_unwrapped(sample: Sample, key: Field, fallback: Field) -> Versions:
    prefix = "payload." if key.path.startswith("payload.") else ""
    times = [f"{prefix}__source_ts_ms", f"{prefix}__ts_ms", fallback.path]
    positions = [f"{prefix}__{lead}{position}" for position in _POSITIONS for lead in ("", "source_")]
    deleted: dict[str, Value] = {f"{prefix}__deleted": True}
    if f"{prefix}__op" in sample.fields:
        deleted = {f"{prefix}__op": "d"}
    time = next(path for path in times if path in sample.fields)
    return Versions(key.path, time, _first_number(sample, positions) or f"{prefix}__lsn", deleted)


def _no_version(name: str) -> str:
    return (
        f"The records of {name!r} have no number for their place in the database's log, which orders two "
        "changes of one instant. Have Debezium add one, and name it in changes.version."
    )


def _is_added(path: str) -> bool:
    return path.removeprefix("payload.").startswith("__")


def _singular(name: str) -> str:
    return words_of(name).removesuffix("s")


def _is_of_units(name: str, rows: Sample) -> bool:
    """As are dim_users and users_daily, but not user_orders, which has a user's id beside its own."""
    are_people = [bool(re.fullmatch(_PEOPLE, word)) for word in words_of(name).split("_")]
    return are_people[-1] or (any(are_people) and not any(rows.named(*UNITS)))


def _unit_of(rows: Sample, name: str) -> Field | None:
    """Only in a table of units is a plain `id` the unit's."""
    if _is_of_units(name, rows):
        return next(rows.named(f"{re.escape(_singular(name))}_id", "id", *UNITS), None)
    return next(rows.named(*UNITS), None)


def _key_of(rows: Sample, name: str) -> Field | None:
    last_word = re.escape(_singular(name).rpartition("_")[2])
    return next(
        rows.named("id", f"({re.escape(_singular(name))}|{last_word})_(id|key|number|no)", "uuid"), None
    )


def _likeliest_key(rows: Sample, unit: Field) -> Field:
    ids = [field for field in rows.named(r".*_(id|key|number|no)") if field is not unit]
    return max(ids, key=lambda field: len(field.levels), default=unit)


def _first_number(sample: Sample, paths: list[str]) -> str | None:
    return next(
        (path for path in paths if path in sample.fields and sample.fields[path].numbers is not None), None
    )
