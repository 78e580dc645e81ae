"""Keeping transformers from holding a checkpoint in memory beside the weights that it casts from it.

It maps the file, which costs nothing where the weights are used as they are. But every page that a cast has read stays
in memory until the whole model is loaded.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from splitrt._patches.replacing import replaced
from splitrt._patches.weightless import ZOOS

_STORED_AS = {"float64": "F64", "float32": "F32", "float16": "F16", "bfloat16": "BF16"}


@contextmanager
def reading_what_is_cast() -> Iterator[None]:
    """Inside, `from_pretrained` reads a file tensor by tensor if none of them has the type that is asked for."""
    if (zoo := sys.modules.get(ZOOS["transformers"])) is None:
        yield
        return
    load, safe_open = vars(zoo.PreTrainedModel)["from_pretrained"].__func__, zoo.safe_open

    def from_pretrained(cls: type, *args: Any, **kwargs: Any) -> Any:
        wanted = _STORED_AS.get(str(kwargs.get("dtype") or kwargs.get("torch_dtype")).removeprefix("torch."))

        def opened(*where: Any, **options: Any) -> Any:
            file = safe_open(*where, **options)
            stored = (file.get_slice(name).get_dtype() for name in file.keys())  # noqa: SIM118
            if wanted and options.get("backend") == "mmap" and wanted not in stored:  # Older versions have no backends.
                return safe_open(*where, **options | {"backend": "pread"})
            return file

        with replaced(zoo, "safe_open", opened):
            return load(cls, *args, **kwargs)

    with replaced(zoo.PreTrainedModel, "from_pretrained", classmethod(from_pretrained)):
        yield
