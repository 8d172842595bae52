"""Every fuzz target on its seeds and on seeded mutations of them, without atheris."""

import random
from importlib import import_module
from pathlib import Path

import pytest

TARGETS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if path.stem != "harness" and not path.stem.startswith("test_")
)
MUTATIONS = 150


def mutated(seeds, generator):
    data, donor = generator.choice(seeds), generator.choice(seeds)
    at, start = generator.randint(0, len(data)), generator.randint(0, len(donor))
    graft = generator.choice([b"", generator.randbytes(1), donor[start : start + generator.randint(1, 8)]])
    return data[:at] + graft + data[at + generator.randint(0, 3) :]


@pytest.mark.parametrize("name", TARGETS)
def test_target_finds_no_fault(name):
    target, generator = import_module(f"tests.fuzz.{name}"), random.Random(name)
    for data in [*target.SEEDS, *(mutated(target.SEEDS, generator) for _ in range(MUTATIONS))]:
        try:
            target.check(data)
        except Exception as error:
            error.add_note(f"input: {data!r}")
            raise
