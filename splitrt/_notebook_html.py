"""Pieces of HTML for a notebook's output."""

import html
from collections.abc import Iterable

_FRAME_HEIGHT_PIXELS = 720


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</p>' for text in texts)


def framed(page: str, title: str) -> str:
    """A whole page, which is saved with the notebook. Its scripts and styles can reach nothing outside their frame."""
    style = f"width:100%;height:{_FRAME_HEIGHT_PIXELS}px;border:0"
    return f'<iframe title="{title}" sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(page)}"></iframe>'
