"""What a device may be called."""

import unicodedata

from splitrt._errors import InputError
from splitrt._limits import NAME_LENGTH

# These reorder the text around them, so a name could pass for another in a terminal.
_DIRECTION_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def plain_name(name: str) -> str:
    """The one spelling of a name, however its accents and spaces were typed."""
    spaced = "".join(" " if unicodedata.category(character) == "Zs" else character for character in name)
    return unicodedata.normalize("NFC", spaced).strip()


def check_name(name: str) -> str:
    """The name in its one spelling, or an InputError if no device may have it."""
    if any(_is_control(character) for character in name):
        raise InputError(f"The name {name[:NAME_LENGTH]!r} holds a control character. Remove it.")
    name = plain_name(name)
    if not name:
        raise InputError("A device's name cannot be empty.")
    if len(name) > NAME_LENGTH:
        raise InputError(f"The name {name[:20]!r}... is too long. Use at most {NAME_LENGTH} characters.")
    if name == "coordinator":
        raise InputError("The name 'coordinator' is the coordinator's own. Choose another.")
    return name


def _is_control(character: str) -> bool:
    return (
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _DIRECTION_CONTROLS
    )
