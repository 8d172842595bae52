"""Avro, Protobuf and JSON Schema on a real broker. The same rows in a table give what is expected."""

import json
import shutil
import tomllib
from contextlib import closing

import pytest
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.support.decoding import record
from tests.support.reference import assert_same_results, select
from tests.support.registry import ConfluentSerializers, MockRegistry, apicurio, compile_protos
from tests.support.service import units_in, wait_for
from tests.support.shop import messages_of, results_of, shop_config, shop_units

UNITS = shop_units(900)
ROWS = list(map(json.loads, messages_of(UNITS)))
ARM = {"type": "enum", "name": "Arm", "symbols": ["control", "b", "c"]}
AVRO = record(
    "Unit",
    user="string",
    arm=ARM,
    country="string",
    revenue="double",
    orders="int",
    pre_revenue=["null", "double"],
    pre_orders="long",
)
JSON_SCHEMA = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Unit", "type": "object"}
PROTO = """syntax = "proto3";
    enum Arm { control = 0; b = 1; c = 2; }
    message Unit { string user = 1; Arm arm = 2; string country = 3; double revenue = 4; int32 orders = 5;
                   optional double pre_revenue = 6; int64 pre_orders = 7; }"""


@pytest.fixture(scope="module")
def real_registry():
    if not (shutil.which("java") and shutil.which("mvn")):
        pytest.skip("Apicurio needs Java and Maven")
    with apicurio() as url:
        yield url


@pytest.fixture(scope="module")
def unit_class(tmp_path_factory):
    return compile_protos(tmp_path_factory.mktemp("protos"), {"unit.proto": PROTO})("Unit")


def writers(url, topic, unit_class, **options):
    confluent = ConfluentSerializers(url, topic)
    protobuf = confluent.protobuf(unit_class, topic=f"{topic}-protobuf", **options)
    with_schema = confluent.json(JSON_SCHEMA, topic=f"{topic}-json", **options)
    return [confluent.avro(AVRO, **options), lambda row: protobuf(unit_class(**row)), with_schema]


def assert_counts_all(records):
    expected = select(results_of(shop_config(), UNITS), "comparison")
    assert_same_results(select(records, "comparison"), expected)


def test_all_formats_on_one_topic_with_a_real_registry(rig, real_registry, unit_class, cli):
    serializers = [*writers(real_registry, rig.topic, unit_class), lambda row: json.dumps(row).encode()]
    rig.create(2)
    strays = [b"\0\0\1\0\0", b"\0\x80\0\0\0", b"\1 looks like a GUID"]
    rig.send([serializers[index % 4](row) for index, row in enumerate(ROWS)] + strays)
    config = shop_config() | {"registry": {"url": real_registry}}
    assert_counts_all(rig.catch_up(config))
    assert [json.loads(text)["reason"] for text in rig.table("rejected").values()] == ["unknown_schema"] * 3

    checked = cli("check", "-c", rig.config_file(config))
    assert (checked.status, "Read 903 rows" in checked.out) == (0, True), checked
    config["metrics"] = {"m": {"value": "revenu"}}
    assert "Did you mean 'revenue'?" in cli("check", "-c", rig.config_file(config)).out
    drafted = cli(
        "init", "--topic", rig.topic, "--bootstrap-servers", rig.address, "--registry", real_registry
    )
    draft = tomllib.loads(drafted.out)
    assert (draft["input"]["arm"], draft["registry"]) == ("arm", {"url": real_registry})
    assert "revenue" in draft["metrics"]


@pytest.mark.parametrize("fast_path", [True, False])
def test_the_schema_id_in_a_header(rig, unit_class, fast_path):
    rig.create()
    with MockRegistry() as registry, closing(rig.producer(compression_type="lz4")) as producer:
        serializers = writers(registry.url, rig.topic, unit_class, in_header=True)
        serializers.append(lambda row: (json.dumps(row).encode(), []))
        for index, row in enumerate(ROWS):
            value, headers = serializers[index % 4](row)
            producer.send(rig.topic, value, headers=[("traceparent", b"x" * 55)] * (index % 3) + headers)
        producer.flush()
        assert_counts_all(
            rig.catch_up(
                shop_config() | {"registry": {"url": registry.url}, "kafka": {"fast_path": fast_path}}
            )
        )


