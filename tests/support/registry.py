"""Schema registries on loopback: a real one, Apicurio, and a mock that can be made to fail."""

import base64
import json
import subprocess
import tarfile
import tempfile
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.serialization import MessageField, SerializationContext
from filelock import FileLock
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from platformdirs import user_cache_path

from tests.support.processes import free_port, start_tethered, stop_tethered
from tests.support.quick import needs_server
from tests.support.service import http_get, wait_for

APICURIO = "2.3.1.Final"
# The body for a path that there is not. Karapace's was captured from it, and Confluent's is assumed.
BARE_404 = {
    "Confluent 8": {"error_code": 404, "message": "HTTP 404 Not Found"},
    "Confluent 7.9": {"error_code": 404, "message": "HTTP 404 Not Found"},
    "Karapace": "Not Found",
}


@contextmanager
def apicurio():
    """Yields the address of its Confluent-compatible API."""
    needs_server()
    cache = user_cache_path("cuped-stream", ensure_exists=True)
    home = cache / f"apicurio-{APICURIO}"
    with FileLock(cache / "apicurio.lock"), tempfile.TemporaryDirectory(dir=cache) as scratch:
        if not home.is_dir():
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{APICURIO}:tar.gz:all"
            command = [
                "mvn",
                "--quiet",
                "--batch-mode",
                "dependency:copy",
                artifact,
                f"-DoutputDirectory={scratch}",
            ]
            subprocess.run(command, check=True, cwd=scratch)
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "home"), filter="data")
            Path(scratch, "home").rename(home)
    port = free_port()
    options = [
        "-Xmx300m",
        "-XX:TieredStopAtLevel=1",
        "-Dquarkus.http.host=127.0.0.1",
        f"-Dquarkus.http.port={port}",
    ]
    process = start_tethered(
        ["java", *options, "-jar", next(home.glob("*-runner.jar"))], stdout=subprocess.DEVNULL
    )
    try:
        url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        wait_for(lambda: http_get(f"{url}/subjects")[0] == 200)
        yield url
    finally:
        stop_tethered(process)


class MockRegistry(ThreadingHTTPServer):
    """Answers as Confluent's API reference says. It hands schemas back as they were registered.

    With `like`, it has the ways of another product in `BARE_404`.
    """

    def __init__(self, login=None, tls=None, *, lists=True, like="Confluent 8"):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}"
        self.entries = []
        self.requests = []
        self.login = login
        self.lists = lists
        self.like = like
        self.hidden = set()
        """Subjects that the login may not read. Karapace answers as if they were not there."""
        self.fault = None
        """A status and a body to give for every answer, or "hang up"."""
        self.may_answer = threading.Event()
        self.may_answer.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *exception):
        self.may_answer.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *request):
        """A client that has given up is no fault of the test's."""

    def register(self, subject, schema, kind=None, references=()):
        """Register a schema, and return the bytes that frame a message of it."""
        body = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        if kind:
            body["schemaType"] = kind
        body["references"] = [{"name": name, "subject": name, "version": 1} for name in references]
        return b"\0" + self._add(subject, body)["id"].to_bytes(4)

    def answer(self, path, query, body):
        parts = list(map(unquote, path.strip("/").split("/")))
        match parts:
            case ["subjects", subject, "versions"] | ["subjects", subject] if body:
                return 200, self._add(subject, body)
            case ["subjects", subject, "versions", version]:
                versions = self._versions_of(subject)
                number = len(versions) if version == "latest" else int(version)
                found = [schema for schema in versions if schema["version"] == number]
                return (200, found[0]) if found else (404, {"error_code": 40401})
            case ["subjects"]:
                return 200, sorted({schema["subject"] for schema in self._shown()})
            case ["schemas", "ids", id] if int(id) < 2**31 or self.like == "Karapace":
                return self._schema("id", id, query)
            case ["schemas", "guids", guid] if self.like == "Confluent 8":
                return self._schema("guid", guid, query)
            case ["schemas"] if self.lists:
                offset, limit = int(query["offset"][0]), int(query["limit"][0])
                return 200, self._shown()[offset : offset + limit]
        return 404, BARE_404[self.like]

    def _schema(self, key, id, query):
        for schema in self._shown():
            if str(schema[key]) == id:
                return 200, schema | ({"maxId": len(self.entries)} if "fetchMaxId" in query else {})
        message = "Schema not found" if self.like == "Karapace" else f"Schema {id} not found"
        return 404, {"error_code": 40403, "message": message}

    def _shown(self):
        return [schema for schema in self.entries if schema["subject"] not in self.hidden]

    def _versions_of(self, subject):
        return [schema for schema in self._shown() if schema["subject"] == subject]

    def _add(self, subject, body):
        versions = self._versions_of(subject)
        for known in versions:
            if known["schema"] == body["schema"]:
                return known
        numbers = {"id": len(self.entries) + 1, "version": len(versions) + 1}
        if self.like == "Confluent 8":
            numbers["guid"] = str(uuid.uuid4())
        self.entries.append(body | numbers | {"subject": subject})
        return self.entries[-1]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry = self.server
        url = urlsplit(self.path)
        registry.requests.append(self.path)
        registry.may_answer.wait()
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or b"null")
        given = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        if registry.fault == "hang up":
            return
        if registry.login and given != registry.login:
            status, answer = 401, {"error_code": 401, "message": f"{given} is no login"}
        else:
            status, answer = registry.fault or registry.answer(url.path, parse_qs(url.query), body)
        self.send_response(status)
        self.send_header("Location", f"{registry.url}/elsewhere")
        text = json.dumps(answer).encode()
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


