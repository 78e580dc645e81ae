"""Pieces of messages: suggestions for a slip, lists that stay short, and text that is safe to print."""

import difflib
import re
from collections.abc import Iterable, Sequence

#: Comparing longer words takes long, and nobody mistypes one.
_LONGEST_SLIP = 300
#: Control characters but tab and line feed, marks that reverse text, and the undecodable bytes of a path.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def closest(word: str, options: Iterable[str]) -> str | None:
    """The option that `word` is most likely a slip for, if any."""
    if len(word) > _LONGEST_SLIP:
        return None
    by_folded = {option.casefold(): option for option in options}
    folded = word.casefold()
    near = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.7)
    near = near or [option for option in by_folded if len(folded) > 2 and folded in option]
    return by_folded[near[0]] if near else None


def spelt_like(word: str, choices: Iterable[str]) -> str:
    """The choice that differs from `word` at most in letter case. Any other word stays as it is."""
    return next((choice for choice in choices if choice.lower() == str(word).lower()), word)


def did_you_mean(word: str, options: Iterable[str]) -> str:
    near = closest(word, options)
    return f" Did you mean {near}?" if near else ""


def some(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def printable(text: str) -> str:
    """With escapes in the place of whatever could steer a terminal. Names and errors come from other devices."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)
