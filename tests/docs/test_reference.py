"""The generated reference is up to date, and nothing is missing from it."""

from typing import Annotated

import pytest
import typer
from msgspec import Struct

from scripts import reference


def test_the_pages_are_up_to_date():
    for page, text in reference.pages().items():
        assert page.read_text("utf-8") == text, f"docs/{page.name} is stale. Run `make docs`."


class Undescribed(Struct):
    #: This comment is for the next field alone.
    described: int = 1
    forgotten: int = 2


def test_a_setting_needs_a_description(monkeypatch):
    monkeypatch.setitem(reference.SECTIONS, "wire", Undescribed)
    with pytest.raises(SystemExit, match=r"Undescribed\.forgotten has no.*make docs"):
        reference.pages()


def test_an_option_needs_a_description(monkeypatch):
    def novel(level: Annotated[int, typer.Option(metavar="N")] = 1): ...

    monkeypatch.setattr(reference.app, "registered_commands", [*reference.app.registered_commands])
    reference.app.command()(novel)
    with pytest.raises(SystemExit, match=r"splitrt novel.*level.*make docs"):
        reference.pages()
