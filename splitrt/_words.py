"""Pieces of messages: suggestions for a slip, and lists that stay short."""

import difflib
from collections.abc import Iterable, Sequence

#: Comparing longer words takes long, and nobody mistypes one.
_LONGEST_SLIP = 300


def closest(word: str, options: Iterable[str]) -> str | None:
    """The option that `word` is most likely a slip for, if any."""
    if len(word) > _LONGEST_SLIP:
        return None
    by_folded = {option.casefold(): option for option in options}
    folded = word.casefold()
    near = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.7)
    near = near or [option for option in by_folded if len(folded) > 2 and folded in option]
    return by_folded[near[0]] if near else None


def did_you_mean(word: str, options: Iterable[str]) -> str:
    near = closest(word, options)
    return f" Did you mean {near}?" if near else ""


def some(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
