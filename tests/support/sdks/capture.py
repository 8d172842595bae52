"""Runs the vendors' SDKs against a mock on loopback, and saves their messages.

Each function plays the story through one SDK, and gives the messages and the arms that the SDK chose.
"""

import dataclasses
import json
import os
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from urllib.parse import parse_qs

from tests.support.sdks.mock import Mock
from tests.support.sdks.story import FLAGS, VISITORS

FOLDER = Path(__file__).parents[2] / "samples" / "sdks"


def _dealt(visitor, flag):
    """The arm, for an SDK that only logs."""
    return FLAGS[flag][VISITORS.index(visitor) // (3 if flag == "checkout" else 2) % 2]


def _track_calls(client, mock, experiment_key, arm_key):
    arms = {}
    for visitor in VISITORS:
        anonymous = {"anonymous_id": visitor.device}
        for flag in FLAGS if visitor.is_targeted else ():
            arm = arms[visitor.device, flag] = _dealt(visitor, flag)
            client.track(
                event="Experiment Viewed", properties={experiment_key: flag, arm_key: arm}, **anonymous
            )
        client.track(
            event="Product Viewed",
            properties={"variant": visitor.colour, "price": visitor.price},
            **anonymous,
        )
        if visitor.user:
            client.identify(user_id=visitor.user, **anonymous)
        if visitor.quantity:
            order = {"order_id": f"o-{visitor.device}", "revenue": visitor.revenue, "currency": "USD"}
            ids = {"user_id": visitor.user} if visitor.user else anonymous
            client.track(event="Order Completed", properties=order, **ids)
    return mock.events("batch"), arms


def segment():
    from segment.analytics import Client

    mock = Mock()
    client = Client("key", host=mock.url, oauth_auth_server=mock.url, sync_mode=True)
    return _track_calls(client, mock, "experiment_id", "variation_name")


def rudderstack():
    from rudderstack.analytics import Client

    mock = Mock()
    return _track_calls(Client("key", host=mock.url, sync_mode=True), mock, "experimentId", "variationName")


def posthog():
    from posthog import Posthog

    def flag(key):
        variants = [{"key": arm, "rollout_percentage": 50} for arm in FLAGS[key]]
        targeted = {"key": "targeted", "value": "yes", "operator": "exact", "type": "person"}
        filters = {"groups": [{"properties": [targeted]}], "multivariate": {"variants": variants}}
        return {"id": len(key), "key": key, "active": True, "filters": filters}

    mock, arms = Mock({"flags": list(map(flag, FLAGS)), "group_type_mapping": {}, "cohorts": {}}), {}
    client = Posthog("key", host=mock.url, app_host=mock.url, secret_key="secret", sync_mode=True)
    for visitor in VISITORS:
        person = {"targeted": "yes" if visitor.is_targeted else "no"}
        flags = client.evaluate_flags(visitor.device, person_properties=person, only_evaluate_locally=True)
        for key in FLAGS:
            arms[visitor.device, key] = flags.get_flag(key)
        client.capture("product viewed", distinct_id=visitor.device, properties={"variant": visitor.colour})
        if visitor.user:
            client.alias(visitor.device, visitor.user)
        if visitor.quantity:
            client.capture(
                "purchase", distinct_id=visitor.user or visitor.device, properties={"amount": visitor.revenue}
            )
    client.shutdown()
    return mock.events("batch"), arms


def amplitude():
    import amplitude
    import amplitude_experiment as experiment
    from amplitude_experiment.exposure import ExposureConfig
    from amplitude_experiment.local.evaluate_options import EvaluateOptions

    def flag(key):
        halves = [[0, 21_474_836], [21_474_836, 42_949_673]]
        shares = [{"variant": arm, "range": half} for arm, half in zip(FLAGS[key], halves, strict=True)]
        bucket = {"selector": ["context", "user", "device_id"], "salt": key}
        bucket["allocations"] = [{"range": [0, 100], "distributions": shares}]
        targeted = {"selector": ["context", "user", "plan"], "op": "is", "values": ["yes"]}
        targeted["selector"].insert(2, "user_properties")
        variants = {arm: {"key": arm, "value": arm} for arm in FLAGS[key]}
        variants["off"] = {"key": "off", "metadata": {"default": True}}
        segments = [{"conditions": [[targeted]], "bucket": bucket}, {"variant": "off"}]
        return {"key": key, "variants": variants, "segments": segments}

    mock, arms = Mock(list(map(flag, FLAGS))), {}
    logging = {"api_key": "key", "server_url": mock.url}
    config = experiment.LocalEvaluationConfig(
        server_url=mock.url,
        stream_server_url=mock.url,
        assignment_config=experiment.AssignmentConfig(**logging),
        exposure_config=ExposureConfig(**logging),
    )
    flags = experiment.LocalEvaluationClient("key", config)
    flags.start()
    client = amplitude.Amplitude("key", amplitude.Config(server_url=mock.url))
    for visitor in VISITORS:
        user = experiment.User(
            visitor.device, user_properties={"plan": "yes" if visitor.is_targeted else "no"}
        )
        for key, variant in flags.evaluate_v2(user, options=EvaluateOptions(tracks_exposure=True)).items():
            arms[visitor.device, key] = variant.value
        time.sleep(0.002)
        shirt = {"variant": visitor.colour}
        client.track(amplitude.BaseEvent("Product Viewed", device_id=visitor.device, event_properties=shirt))
        ids = amplitude.EventOptions(user_id=visitor.user, device_id=visitor.device)
        if visitor.user:
            client.identify(amplitude.Identify().set("member", True), ids)
        if visitor.quantity:
            ids = amplitude.EventOptions(user_id=visitor.user) if visitor.user else ids
            client.revenue(amplitude.Revenue(visitor.price, visitor.quantity), ids)
    for sender in (flags.assignment_service.amplitude, flags.exposure_service.amplitude, client):
        sender.flush()
    time.sleep(2)
    flags.stop()
    return mock.events("events"), arms


def mixpanel():
    import mixpanel
    from mixpanel.flags.types import LocalFlagsConfig

    def flag(key):
        variants = [
            {"key": arm, "value": arm, "is_control": arm == "control", "split": 0.5} for arm in FLAGS[key]
        ]
        rollout = {"rollout_percentage": 1, "runtime_evaluation_definition": {"targeted": "yes"}}
        names = {"id": key, "name": key, "key": key, "status": "active", "project_id": 1}
        experiment = {"experiment_id": f"7c0e{len(key)}", "is_experiment_active": True}
        return (
            names
            | experiment
            | {"context": "device_id", "ruleset": {"variants": variants, "rollout": [rollout]}}
        )

    mock, arms = Mock({"flags": list(map(flag, FLAGS))}, tls=True), {}
    os.environ["SSL_CERT_FILE"] = os.environ["REQUESTS_CA_BUNDLE"] = mock.certificate
    config = LocalFlagsConfig(api_host=mock.address, enable_polling=False)
    client = mixpanel.Mixpanel("key", mixpanel.Consumer(api_host=mock.address), local_flags_config=config)
    client.local_flags.start_polling_for_definitions()
    for visitor in VISITORS:
        # A server has to spell the ids as the browser's SDK does.
        anonymous, ids = f"$device:{visitor.device}", {"$device_id": visitor.device}
        context = {"distinct_id": anonymous, "device_id": visitor.device}
        context["custom_properties"] = {"targeted": "yes" if visitor.is_targeted else "no"}
        for key in FLAGS:
            arms[visitor.device, key] = client.local_flags.get_variant_value(key, None, context)
        client.track(anonymous, "Product Viewed", ids | {"variant": visitor.colour})
        if visitor.quantity:
            member = {"$user_id": visitor.user} if visitor.user else {}
            client.track(visitor.user or anonymous, "Purchase", ids | member | {"amount": visitor.revenue})
    return [json.loads(parse_qs(body.decode())["data"][0]) for body in mock.bodies], arms


def snowplow():
    import snowplow_tracker as snowplow

    mock, arms = Mock(), {}
    tracker = snowplow.Tracker("shop", snowplow.Emitter(mock.url, protocol="http", batch_size=1))
    for visitor in VISITORS[:2]:
        subject = snowplow.Subject().set_domain_user_id(visitor.device)
        data = {"experimentId": "checkout", "variationId": _dealt(visitor, "checkout")}
        viewed = snowplow.SelfDescribingJson("iglu:com.example/experiment_viewed/jsonschema/1-0-0", data)
        tracker.track(snowplow.SelfDescribing(viewed, subject))
        tracker.track(
            snowplow.StructuredEvent("shop", "purchase", value=visitor.price, event_subject=subject)
        )
    return mock.events("data"), arms


def launchdarkly():
    import ldclient

    def flag(key, variations):
        shares = [{"variation": index, "weight": 50_000} for index in range(2)]
        outsiders = [visitor.device for visitor in VISITORS if not visitor.is_targeted]
        return {
            "key": key,
            "version": 1,
            "on": True,
            "salt": key,
            "variations": variations,
            "trackEvents": True,
            "targets": [{"values": outsiders, "variation": 0}],
            "fallthrough": {"rollout": {"kind": "experiment", "variations": shares}},
        }

    mock, arms = Mock({"flags": {key: flag(key, FLAGS[key]) for key in FLAGS}, "segments": {}}), {}
    addresses = dict.fromkeys(("base_uri", "events_uri", "stream_uri"), mock.url)
    client = ldclient.LDClient(ldclient.Config("key", stream=False, diagnostic_opt_out=True, **addresses))
    for visitor in VISITORS:
        context = ldclient.Context.create(visitor.device)
        for key in FLAGS:
            detail = client.variation_detail(key, context, "control")
            arms[visitor.device, key] = detail.value if detail.reason.get("inExperiment") else None
        client.track("product-viewed", context, {"variant": visitor.colour})
        if visitor.quantity:
            client.track("purchase", context, metric_value=visitor.revenue)
    client.close()
    return mock.events(), arms


def unleash():
    """Its impressions go to a callback, and no server. They are saved as the dataclasses that it is given."""
    from UnleashClient import UnleashClient

    def flag(key):
        variants = [{"name": arm, "weight": 500, "stickiness": "default"} for arm in FLAGS[key]]
        targeted = {"contextName": "targeted", "operator": "IN", "values": ["yes"]}
        strategy = {"name": "default", "constraints": [targeted]}
        return {
            "name": key,
            "enabled": True,
            "impressionData": True,
            "strategies": [strategy],
            "variants": variants,
        }

    mock, arms, events = Mock({"version": 1, "features": list(map(flag, FLAGS))}), {}, []
    settings = {"cache_directory": tempfile.mkdtemp(), "disable_metrics": True, "disable_registration": True}
    with UnleashClient(mock.url, "shop", event_callback=events.append, **settings) as client:
        for visitor in VISITORS:
            context = {"userId": visitor.device, "targeted": "yes" if visitor.is_targeted else "no"}
            for key in FLAGS:
                client.is_enabled(key, dict(context))
                variant = client.get_variant(key, dict(context))
                arms[visitor.device, key] = variant["enabled"] and variant["name"]
        time.sleep(1)
    impressions = [event for event in events if hasattr(event, "feature_name")]
    return [dataclasses.asdict(event) | {"event_type": event.event_type.value} for event in impressions], arms


def opentelemetry():
    """Spans as the console's exporter prints them, and one batch as OTLP carries it, in Protobuf's JSON."""
    from google.protobuf.json_format import MessageToDict
    from openfeature import api
    from openfeature.contrib.hook.opentelemetry import TracingHook
    from openfeature.evaluation_context import EvaluationContext
    from openfeature.flag_evaluation import FlagResolutionDetails, Reason
    from openfeature.provider.in_memory_provider import InMemoryFlag, InMemoryProvider
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import SimpleSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    def flag(key):
        def resolve(_, context):
            visitor = next(visitor for visitor in VISITORS if visitor.device == context.targeting_key)
            arm = _dealt(visitor, key) if visitor.is_targeted else "control"
            return FlagResolutionDetails(
                arm, reason=Reason.SPLIT if visitor.is_targeted else Reason.DEFAULT, variant=arm
            )

        return InMemoryFlag("control", {arm: arm for arm in FLAGS[key]}, context_evaluator=resolve)

    spans, provider, arms = InMemorySpanExporter(), TracerProvider(), {}
    provider.add_span_processor(SimpleSpanProcessor(spans))
    api.set_provider(InMemoryProvider({key: flag(key) for key in FLAGS}))
    api.add_hooks([TracingHook()])
    time.sleep(0.5)
    for visitor in VISITORS:
        for key in FLAGS:
            with provider.get_tracer("shop").start_as_current_span(f"GET /{key}"):
                found = api.get_client().get_string_details(key, "control", EvaluationContext(visitor.device))
            arms[visitor.device, key] = visitor.is_targeted and found.variant
    mock = Mock()
    OTLPSpanExporter(endpoint=f"{mock.url}/v1/traces").export(spans.get_finished_spans()[:4])
    _save("otlp", [MessageToDict(ExportTraceServiceRequest.FromString(body)) for body in mock.bodies])
    return [json.loads(span.to_json()) for span in spans.get_finished_spans()], arms


PACKAGES = {
    segment: ["segment-analytics-python"],
    rudderstack: ["rudder-sdk-python"],
    posthog: ["posthog"],
    amplitude: ["amplitude-analytics", "amplitude-experiment"],
    mixpanel: ["mixpanel"],
    snowplow: ["snowplow-tracker"],
    launchdarkly: ["launchdarkly-server-sdk"],
    unleash: ["UnleashClient"],
    opentelemetry: [
        *("openfeature-sdk", "openfeature-hooks-opentelemetry"),
        *("opentelemetry-sdk", "opentelemetry-exporter-otlp-proto-http"),
    ],
}


def _save(name, messages):
    lines = (json.dumps(message, separators=(",", ":"), default=str) for message in messages)
    (FOLDER / f"{name}.jsonl").write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    index = FOLDER / "captured.json"
    captured = json.loads(index.read_text()) if index.exists() else {}
    for play, packages in PACKAGES.items():
        if play.__name__ in sys.argv[1:]:
            messages, arms = play()
            _save(play.__name__, messages)
            captured[play.__name__] = {
                "versions": {package: version(package) for package in packages},
                "arms": {
                    key: " ".join(arms.get((visitor.device, key)) or "-" for visitor in VISITORS)
                    for key in FLAGS
                },
            }
    index.write_text(json.dumps(captured, indent=1) + "\n")
