"""The page's files: served one by one, or written into a single file to send around."""

import re
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from cuped_stream.results.live_status import LiveStatus
from cuped_stream.web.view import encode_view

_STATIC = files("cuped_stream.web") / "static"
_KINDS = {"js": "text/javascript; charset=utf-8", "css": "text/css; charset=utf-8"}
_LINK = re.compile(
    rb'<script (?:defer )?src="(page/[\w.-]+)"></script>|<link rel="stylesheet" href="(page/[\w.-]+)">'
)
_VIEW = b'<script id="saved" type="application/json">%s</script>'


@cache
def live_page() -> bytes:
    return (_STATIC / "index.html").read_bytes()


def asset(path: str) -> tuple[bytes, str] | None:
    """The content and type of a file that the page links to."""
    linked = {f"/{(script or style).decode()}" for script, style in _LINK.findall(live_page())}
    if path not in linked:
        return None
    name = path.removeprefix("/page/")
    source = _plotly_folder() if name == "plotly.min.js" else _STATIC
    return (source / name).read_bytes(), _KINDS[name.rpartition(".")[2]]


def standalone_page(live_status: LiveStatus) -> bytes:
    """The page as one file, with its scripts, its styles and the present results inside it."""

    def inline(link: re.Match[bytes]) -> bytes:
        script, style = link.groups()
        found = asset(f"/{(script or style).decode()}")
        assert found
        content, _ = found
        if script:
            # Either of these would end or upset the script's element.
            return b"<script>%s</script>" % re.sub(rb"<(/script|!--)", rb"\\x3C\1", content, flags=re.I)
        return b"<style>%s</style>" % content

    before, after = live_page().split(_VIEW % b"null")
    # In JSON "<" occurs only inside strings, where its escape means the same and can close no tag.
    saved = _VIEW % encode_view(live_status, None).replace(b"<", b"\\u003c")
    return _LINK.sub(inline, before) + saved + _LINK.sub(inline, after)


def _plotly_folder() -> Path:
    """The folder of plotly's script, found without importing plotly, which is slow."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data"
