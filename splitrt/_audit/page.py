"""The page of `splitrt audit`: one file without scripts, in the report's style."""

import base64
import struct
import zlib
from collections.abc import Iterable
from html import escape

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._audit.auditor import Audited
from splitrt._audit.result import Audit
from splitrt._audit.words import Finding, findings, percent, place_table, table_note, verdict
from splitrt._report.document import framed
from splitrt._version import __version__

_MOST_PIXELS = 128
#: A vector is drawn as a curve through its first values.
_MOST_POINTS = 64
_STYLE = """
.scroll { max-height: none; }
.pictures { width: auto; }
.pictures td { padding: 3px; border: 0; }
.pictures .name, .pictures .number { padding-right: 16px; }
.pictures img, .pictures svg { display: block; width: 84px; height: 84px; border-radius: 4px; background: var(--wait); }
.pictures img { image-rendering: pixelated; object-fit: contain; }
.pictures polyline { fill: none; stroke: var(--accent); stroke-width: 1.5; vector-effect: non-scaling-stroke; }
.pairs td, .pairs th { padding: 3px 4px; text-align: center; font-size: 12px; border: 1px solid var(--card); }
"""


def audit_page(name: str, audited: Audited) -> bytes:
    audit = audited.audit
    sections = [_verdict(audit), _places(audit), _pictures(audited), _pairs(audit)]
    body = f"""\
<header><div><span class="brand">splitrt</span><h1>What a helper could learn</h1>{_note(name)}</div></header>
<main>{"".join(sections)}</main>
<footer class="note">Made by splitrt {__version__}. This file works offline.</footer>"""
    return framed(f"{name} · splitrt audit", body, style=_STYLE)


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _section(key: str, title: str, about: str, content: str) -> str:
    return f'<section id="{key}"><h2>{title}</h2>{_note(about)}{content}</section>'


def _table(kind: str, head: str, rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    )


def _cells(tag: str, texts: list[str]) -> str:
    """Two of text, and then numbers."""
    kinds = ["", "name", *["number"] * len(texts)]
    return "".join(f'<{tag} class="{kind}">{escape(text)}</{tag}>' for kind, text in zip(kinds, texts, strict=False))


def _verdict(audit: Audit) -> str:
    shown = "".join(
        f'<div class="tile">{_note(each.title)}<b>{each.shares}</b>{_note(f"Chance is {each.chance}")}</div>'
        for each in findings(audit)
    )
    sentence = f'<p class="sentence">{escape(verdict(audit))}</p>'
    return (
        f'<section id="verdict"><div class="tiles">{shown}</div>{sentence}{"".join(map(_note, audit.notes))}</section>'
    )


def _places(audit: Audit) -> str:
    headings, rows = place_table(audit)
    table = _table("", _cells("th", headings), (_cells("td", row) for row in rows))
    return _section("places", "What crosses each cut", table_note(audit), table)


def _pictures(audited: Audited) -> str:
    inputs = audited.inputs
    if inputs is None or not audited.reconstructions:
        return ""
    low, high = inputs.min(), inputs.max()

    def drawn(samples: Tensor) -> str:
        scaled = ((samples - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
        return "".join(f"<td>{_image(sample) if sample.ndim > 1 else _curve(sample)}</td>" for sample in scaled)

    rows = [_cells("td", ["", "The inputs", ""]) + drawn(inputs)]
    for place in audited.audit.places:
        if place.cut in audited.reconstructions:
            cells = _cells("td", [str(place.cut), place.after_layer, percent(place.input_recovery)])
            rows.append(cells + drawn(audited.reconstructions[place.cut]))
    about = "These are held-out samples of the clients' data, so share this page only with those who may see them."
    table = _table("pictures", _cells("th", ["Cut", "After layer", "Variance"]), rows)
    return _section("pictures", "Inputs and their reconstructions", about, table)


def _pairs(audit: Audit) -> str:
    if len(audit.cuts) == 1:
        return ""
    tables = "".join(_pair_table(audit, each) for each in findings(audit))
    about = "In percent, with the first cut down the side and the second along the top."
    return _section("pairs", "Each pair of cuts", about, f'<div class="columns">{tables}</div>')


def _pair_table(audit: Audit, finding: Finding) -> str:
    shares = {pair.cuts: share for pair in audit.cuts if (share := finding.figure(pair)) is not None}
    firsts, seconds = sorted({a for a, _ in shares}), sorted({b for _, b in shares})

    def cell(share: float | None) -> str:
        if share is None:
            return "<td></td>"
        return (
            f'<td style="background:color-mix(in srgb,var(--t4) {share * 70:.0f}%,transparent)">{share * 100:.0f}</td>'
        )

    head = "<th></th>" + "".join(f"<th>{b}</th>" for b in seconds)
    rows = (f"<th>{a}</th>" + "".join(cell(shares.get((a, b))) for b in seconds) for a in firsts)
    return f"<div><h3>{finding.title}</h3>{_table('pairs', head, rows)}</div>"


def _curve(sample: Tensor) -> str:
    values = sample.flatten()[:_MOST_POINTS].tolist()
    points = " ".join(f"{place},{1 - value:.3f}" for place, value in enumerate(values))
    box = f"0 0 {max(1, len(values) - 1)} 1"
    return f'<svg viewBox="{box}" preserveAspectRatio="none"><polyline points="{points}"/></svg>'


def _image(sample: Tensor) -> str:
    """In colour if it has three channels, and else its first plane in grey."""
    if sample.ndim == 3 and sample.shape[-1] in (1, 3) and sample.shape[0] > 3:
        sample = sample.permute(2, 0, 1)
    planes = sample.reshape(-1, *sample.shape[-2:])
    planes = planes if len(planes) == 3 else planes[:1].expand(3, -1, -1)
    shrink = max(1.0, max(planes.shape[1:]) / _MOST_PIXELS)
    height, width = (max(1, round(side / shrink)) for side in planes.shape[1:])
    pixels = (functional.adaptive_avg_pool2d(planes, (height, width)) * 255).round().to(torch.uint8)
    return f'<img alt="" src="data:image/png;base64,{base64.b64encode(_png(pixels)).decode()}">'


def _png(pixels: Tensor) -> bytes:
    """Of bytes shaped (3, height, width). Pillow is optional, and this much of the format is short."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    _, height, width = pixels.shape
    unfiltered_rows = b"".join(b"\0" + bytes(row.flatten().tolist()) for row in pixels.permute(1, 2, 0))
    eight_bit_rgb = struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    chunks = chunk(b"IHDR", eight_bit_rgb) + chunk(b"IDAT", zlib.compress(unfiltered_rows)) + chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + chunks