class ConfluentSerializers:
    """Confluent's serializers for one topic. Each method gives a function that serializes a row."""

    def __init__(self, url, topic="events"):
        self.client = SchemaRegistryClient({"url": url})
        self._topic = topic

    def avro(self, schema, **options):
        from confluent_kafka.schema_registry.avro import AvroSerializer

        text = json.dumps(schema) if isinstance(schema, dict | list) else schema
        return self._bound(lambda conf: AvroSerializer(self.client, text, conf=conf), **options)

    def protobuf(self, message_class, **options):
        from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

        return self._bound(lambda conf: ProtobufSerializer(message_class, self.client, conf), **options)

    def json(self, schema, **options):
        from confluent_kafka.schema_registry.json_schema import JSONSerializer

        return self._bound(lambda conf: JSONSerializer(json.dumps(schema), self.client, conf=conf), **options)

    def _bound(self, make, in_header=False, topic=None):
        conf = {"subject.name.strategy.type": "TOPIC"}
        serializer = make(conf | ({"schema.id.serializer": header_schema_id_serializer} if in_header else {}))

        def serialize(row):
            context = SerializationContext(topic or self._topic, MessageField.VALUE, [])
            value = serializer(row, context)
            return (value, context.headers) if in_header else value

        return serialize


def compile_protos(folder, files):
    """The message classes by full name, from protoc with the imports that Google and Confluent ship."""
    import confluent_kafka.schema_registry.confluent.meta_pb2 as meta
    import confluent_kafka.schema_registry.confluent.type.decimal_pb2 as decimal
    import grpc_tools.protoc
    from google.protobuf import duration_pb2, struct_pb2, timestamp_pb2, wrappers_pb2
    from google.type import date_pb2, money_pb2

    shipped = (
        descriptor_pb2,
        duration_pb2,
        struct_pb2,
        timestamp_pb2,
        wrappers_pb2,
        date_pb2,
        money_pb2,
        meta,
        decimal,
    )
    known = descriptor_pb2.FileDescriptorSet()
    for module in shipped:
        known.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    (folder / "known").write_bytes(known.SerializeToString())
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    options = [
        f"--descriptor_set_in={folder}/known",
        f"--descriptor_set_out={folder}/all",
        "--include_imports",
    ]
    assert grpc_tools.protoc.main(["protoc", f"-I{folder}", *options, *files]) == 0
    pool = descriptor_pool.DescriptorPool()
    for file in descriptor_pb2.FileDescriptorSet.FromString((folder / "all").read_bytes()).file:
        pool.Add(file)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
