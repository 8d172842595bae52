"""Why a row is rejected, with the fix, in plain words."""

from cuped_stream import limits
from cuped_stream.reading.reasons import UNREADABLE

REJECTIONS = UNREADABLE | {
    "no_experiment": "it names no experiment; check input.experiment",
    "no_arm": "it names no arm; check input.arm",
    "unknown_arm": "its arm is not among the experiment's arms; list it there, or correct the data",
    "too_many_arms": f"its arm is over the limit of {limits.ARMS} arms; check input.arm, or list the arms",
    "unreadable_time": "its time is absent or unreadable; check input.time, and send ISO 8601 or epoch times",
    "no_unit": "it names no unit; check input.unit, or set input.alias if it has a second id",
    "placeholder_id": "its unit's id is a placeholder; send a real one, or set input.placeholder_ids",
    "no_key": "it names no record; check its source's changes.key",
    "unreadable_version": (
        "the time of its change is absent or unreadable, or its version is no number; "
        "check its source's changes.time and changes.version"
    ),
    "dated_ahead": (
        "its time is over 30 days after its change; as its source's time, name the field that says when "
        "the record was made"
    ),
    "delete_without_unit": (
        "it deletes a record without saying whose, so the record still counts; in PostgreSQL, give the table "
        "REPLICA IDENTITY FULL, and list the old row's field in its source's unit, as in "
        '["after.customer_id", "before.customer_id"]'
    ),
}
