"""One HTML file out of the page's styles, scripts and data.

Users' text reaches the page only as JSON, and the scripts set it only as text.
"""

import base64
import hashlib
import html
import zlib
from collections.abc import Sequence
from importlib import resources
from string import Template

import msgspec

_SHARED_SCRIPTS = ("dom", "words", "gantt", "timeline")


def document(title: str, scripts: Sequence[str], data: object) -> bytes:
    script = '"use strict";\n' + "\n".join(_asset(f"{name}.js") for name in (*_SHARED_SCRIPTS, *scripts))
    # Without a `<`, no name can close the element or open a comment in it.
    json = msgspec.json.encode(data).decode().replace("<", "\\u003c")
    body = (
        "<noscript>This page needs JavaScript. It loads nothing from the network.</noscript>\n"
        f'<script id="data" type="application/json">{json}</script>'
    )
    return framed(title, body, script=script)


def framed(title: str, body: str, *, style: str = "", script: str = "") -> bytes:
    """A page in the report's style, which may load nothing, and run nothing but `script`."""
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = Template(_asset("page.html")).substitute(
        title=html.escape(title),
        style=_asset("page.css") + style,
        body=f"{body}\n<script>{script}</script>" if script else body,
        script_policy=f"; script-src 'sha256-{script_hash}'" if script else "",
    )
    return page.encode(errors="replace")


def packed(data: object) -> bytes:
    """For `unpack` in dom.js. The page opens only the timeline that it shows, so many cost it little."""
    return zlib.compress(msgspec.json.encode(data), 4)


def _asset(name: str) -> str:
    return resources.files("splitrt._report").joinpath("assets").joinpath(name).read_text(encoding="utf-8")
