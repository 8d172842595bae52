"""The lifecycle as one function, from state and times to the records that are to be written."""

from cuped_stream.service.lifecycle.decisions import Decisions, LogLine, Memory, Write
from cuped_stream.service.lifecycle.discovering import discover_experiments
from cuped_stream.service.lifecycle.finalizing import finalize_experiments
from cuped_stream.service.lifecycle.inputs import State, Times
from cuped_stream.service.lifecycle.retention import revise_retention

_RULES = (discover_experiments, finalize_experiments, revise_retention)


def decide(state: State, times: Times, memory: Memory) -> Decisions:
    """One round. `memory` is that of the last round's decisions, or an empty one under a new scope.

    No rule sees another's writes. A decision counts only once it has been stored and read back, so it
    reaches the rules as a part of a later round's state.
    """
    writes: list[Write] = []
    log_lines: list[LogLine] = []
    for rule in _RULES:
        decisions = rule(state, times, memory)
        memory = decisions.memory
        writes += decisions.writes
        log_lines += decisions.log_lines
    return Decisions(memory, writes, log_lines)
