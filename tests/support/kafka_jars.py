"""The jars of Apache Kafka and of Debezium, fetched once with Maven and kept in the user's cache folder."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from tests.support.quick import needs_server

KAFKA_VERSION = "4.3.2"
DEBEZIUM_VERSION = "3.6.1.Final"


class NoBroker(Exception):
    """This machine has no way to get a broker. The message says what is missing."""


def kafka_jars() -> Path:
    """The folder with the jars of the broker, its clients and Kafka Streams."""
    return _jars("kafka", KAFKA_VERSION)


def debezium_jars() -> Path:
    return _jars("debezium", DEBEZIUM_VERSION)


def _jars(product: str, version: str) -> Path:
    _require("java", "Java 17 or later")
    needs_server()
    cache = user_cache_path("cuped-stream", ensure_exists=True)
    jars = cache / f"{product}-{version}"
    with FileLock(cache / f"{product}.lock"):
        if not jars.is_dir():
            _fetch(jars, product, version)
    return jars


def classpath(*more: Path) -> str:
    """A Java class path of Kafka's jars and `more`."""
    return os.pathsep.join(map(str, [kafka_jars() / "*", *more]))


def _require(program: str, description: str) -> None:
    if shutil.which(program) is None:
        raise NoBroker(f"`{program}` is not on the PATH: install {description}")


def _fetch(jars: Path, product: str, version: str) -> None:
    _require("mvn", f"Maven, which fetches {product.title()}")
    # The folder appears by one rename, so an interrupted download is never taken for a whole one.
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        pom = shutil.copy(Path(__file__).with_name(f"{product}-pom.xml"), Path(scratch, "pom.xml"))
        command = ["mvn", "--quiet", "--batch-mode", "--file", pom, f"-D{product}.version={version}"]
        maven = subprocess.run(command, capture_output=True, text=True)
        if maven.returncode:
            first_error = (maven.stdout + maven.stderr).strip().partition("\n")[0]
            raise NoBroker(f"Maven could not fetch {product.title()} {version}: {first_error}")
        Path(scratch, "target", "dependency").rename(jars)
