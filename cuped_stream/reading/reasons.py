"""Why a message or a line cannot be read, with the fix, in plain words."""

from cuped_stream import limits

UNREADABLE = {
    "invalid_json": "it is not valid JSON in UTF-8; send one JSON object for each row",
    "not_an_object": "it is not a JSON object; send one object for each row",
    "too_deep": "it nests too deeply; flatten it",
    "too_large": f"it is over {limits.MESSAGE_BYTES // limits.MIB} MiB; send only the fields that are needed",
    "delete_marker": (
        "its value is null, which asks to delete its key, and a row that has counted cannot be taken back; "
        "read a topic of rows that never change, or of raw events"
    ),
    "invalid_tsv": "it is not the 131 fields of UTF-8 of an enriched Snowplow event; send it unchanged",
    "invalid_avro": "it is not Avro in the schema that it is read with; check its producer, and [registry]",
    "invalid_protobuf": "it is not Protobuf of a type in its schema; check its producer, and [registry]",
    "no_registry": "it is framed for a schema registry, as Avro, Protobuf or JSON Schema; set registry.url",
    "unknown_schema": "its schema id is unknown; check that [registry] names its producer's registry",
    "unusable_schema": "its schema cannot be used, and the log says why; correct the schema",
    "glue_frame": "it is framed for AWS Glue's registry, which is not read; send Confluent's frame, or JSON",
    "apicurio_frame": (
        "it has Apicurio's own frame, with an id of 8 bytes, which is not read; "
        "give its producer apicurio.registry.as-confluent=true and apicurio.registry.use-id=contentId"
    ),
    "avro_single_object": (
        "it is in Avro's single-object encoding, which is not read; send Confluent's frame, or the bare body"
    ),
    "no_frame": (
        "it is binary and names no schema, as when Apicurio puts the id in a header of its own; "
        "send Confluent's frame, or set registry.schema_file in place of registry.url"
    ),
    "wrong_cell_count": "it has more or fewer cells than the header; quote cells that hold the delimiter",
    "unclosed_quote": "a quote in it is never closed; close it, or double it",
}
