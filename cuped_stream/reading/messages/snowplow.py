"""Snowplow's enriched events: 131 fields with tabs between, of which three hold self-describing JSON.

What is inside those three is named as Snowplow's own SDKs name it, so a config also reads their JSON.
"""

import re
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools
from cuped_stream.common.paths import first_step
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import scattered
from cuped_stream.reading.columns.slices import sliced, with_nulls
from cuped_stream.reading.messages.arrays import bounds_of, byte_at, some
from cuped_stream.reading.messages.json_decoder import Unreadable
from cuped_stream.reading.messages.wire_format import WireFormat
from cuped_stream.reading.paths import Mapped, find, items_of, parsed

_NAMES = """
app_id platform etl_tstamp collector_tstamp dvce_created_tstamp event event_id txn_id name_tracker v_tracker
v_collector v_etl user_id user_ipaddress user_fingerprint domain_userid domain_sessionidx network_userid
geo_country geo_region geo_city geo_zipcode geo_latitude geo_longitude geo_region_name ip_isp ip_organization
ip_domain ip_netspeed page_url page_title page_referrer page_urlscheme page_urlhost page_urlport page_urlpath
page_urlquery page_urlfragment refr_urlscheme refr_urlhost refr_urlport refr_urlpath refr_urlquery
refr_urlfragment refr_medium refr_source refr_term mkt_medium mkt_source mkt_term mkt_content mkt_campaign
contexts se_category se_action se_label se_property se_value unstruct_event tr_orderid tr_affiliation tr_total
tr_tax tr_shipping tr_city tr_state tr_country ti_orderid ti_sku ti_name ti_category ti_price ti_quantity
pp_xoffset_min pp_xoffset_max pp_yoffset_min pp_yoffset_max useragent br_name br_family br_version br_type
br_renderengine br_lang br_features_pdf br_features_flash br_features_java br_features_director
br_features_quicktime br_features_realplayer br_features_windowsmedia br_features_gears
br_features_silverlight br_cookies br_colordepth br_viewwidth br_viewheight os_name os_family os_manufacturer
os_timezone dvce_type dvce_ismobile dvce_screenwidth dvce_screenheight doc_charset doc_width doc_height
tr_currency tr_total_base tr_tax_base tr_shipping_base ti_currency ti_price_base base_currency geo_timezone
mkt_clickid mkt_network etl_tags dvce_sent_tstamp refr_domain_userid refr_dvce_tstamp derived_contexts
domain_sessionid derived_tstamp event_vendor event_name event_format event_version event_fingerprint
true_tstamp
"""
COLUMNS = {name: index for index, name in enumerate(_NAMES.split())}
_TABS = len(COLUMNS) - 1
# An event that is cut short is still taken for one, so that its rejection says what is wrong.
_FEWEST_TABS = 50
_HOLDERS = {"contexts_": ("contexts", "derived_contexts"), "unstruct_event_": ("unstruct_event",)}
_SCHEMA = re.compile(r"iglu:([\w.-]+)/([\w-]+)/[\w-]+/([0-9]+)-[0-9]+-[0-9]+")
_JSON_START = r"^(?:\xef\xbb\xbf)?\s*[{\[]"


def is_enriched(line: bytes) -> bool:
    """Another table of that width starts with a header, where an event has the collector's time."""
    cells = line.split(b"\t")
    return len(cells) == len(COLUMNS) and bool(re.match(rb"\d{4}-", cells[COLUMNS["collector_tstamp"]]))


class Snowplow(WireFormat):
    """One enriched event in each message."""

    def recognizes(self, messages: "pa.Array") -> Bools:
        found: Bools = byte_at(messages, 0) != ord("{")
        if len(rows := np.flatnonzero(found)):
            others = some(messages, rows).fill_null(b"")
            is_json = pc.match_substring_regex(others, _JSON_START).to_numpy(zero_copy_only=False)
            found[rows] = (_Tabs(others).counts >= _FEWEST_TABS) & ~is_json
        return found

    def rows(self, messages: "pa.Array") -> list[Any]:
        return list(map(_row, messages.to_pylist()))

    def decode(self, messages: "pa.Array") -> Batch:
        tabs = _Tabs(messages)
        is_whole = (tabs.counts == _TABS) & _is_text(messages)
        rows = np.flatnonzero(is_whole)
        events = tabs if is_whole.all() else _Tabs(some(messages, rows))
        found = {path: _column(events, path) for path in self.fields.paths}
        columns = {
            path: scattered(len(messages), [(rows, column)]) for path, column in found.items() if column
        }
        return Batch(len(messages), columns, dict.fromkeys(np.flatnonzero(~is_whole).tolist(), "invalid_tsv"))