def test_a_partition_waits_for_the_registry_while_others_go_on(rig):
    rig.create(2)
    with MockRegistry() as registry, closing(rig.producer()) as producer:
        write = ConfluentSerializers(registry.url).avro(AVRO)
        for row in ROWS[:500]:
            producer.send(rig.topic, write(row), partition=0)
        producer.flush()
        registry.login = "app:another"
        section = {"url": registry.url, "username": "app", "password": "s3cret"}
        worker = rig.start(shop_config() | {"registry": section, "kafka": {"interval": "300ms"}})
        wait_for(lambda: "refuses the login" in worker.get("/readyz")[1])
        for text in messages_of(UNITS[500:]):
            producer.send(rig.topic, text, partition=1)
        records = rig.results_when(lambda records: units_in(records) == 400)
        assert not select(records, "health")[0]["caught_up"]
        assert (worker.get("/readyz")[0], worker.get("/healthz")[0]) == (503, 200)
        shown = [worker.get(path)[1] for path in ("/readyz", "/metrics", "/api/results", "/page/view")]

        registry.login = "app:s3cret"
        assert_counts_all(rig.settled(900))
        wait_for(lambda: worker.get("/readyz")[0] == 200)
    assert not rig.table("rejected")
    assert "refuses the login" in worker.log
    assert "s3cret" not in worker.log + "".join(shown)


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_produce_writes_the_topics_own_schema(rig, real_registry, unit_class, cli, save, kind):
    confluent = ConfluentSerializers(real_registry, rig.topic)
    # Serializing a message registers its schema for the topic.
    if kind == "avro":
        confluent.avro(AVRO)(ROWS[0])
    else:
        confluent.protobuf(unit_class)(unit_class())
    config = shop_config() | {"registry": {"url": real_registry}}
    path = rig.config_file(config)
    sent = cli("produce", save(UNITS.to_csv(index=False)), "-c", path, "--partitions", 1)
    assert f"as {kind.title()} in schema" in sent.err, sent
    assert_counts_all(rig.catch_up(config))
    first = rig.read(rig.topic)[0].value
    if kind == "avro":
        read = AvroDeserializer(confluent.client, conf={"subject.name.strategy.type": "TOPIC"})
        assert read(first, SerializationContext(rig.topic, MessageField.VALUE)) == ROWS[0]
    else:
        assert (first[5], unit_class.FromString(first[6:])) == (0, unit_class(**ROWS[0]))
    for changed, words in [
        ({"orders": 1.5}, "orders"),
        ({"arm": "d"}, "arm"),
        ({"extra": 1}, "extra"),
        ({"revenue": None}, "revenue"),
    ]:
        refused = cli("produce", save(json.dumps(ROWS[0] | changed), "row.jsonl"), "-c", path)
        assert refused.status == 1, refused
        assert "Row 1 cannot be sent" in refused.err
        assert words in refused.err

    unaided = cli("init", "--topic", rig.topic, "--bootstrap-servers", rig.address)
    assert (unaided.status, "framed for a schema registry" in unaided.err) == (1, True)


def test_a_schema_file_serves_without_a_registry(rig, cli, save):
    schema = str(save(PROTO, "unit.proto"))
    config = shop_config() | {"registry": {"schema_file": schema}}
    units = save(UNITS.to_csv(index=False))
    assert cli("produce", units, "-c", rig.config_file(config), "--partitions", 1).status == 0
    assert_counts_all(rig.catch_up(config))
    drafted = cli("init", "--topic", rig.topic, "--bootstrap-servers", rig.address, "--schema-file", schema)
    assert tomllib.loads(drafted.out)["registry"] == {"schema_file": schema}
