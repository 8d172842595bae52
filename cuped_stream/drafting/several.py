"""Rows that carry several experiments, as an array of them or as one key for each."""

import re
from collections.abc import Iterator
from typing import Any

from cuped_stream.common.paths import EACH, EXPERIMENT
from cuped_stream.common.text import words_of
from cuped_stream.drafting.roles import find_experiment, named_arm
from cuped_stream.drafting.sample import Field, Sample

_ITEM = re.compile(r"(.+)\.([0-9]+)\.(.+)")
_ARRAYS = r"(.*_)?(experiments|tests|assignments|flags|variants|variations)|contexts_.*"
_FLAG = "$feature/"


def by_experiment(sample: Sample, given_arm: str | None) -> Sample:
    """The sample with a row for each experiment of each row, or as it is where rows have only one."""
    if given_arm and EXPERIMENT in given_arm:
        return _from_keys(sample, given_arm)
    if given_arm:
        array, wildcard, _ = given_arm.partition(EACH)
        return _from_array(sample, array) if wildcard else sample
    arm = named_arm(sample)
    if arm and _FLAG not in arm.path and (found_array := _array_of(sample, arm)):
        exploded = _from_array(sample, found_array)
        return exploded if _has_experiment_in_array(exploded) else sample
    flag = next((path for path in sample.fields if _FLAG in path), None)
    if flag and (arm is None or _FLAG in arm.path):
        prefix, _, _ = flag.partition(_FLAG)
        return _from_keys(sample, prefix + _FLAG + EXPERIMENT)
    return sample


def _has_experiment_in_array(exploded: Sample) -> bool:
    arm = named_arm(exploded)
    experiment = find_experiment(exploded, arm) if arm else None
    return experiment is not None and EACH in experiment.path


def _array_of(sample: Sample, arm: Field) -> str | None:
    """The path of the array that the arm is in, if that seems to list experiments."""
    match = _ITEM.fullmatch(arm.path)
    if not match:
        return None
    array, _, key = match.groups()
    may_be_several = f"{array}.1.{key}" in sample.fields or "feature_flag." in key
    return array if may_be_several or re.fullmatch(_ARRAYS, words_of(array)) else None


def _from_array(sample: Sample, array: str) -> Sample:
    def copies(row: dict[str, Any]) -> Iterator[dict[str, Any]]:
        elements: dict[str, dict[str, Any]] = {}
        shared = {}
        for path, value in row.items():
            if path.startswith(f"{array}."):
                index, _, rest = path.removeprefix(f"{array}.").partition(".")
                elements.setdefault(index, {})[f"{array}{EACH}.{rest}"] = value
            else:
                shared[path] = value
        return (element | shared for element in elements.values())

    return Sample([copy for row in sample.rows for copy in copies(row)])


def _from_keys(sample: Sample, arm: str) -> Sample:
    before, _, after = arm.partition(EXPERIMENT)
    pattern = re.compile(f"{re.escape(before)}(.+){re.escape(after)}")
    names = {path: match[1] for path in sample.fields if (match := pattern.fullmatch(path))}

    def copies(row: dict[str, Any]) -> Iterator[dict[str, Any]]:
        shared = {path: value for path, value in row.items() if path not in names}
        return ({EXPERIMENT: names[path], arm: row[path]} | shared for path in row if path in names)

    return Sample([copy for row in sample.rows for copy in copies(row)])
