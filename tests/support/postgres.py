"""A PostgreSQL server of the tests' own."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support.processes import free_port, start_tethered, stop_tethered
from tests.support.quick import needs_server
from tests.support.service import wait_for


@contextmanager
def running_postgres(**settings):
    """Yields a connection to it."""
    needs_server()
    in_debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    initdb = shutil.which("initdb") or max(in_debian, default=None)
    if not initdb:
        pytest.skip("PostgreSQL is not installed")
    programs = Path(initdb).resolve().parent
    port = free_port()
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        shutil.chown(folder, user or os.geteuid())
        options = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        creation = ["-D", folder, "-U", "test", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([programs / "initdb", *creation], check=True, **options)
        flags = ["-h", "127.0.0.1", "-p", port, "-k", folder]
        flags += [f"--{name}={value}" for name, value in settings.items()]
        server = start_tethered([programs / "postgres", "-D", folder, *flags], **options)
        try:
            with wait_for(lambda: _connect(port)) as connection:
                yield connection
        finally:
            stop_tethered(server)


def _connect(port):
    try:
        return psycopg.connect(host="127.0.0.1", port=port, user="test", dbname="postgres", autocommit=True)
    except psycopg.OperationalError:
        return None
