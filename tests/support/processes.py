"""Child processes that never outlive the process that started them."""

import secrets
import socket
import subprocess
from contextlib import suppress

# A watcher blocks on a pipe that only the parent holds open. However the parent ends, the pipe closes
# and the watcher kills its own process group. The command replaces the shell, so it keeps the pid.
_TETHER = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-'


def start_tethered(command, **options) -> subprocess.Popen:
    """Start `command` with Popen's `options`, in its own process group, which Ctrl-C does not reach."""
    wrapped = ["sh", "-c", _TETHER, "sh", *map(str, command)]
    return subprocess.Popen(wrapped, stdin=subprocess.PIPE, start_new_session=True, **options)


def stop_tethered(process: subprocess.Popen, patience: float = 30) -> int:
    """Send SIGTERM, then SIGKILL after `patience` seconds, and return the exit status."""
    process.terminate()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
    process.stdin.close()
    return process.wait()


def free_port() -> int:
    """A loopback port that nothing listens on, below those that outgoing connections may take meanwhile."""
    while True:
        port = 10_000 + secrets.randbelow(22_000)
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
