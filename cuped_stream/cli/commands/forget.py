"""cuped-stream forget: keep some units out of the ledgers and all live results."""

import argparse
import re
import sys
from pathlib import Path

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.cli.terminal import counted, tell
from cuped_stream.common.charsets import marked_encoding
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.reading.columns.ids import read_ids
from cuped_stream.service.control import forget

_UNCHECKED = "Whether these ids ever had an event is not checked."
_SLIPS = {
    r'^(\[|\{\s*"|\{$)': "JSON",
    r"[,;\t]": "several columns",
    r"^\d(\.\d+)?E\+\d+$": "a number that a spreadsheet has rounded",
    r"^['“„]|^=\"": "in another kind of quotes",
}


def main(args: argparse.Namespace) -> None:
    config = load_config(args)
    if config.input.kind != "events":
        raise ConfigError(
            'forget needs input.kind = "events". Observations are kept only as sums, with no ids.'
        )
    ids = read_ids([unit_id for path in args.lists for unit_id in _ids_in(path)])
    if not ids.present.any():
        raise InputError(f"There is no id in {', '.join(args.lists)}. Write one on each line.")
    listed, new = forget(config, ids.hashes[ids.present])
    repeats = f" ({listed - new:,} of them already were)" if new < listed else ""
    tell(f"{counted(listed, 'unit')} will be kept out of all live results{repeats}. {_UNCHECKED}")


def _ids_in(path: str) -> list[str]:
    name = "Standard input" if path == "-" else path
    lines = [line.strip() for line in _read_text(path, name).replace("\r", "\n").split("\n")]
    ids = []
    for number, line in enumerate(lines, 1):
        if _is_quoted(line):
            ids.append(line[1:-1])
            continue
        # Such a line would be taken for an id that nobody has, and the person would silently stay.
        for pattern, slip in _SLIPS.items():
            if re.search(pattern, line):
                raise InputError(
                    f"{name}, line {number}: this seems to be {slip}. Write one id on each line, "
                    "in double quotes if it really is spelled so."
                )
        ids.append(line)
    return ids


def _read_text(path: str, name: str) -> str:
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        text = data.decode(marked_encoding(data) or "utf-8").removeprefix("\ufeff")
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror}. Name a file of ids, or - to pipe them."
        ) from None
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{name} is not UTF-8 text. Save it as such, with one id on each line.")
    return text


def _is_quoted(line: str) -> bool:
    return len(line) >= 2 and line[0] == line[-1] == '"' and '"' not in line[1:-1]
