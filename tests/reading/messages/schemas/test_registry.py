"""What a registry's answers, and its silence, do to messages. It is a mock here, so that it can fail."""

import ssl
import subprocess
import time
import uuid
from types import SimpleNamespace

import pytest

from cuped_stream import Config
from cuped_stream.errors import ConfigError, RegistryError
from cuped_stream.reading.messages.schemas import codec_cache
from cuped_stream.reading.messages.schemas import registry as client
from tests.support.decoding import binary, decode, decoder_of, numbers, record
from tests.support.registry import BARE_404, MockRegistry
from tests.support.service import wait_for
from tests.support.shop import shop_config

ROW, BODY = record("Row", y="int"), b"\x06"
PASSWORD = "s3crét:word"
LOGIN = {"username": "app", "password": PASSWORD}


@pytest.fixture(autouse=True)
def no_rest_after_a_failure(monkeypatch):
    monkeypatch.setattr(codec_cache, "RETRY_SECONDS", 0)


def frames(ids):
    return [b"\0" + id.to_bytes(4) + BODY for id in ids]


def read_when_answered(decoder, messages):
    for _ in range(2000):
        try:
            return decoder.decode(binary(messages))
        except RegistryError:
            time.sleep(0.01)
    raise TimeoutError


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("hang up", "cannot be reached"),
        ((500, {"error_code": 50001}), "is failing"),
        ((429, {}), "is failing"),
        ((403, {"error_code": 40301}), "refuses the login"),
        ((404, {"error_code": 404}), "does not answer as a registry"),
        ((404, "<html>"), "does not answer as a registry"),
        ((200, "Please sign in"), "does not answer as a registry"),
        ((302, {}), "does not answer as a registry"),
    ],
)
def test_a_failing_registry_rejects_nothing(registry, fault, words):
    known, new = (registry.register(name, ROW) + BODY for name in "ab")
    decoder = decoder_of("y", url=registry.url)
    decoder.decode(binary([known]))
    registry.fault = fault
    with pytest.raises(RegistryError, match=words):
        decoder.decode(binary([known, new]))
    assert numbers(decoder.decode(binary([known, b'{"y": 1}'])), "y") == [3, 1]
    assert "/elsewhere" not in registry.requests
    registry.fault = None
    assert numbers(read_when_answered(decoder, [known, new]), "y") == [3, 3]


def test_a_slow_registry_is_asked_once_and_not_waited_for(registry):
    message, decoder = registry.register("a", ROW) + BODY, decoder_of("y", url=registry.url, is_patient=False)
    registry.may_answer.clear()
    for _ in range(20):
        with pytest.raises(RegistryError, match="has not answered yet"):
            decoder.decode(binary([message]))
    registry.may_answer.set()
    assert numbers(read_when_answered(decoder, [message]), "y") == [3]
    assert len(registry.requests) == 1