class _Tabs:
    """Where the tabs of some messages are."""

    def __init__(self, messages: "pa.Array") -> None:
        self._bounds, self._data = bounds_of(messages), messages.buffers()[2] or b""
        signs = np.frombuffer(self._data, np.uint8)[self._bounds[0] : self._bounds[-1]]
        self._places = np.flatnonzero(signs == ord("\t")) + self._bounds[0]
        self.counts = np.diff(self._places.searchsorted(self._bounds))

    def cells(self, name: str) -> "pa.Array":
        """One field of each message, or null if it is empty. All must have the right number of tabs."""
        index, places = COLUMNS[name], self._places.reshape(-1, _TABS)
        starts = places[:, index - 1] + 1 if index else self._bounds[:-1]
        ends = places[:, index] if index < _TABS else self._bounds[1:]
        return with_nulls(sliced(self._data, starts, ends, pa.string()), starts == ends)


def _is_text(messages: "pa.Array") -> Bools:
    try:
        messages.cast(pa.string())
    except pa.ArrowInvalid:
        return np.array(
            [message.decode(errors="replace").encode() == message for message in messages.to_pylist()]
        )
    return np.ones(len(messages), bool)


def _column(events: _Tabs, path: str) -> Column | None:
    head, _, tail = path.partition(".")
    if first_step(path):
        return None  # the batch works it out from its array, which is asked for too
    if head in COLUMNS:
        cells = Column(events.cells(head))
        return Mapped(cells, partial(find, path=tail)) if tail else cells
    for prefix, holders in _HOLDERS.items():
        if head.startswith(prefix):
            joined = pc.binary_join_element_wise(
                *(events.cells(holder).fill_null("") for holder in holders), "\t"
            )
            return Mapped(Column(joined), partial(_inside, holders, path))
    return None


def _inside(holders: tuple[str, ...], path: str, joined: str) -> Any:
    return find(_described(dict(zip(holders, joined.split("\t"), strict=True))), path)


def _row(message: bytes) -> dict[str, Any] | Unreadable:
    try:
        cells = dict(zip(COLUMNS, message.decode().split("\t"), strict=True))
    except ValueError:
        return Unreadable("invalid_tsv")
    described = _described(cells)
    for holders in _HOLDERS.values():
        cells |= dict.fromkeys(holders, "")
    return {name: cell for name, cell in cells.items() if cell} | described


def _described(cells: dict[str, str]) -> dict[str, Any]:
    """The event's own data, and a list for each kind of context."""
    found: dict[str, Any] = {}
    for holder in _HOLDERS["contexts_"]:
        for context in items_of(_data_of(cells.get(holder))):
            if name := _name_of(context):
                found.setdefault(f"contexts_{name}", []).append(context.get("data"))
    event = _data_of(cells.get("unstruct_event"))
    if name := _name_of(event):
        found[f"unstruct_event_{name}"] = event.get("data")
    return found


def _data_of(cell: str | None) -> Any:
    wrapper = parsed(cell) if cell else None
    return wrapper.get("data") if isinstance(wrapper, dict) else None


def _name_of(described: Any) -> str | None:
    schema = described.get("schema") if isinstance(described, dict) else None
    return _respelled(schema) if isinstance(schema, str) and len(schema) < 1000 else None


@lru_cache(maxsize=1024)
def _respelled(schema: str) -> str | None:
    """iglu:com.acme/AbTest/jsonschema/1-0-2 is com_acme_ab_test_1."""
    if not (match := _SCHEMA.fullmatch(schema)):
        return None
    name = re.sub(r"(?<=[^A-Z_])(?=[A-Z])", "_", match[2].replace("-", "_"))
    return re.sub(r"[.-]", "_", f"{match[1]}_{name}_{match[3]}").lower()
