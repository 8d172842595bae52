"""Each reason that a record can carry, with its cause and its fix in plain words."""

from cuped_stream import limits

REJECTIONS = {
    "invalid_json": "it is not valid JSON in UTF-8; send one JSON object for each row",
    "not_an_object": "it is not a JSON object; send one object for each row",
    "too_deep": "it nests too deeply; flatten it",
    "too_large": f"it is over {limits.MESSAGE_BYTES // limits.MIB} MiB; send only the fields that are needed",
    "wrong_cell_count": "it has more or fewer cells than the header; quote cells that hold the delimiter",
    "unclosed_quote": "a quote in it is never closed; close it, or double it",
    "no_experiment": "it names no experiment; check input.experiment",
    "no_arm": "it names no arm; check input.arm",
    "unknown_arm": "its arm is not among the experiment's arms; list it there, or correct the data",
    "too_many_arms": f"its arm is over the limit of {limits.ARMS} arms; check input.arm, or list the arms",
    "unreadable_time": "its time is absent or unreadable; check input.time, and send ISO 8601 or epoch times",
    "no_unit": "it names no unit; check input.unit",
}

INSUFFICIENT = {
    "too_few_units": "too few units",
    "too_few_units_for_covariates": "too few units for the covariates",
    "zero_denominator": "denominator near zero",
    "no_variance": "no variance",
}
