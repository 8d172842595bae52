"""Prints all that a program may rely on, one name a line, for whichever cuped_stream is imported.

For a new release, in a checkout of its commit:

    PYTHONPATH=. python tests/release/surface.py > tests/release/surfaces/COMMIT.txt

The tests run it under every release, so it must not need a module that one of them lacks.
"""

import inspect
import io
import json
import pkgutil
import re
import subprocess
import sys
import typing
import urllib.error
import urllib.request
from contextlib import redirect_stdout
from datetime import timedelta
from http import HTTPStatus
from importlib import import_module
from pathlib import Path

import msgspec
import pydantic

import cuped_stream
from cuped_stream import spark
from cuped_stream.cli.main import COMMANDS, build_parser, main
from cuped_stream.web.series import RESULTS, WORKER

ROUTES = ("/", "/metrics", "/api/results", "/api/decisions/EXPERIMENT/ARM", "/healthz", "/readyz")
DECISION_REQUESTS = (
    ("GET", "/api/decisions/EXPERIMENT/ARM"),
    ("POST", "/api/decisions/EXPERIMENT/ARM"),
    ("GET", "/api/decisions/EXPERIMENT/ARM?require=inconclusive"),  # the demo has no end, so it never is
    ("GET", "/api/decisions/EXPERIMENT/unknown"),
)
DEMO_EXPERIMENT, DEMO_ARM = "checkout", "one_page"


def definitions():
    """Each name at the top level of any module, with its value."""
    for module in pkgutil.walk_packages(cuped_stream.__path__, "cuped_stream."):
        if not module.name.endswith("__main__"):
            yield from vars(import_module(module.name)).items()


def is_subclass(kind, base):
    return isinstance(kind, type) and issubclass(kind, base)


def flags():
    for action in build_parser(None)._actions:
        yield from (f"flag {name}" for name in action.option_strings)
    for command in COMMANDS:
        (commands,) = build_parser(command)._subparsers._group_actions
        for action in commands.choices[command]._actions:
            for name in action.option_strings or [action.metavar]:
                yield f"flag {command} {name}"
                yield from (f"flag {command} {name} = {choice}" for choice in action.choices or ())
                if not action.required:
                    yield f"flag {command} {name} is optional"


def exit_statuses():
    if "gate" in COMMANDS:
        for decision, status in import_module("cuped_stream.cli.commands.gate").STATUSES.items():
            yield f"status gate {decision} is {status}"


def keys(path, kind, parents=()):
    """A type's keys at any depth, with the words that each may hold and the keys that may be left out."""
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{path} = {word}" for word in typing.get_args(kind))
    elif kind in parents:
        return
    elif is_subclass(kind, pydantic.BaseModel):
        for name, field in kind.model_fields.items():
            key = f"{path}.{field.alias or name}"
            yield key
            if not field.is_required():
                yield f"{key} is optional"
            if isinstance(field.default, str | int | float | timedelta):
                yield f"{key} defaults to {field.default}"
            yield from keys(key, field.annotation, (*parents, kind))
    elif is_subclass(kind, msgspec.Struct):
        for field in msgspec.structs.fields(kind):
            key = f"{path}.{field.encode_name}"
            yield key
            yield from keys(key, field.type, (*parents, kind))
    else:
        for part in typing.get_args(kind):
            yield from keys(path, part, parents)


def config_keys():
    """`[discover]` gathers an experiment's keys in a field `defaults`, which is no key itself."""
    lines = set(keys("key config", cuped_stream.Config))
    yield from (line for line in lines if not line.startswith("key config.discover.defaults"))
    if "key config.discover" in lines:
        for line in lines:
            key = re.fullmatch(r"key config\.experiments\.(\w+)", line)
            if key and discover_knows(key[1]):
                yield f"key config.discover.{key[1]}"


def discover_knows(key):
    """The value is of no use to most keys, but then the refusal has another reason."""
    try:
        cuped_stream.Config.from_dict({"discover": {key: None}})
    except cuped_stream.CupedError as error:
        return "unknown key" not in str(error)
    return True


def records():
    for name, value in definitions():
        if is_subclass(value, msgspec.Struct):
            if "schema" in value.__struct_fields__ and not value.__name__.startswith("_"):
                yield from keys(f"record {value.__struct_config__.tag}", value)
        elif name == "REJECTIONS":
            yield from (f"record rejected.reason = {reason}" for reason in value)
        elif name == "INSUFFICIENT":
            yield from (f"record comparison.reason = {reason}" for reason in value)


def compared_fields():
    """`analyze --compare` adds fields to each comparison."""
    example = Path(__file__).parents[2] / "examples" / "checkout.csv"
    fields = ["--arm=variant", "--control=control", "--metric=revenue"]
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())) as output:
        main(["analyze", str(example), *fields, "--compare", "--json"])
    first_record = json.loads(output.buffer.getvalue().splitlines()[0])
    yield from (f"record compared.{field}" for field in first_record)


def series():
    for declared in (*RESULTS, *WORKER):
        yield f"series {declared.name} {declared.kind} {','.join(declared.labels)}".strip()


def ask(url, method, route):
    """The demo's reply, whatever its status."""
    path = route.replace("EXPERIMENT", DEMO_EXPERIMENT).replace("ARM", DEMO_ARM)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return opener.open(urllib.request.Request(url + path, method=method), timeout=30)
    except urllib.error.HTTPError as refusal:
        return refusal


def routes():
    command = [sys.executable, "-P", "-m", "cuped_stream", "demo", "--listen", "127.0.0.1:0", "--seconds=60"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = announced_url(demo.stdout)
            yield from answering_routes(url)
            yield from decision_replies(url)
        finally:
            demo.kill()


def announced_url(lines):
    for line in lines:
        if url := re.search(r"http://[\d.:]+", line):
            return url[0]
    raise RuntimeError("The demo ended before it named its page.")


def answering_routes(url):
    for route in ROUTES:
        with ask(url, "GET", route) as reply:
            if reply.status == HTTPStatus.OK:
                yield f"route {route} {reply.headers.get_content_type()}"


def decision_replies(url):
    for method, route in DECISION_REQUESTS:
        with ask(url, method, route) as reply:
            if reply.headers.get_content_type() == "application/json":
                yield f"route {method} {route} has status {reply.status}"
                yield from (f"route {method} {route} gives {field}" for field in json.load(reply))


def signature(path, function):
    yield f"name {path}"
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {position}"
        yield f"name {path}({parameter.name}){place}"
        if parameter.default is not parameter.empty:
            yield f"name {path}({parameter.name}) is optional"


def public_members(exported):
    """Those that a class has from this package, and not from a library's base class."""
    for base in exported.__mro__:
        if "cuped_stream" in base.__module__:
            for name, member in vars(base).items():
                if name in ("__init__", "__add__") or not name.startswith(("_", "model_")):
                    yield name, getattr(member, "__func__", member)  # unwraps class and static methods


def names():
    yield from signature("spark.snapshot", spark.snapshot)
    for class_name in cuped_stream.__all__:
        yield f"name {class_name}"
        for name, member in public_members(getattr(cuped_stream, class_name)):
            if inspect.isfunction(member):
                yield from signature(f"{class_name}.{name}", member)
            else:
                yield f"name {class_name}.{name}"


if __name__ == "__main__":
    parts = (flags, exit_statuses, config_keys, records, compared_fields, series, routes, names)
    print(*sorted({line for part in parts for line in part()}), sep="\n")
