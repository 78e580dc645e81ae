"""A user searches the troubleshooting page for the words on the screen, so it must quote them as they are."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
#: What a message has filled in: names, roles, files and numbers.
EXAMPLES = r"…|pi-2|server|client|net\.py|load \(.*\)|\d+"
OF_THE_SHELL = {"splitrt: command not found", "Illegal instruction"}


def test_every_quoted_message_is_in_the_source():
    source = "".join(file.read_text() for file in ROOT.glob("splitrt/**/*.py"))
    symptoms = re.findall(r"^\| (.*?) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    quotes = set(re.findall(r"`(.*?)`", "\n".join(symptoms))) - OF_THE_SHELL
    assert len(quotes) > 10
    assert [words for quote in quotes for words in re.split(EXAMPLES, quote) if words.strip() not in source] == []
