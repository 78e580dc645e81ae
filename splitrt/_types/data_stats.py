"""How much data a client has, and of which classes."""

from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType

#: A client with more classes names none of them.
MOST_CLASSES = 1000
MOST_NAME_CHARACTERS = 200

_Count = Annotated[int, Meta(ge=0, le=1 << 53)]
_Name = Annotated[str, Meta(max_length=MOST_NAME_CHARACTERS)]


class DataStats(Struct, kw_only=True):
    """One client's training data or the test set, as the terminal, the summary and the report show it."""

    samples: _Count
    #: The classes that it has samples of, by name or else by number. None if they are unknown or private.
    classes: Annotated[list[_Name], Meta(max_length=MOST_CLASSES)] | None = None
    #: The samples of each of those classes. They are told only under `data.partition`, where all have the same data.
    class_samples: list[_Count] | None = None
    #: Under `data.partition`, the samples that it loaded before it kept its share.
    loaded_samples: _Count | None = None
    #: Under `data.reload`, it tells apart data of the same size and classes.
    checksum: int | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.class_samples is not None and len(self.class_samples) != len(self.classes or ()):
            raise ValueError("class_samples needs one number for each class")


def stats_in_words(stats: DataStats, most_classes: int = 10) -> str:
    """Such as "1,800 samples of the 5,400 loaded, in 2 classes: cat (1,000), dog (800)"."""
    words = f"{stats.samples:,} sample{'s' * (stats.samples != 1)}"
    if stats.loaded_samples is not None:
        words += f" of the {stats.loaded_samples:,} loaded"
    if not stats.classes:
        return words
    names = stats.classes
    if stats.class_samples:
        names = [f"{name} ({count:,})" for name, count in zip(names, stats.class_samples, strict=True)]
    more = f" and {len(names) - most_classes:,} more" if len(names) > most_classes else ""
    return f"{words}, in {len(names):,} class{'es' * (len(names) != 1)}: {', '.join(names[:most_classes])}{more}"