def test_a_silent_registry_times_out(registry, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_SECONDS", 0.1)
    registry.may_answer.clear()
    with pytest.raises(RegistryError, match="timed out"):
        decode(frames([1]), "y", url=registry.url)


def test_an_unknown_id_is_asked_for_again_only_later(registry, monkeypatch, caplog):
    monkeypatch.setattr(codec_cache, "_UNKNOWN_SECONDS", 1)
    decoder = decoder_of("y", url=registry.url)
    for _ in range(20):
        assert decoder.decode(binary(frames([1, 1]))).unreadable == dict.fromkeys([0, 1], "unknown_schema")
    assert len(registry.requests) == caplog.text.count("name schema 1,") == 1
    registry.register("a", ROW)
    wait_for(lambda: not decoder.decode(binary(frames([1]))).unreadable, 10)


def test_a_flood_of_unknown_ids_takes_few_requests_and_hides_no_real_one(registry):
    real = registry.register("a", ROW) + BODY
    by_guid = b"\x01" + uuid.UUID(registry.entries[0]["guid"]).bytes + BODY
    flood = frames(range(100, 2100)) + [b"\x01" + number.to_bytes(16) for number in range(500)]
    batch = decode([real, *flood[:2000], by_guid, *flood[2000:]], "y", url=registry.url)
    assert set(range(batch.size)) - batch.unreadable.keys() == {0, 2001}
    assert set(batch.unreadable.values()) == {"unknown_schema"}
    assert len(registry.requests) < 20


def test_a_registry_that_lists_nothing_is_asked_for_each_id_with_pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr(codec_cache, "time", SimpleNamespace(monotonic=lambda: 0, sleep=pauses.append))
    with MockRegistry(lists=False) as registry:
        registry.register("a", ROW)
        batch = decode(frames(range(1, 41)), "y", url=registry.url)
    assert list(batch.unreadable) == list(range(1, 40))
    assert pauses.count(0.1) == 39


@pytest.mark.parametrize("like", BARE_404)
@pytest.mark.parametrize("login", [{}, LOGIN])
def test_strays_that_look_like_guids_or_huge_ids_hold_up_nothing(like, login):
    strays = [*frames([2**31, 2**32 - 1]), *(b"\x01" + number.to_bytes(16) for number in range(3))]
    with MockRegistry(like=like) as registry:
        real = registry.register("a", ROW) + BODY
        for last in ([], [real]):
            batch = decode(strays + last, "y", url=registry.url, **login)
            assert batch.unreadable == dict.fromkeys(range(5), "unknown_schema")
    assert numbers(batch, "y")[-1] == 3


def test_a_registry_without_guids_is_asked_for_only_one_of_a_flood():
    flood = [b"\x01" + number.to_bytes(16) for number in range(500)]
    with MockRegistry(like="Confluent 7.9") as registry:
        assert len(decode(flood, "y", url=registry.url).unreadable) == 500
    assert sum("guids" in path for path in registry.requests) == 1


@pytest.mark.parametrize("broken", ["/", "/schemas/", "/schemas/guids/"])
@pytest.mark.parametrize("has_read_one", [False, True])
def test_a_proxys_404_costs_no_row_that_has_a_guid(registry, broken, has_read_one):
    by_id, answer = registry.register("a", ROW) + BODY, registry.answer
    by_guid = b"\x01" + uuid.UUID(registry.entries[0]["guid"]).bytes + BODY
    decoder = decoder_of("y", url=registry.url)
    if has_read_one:
        decoder.decode(binary([by_id]))

    def through_proxy(path, *request):
        return (404, BARE_404["Confluent 7.9"]) if path.startswith(broken) else answer(path, *request)

    registry.answer = through_proxy
    with pytest.raises(RegistryError, match="does not answer as a registry"):
        decoder.decode(binary([by_guid]))
    registry.answer = answer
    assert numbers(read_when_answered(decoder, [by_guid]), "y") == [3]


@pytest.mark.parametrize(
    ("hidden", "words"),
    [
        ({"other", "part", "whole"}, "shows no schema at all"),
        ({"whole"}, "has given out the id 3"),
        ({"part"}, "does not show version 1 of 'part'"),
    ],
)
def test_rows_wait_while_karapace_hides_their_schema(hidden, words):
    with MockRegistry(like="Karapace") as registry:
        registry.register("other", ROW)
        registry.register("part", record("part", y="int"))
        messages = [registry.register("whole", record("Whole", p="part"), references=["part"]) + BODY]
        messages += frames([4])
        decoder, registry.hidden = decoder_of("p.y", url=registry.url, **LOGIN), hidden
        with pytest.raises(RegistryError, match=f"{words}.*Let registry.username read"):
            decoder.decode(binary(messages))
        registry.hidden = {"other"}
        batch = read_when_answered(decoder, messages)
    assert (numbers(batch, "p.y")[0], batch.unreadable) == (3, {1: "unknown_schema"})


def test_confluents_word_that_a_low_id_is_unknown_is_taken(registry):
    deleted = registry.register("a", ROW) + BODY
    registry.register("b", ROW)
    registry.hidden = {"a"}
    assert decode([deleted], "y", url=registry.url, **LOGIN).unreadable == {0: "unknown_schema"}


def test_a_schema_that_cannot_be_used_has_its_own_reason(registry, caplog):
    messages = [
        registry.register("a", record("Row", y="Gone")),
        registry.register("b", ROW, references=["gone"]),
        registry.register("c", "message {", "PROTOBUF"),
        registry.register("d", "<a/>", "XSD"),
        registry.register("e", ROW, references=["e"]),
    ]
    assert decode(messages, "y", url=registry.url).unreadable == dict.fromkeys(range(5), "unusable_schema")
    assert caplog.text.count("cannot be used") == 5


def test_without_a_registry_a_frame_says_what_it_is():
    in_header = b"\x01" + bytes(16) + b'{"y": 2}'
    batch = decode([*frames([7]), b"\0\0\0\0\x08{}", b"\0", in_header], "y")
    assert batch.unreadable == {0: "no_registry", 1: "no_registry", 2: "invalid_json"}
    assert numbers(batch, "y")[3] == 2


def test_tls_both_ways_and_a_login_that_is_never_shown(tmp_path):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    request = "req -x509 -newkey rsa:2048 -passout pass:open-sesame -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate)
    tls.load_cert_chain(certificate, key, "open-sesame")
    tls.verify_mode = ssl.CERT_REQUIRED
    with MockRegistry(f"app:{PASSWORD}", tls) as registry:
        messages = [registry.register("a", ROW) + BODY]
        settings = {"url": registry.url, "username": "app", "password": PASSWORD, "ssl_cafile": certificate}
        settings |= {"ssl_certfile": certificate, "ssl_keyfile": key, "ssl_password": "open-sesame"}
        assert numbers(decode(messages, "y", **settings), "y") == [3]
        for wrong, kind, words in [
            ({"username": "other"}, RegistryError, "refuses the login"),
            ({"ssl_cafile": None}, RegistryError, "registry.ssl_cafile"),
            ({"ssl_certfile": None, "ssl_keyfile": None}, RegistryError, "cannot be reached"),
            ({"ssl_password": PASSWORD}, ConfigError, "ssl_password: cannot be loaded"),
        ]:
            with pytest.raises(kind, match=words) as caught:
                decode(messages, "y", **settings | wrong)
            assert "s3cr" not in str(caught.value)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"url": "https://app:s3cret@localhost"}, "a login goes in username and password"),
        ({"url": "localhost:8081"}, "https://HOST:8081"),
        ({"url": "file:///tmp"}, "https://HOST:8081"),
        ({"url": "http://localhost", "password": "s3cret"}, "both username and password"),
        ({"url": "http://localhost", "ssl_cafile": "a.pem"}, "https://"),
        ({"url": "http://localhost", "schema_file": "a.avsc"}, "remove it, or url"),
        ({"schema_file": {"order": "a.avsc"}}, "for each schema id"),
    ],
)
def test_settings_that_make_no_sense(section, words):
    with pytest.raises(ConfigError, match=words) as caught:
        Config.from_dict(shop_config() | {"registry": section})
    assert "s3cret" not in str(caught.value)
