"""Apache Kafka's jars, fetched once with Maven and kept in the user's cache folder."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from tests.support.quick import needs_server

KAFKA_VERSION = "4.3.2"
POM = Path(__file__).with_name("kafka-pom.xml")


class NoBroker(Exception):
    """This machine has no way to get a broker. The message says what is missing."""


def kafka_jars() -> Path:
    """The folder with the jars of the broker, its clients and Kafka Streams."""
    _require("java", "Java 17 or later")
    needs_server()
    cache = user_cache_path("cuped-stream", ensure_exists=True)
    jars = cache / f"kafka-{KAFKA_VERSION}"
    with FileLock(cache / "kafka.lock"):
        if not jars.is_dir():
            _fetch(jars)
    return jars


def classpath(*more: Path) -> str:
    """A Java class path of Kafka's jars and `more`."""
    return os.pathsep.join(map(str, [kafka_jars() / "*", *more]))


def _require(program: str, description: str) -> None:
    if shutil.which(program) is None:
        raise NoBroker(f"`{program}` is not on the PATH: install {description}")


def _fetch(jars: Path) -> None:
    _require("mvn", "Maven, which fetches Apache Kafka")
    # The folder appears by one rename, so an interrupted download is never taken for a whole one.
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        pom = shutil.copy(POM, Path(scratch, "pom.xml"))
        command = ["mvn", "--quiet", "--batch-mode", "--file", pom, f"-Dkafka.version={KAFKA_VERSION}"]
        maven = subprocess.run(command, capture_output=True, text=True)
        if maven.returncode:
            first_error = (maven.stdout + maven.stderr).strip().partition("\n")[0]
            raise NoBroker(f"Maven could not fetch Apache Kafka {KAFKA_VERSION}: {first_error}")
        Path(scratch, "target", "dependency").rename(jars)
