"""Writes the reference of settings, commands and limits from the code: `make docs`.

In a page, what stands between `<!--generated:NAME-->` and `<!--end-->` is replaced by the block of that name.
"""

import functools
import inspect
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
import typer

from splitrt import _limits
from splitrt._cli.main import app
from splitrt._job.combinations import PRESETS, TABLE, Fact, Feature
from splitrt._job.devices import ClientTable, DeviceTable, HelperTable
from splitrt._job.links import LinkTable, NetworkTable
from splitrt._job.load import BUILT_IN, SECTIONS
from splitrt._units import format_bytes

DOCS = Path(__file__).parents[1] / "docs"
_BLOCK = re.compile(r"(<!--generated:(\w+)-->\n).*?(<!--end-->)", re.DOTALL)
_COMMENTED = re.compile(r"((?:^ *#: .*\n)+) *(\w+)", re.MULTILINE)
#: The features for which a setting's name does not say enough.
_IN_WORDS: dict[Feature, str] = {
    "train.variant": '`train.variant = "v2"`',
    "train.pace": "lockstep",
    "wire.codec": "a lossy or custom codec",
    Fact.BROADCAST: "a strategy with `broadcast`",
    Fact.SEPARATE_MODELS: "a strategy that needs separate models",
    Fact.INDEPENDENT_UPDATES: "a strategy that needs independent updates",
    Fact.GIVEN_ORDER: "your own order of tasks",
    Fact.SCHEDULE: "a schedule",
    Fact.SCHEDULE_BY_STEP: "a schedule by the step",
    Fact.SCHEDULE_FITS_DATA: "a schedule that asks for the run's number of steps",
    Fact.PLATEAU: "`ReduceLROnPlateau`",
    Fact.PLATEAU_OF_ACCURACY: '`ReduceLROnPlateau` with `mode = "max"`',
    Fact.ACCURACY: "a test accuracy or `train.metric`",
    Fact.CHANGES_OWN_WEIGHTS: "a model that changes weights of part-2 itself",
    Fact.NEEDS_PART1: "a step whose end needs part-1 to have just run",
    Fact.CHANGES_IN_BACKWARD: "a model whose backward pass changes part-1",
}
_RESUMES = {
    "in a run or a sweep": "Any run or sweep",
    "in a run": "A single run",
    "to steer": "A single run, to steer its training",
    "after divergence": "A single run that has diverged, or goes back to a snapshot",
}


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |" for row in (headings, *rows))
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def _toml(value: Any) -> str:
    if isinstance(value, dict) and value:
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)


@functools.cache
def _comments(source: Any) -> dict[str, str]:
    """By name, the `#:` comments of a class or a module."""
    found = _COMMENTED.findall(inspect.getsource(source))
    return {name: " ".join(comment.replace("#:", "").split()) for comment, name in found}


def _comment(source: Any, name: str) -> str:
    if name not in _comments(source):
        raise SystemExit(f"{source.__name__}.{name} has no `#:` comment. Describe it for users, and run `make docs`.")
    return _comments(source)[name]


def _choices(info: Any) -> Iterator[str]:
    """The literal values of a type. Sorted, as the order of a union's members differs between versions of Python."""
    if isinstance(info, msgspec.inspect.UnionType):
        yield from sorted(value for member in info.types for value in _choices(member))
    elif isinstance(info, msgspec.inspect.LiteralType):
        yield from sorted(f"`{_toml(value)}`" for value in info.values)


def _settings(*tables: tuple[str, type[msgspec.Struct]]) -> str:
    """Each struct's own fields, without those that it inherits, after a prefix."""
    rows = []
    for prefix, struct in tables:
        for field in msgspec.structs.fields(struct):
            if field.name in inspect.get_annotations(struct):
                setting = prefix + field.name
                default = field.default_factory() if callable(field.default_factory) else field.default
                shown = "required" if field.required else "" if default is None else f"`{_toml(default)}`"
                meaning = _comment(struct, field.name)
                choices = [f'`"{name}"`' for name in BUILT_IN.get(setting, ())]
                choices = choices or list(_choices(msgspec.inspect.type_info(field.type)))
                if any(choice not in shown + meaning for choice in choices):
                    meaning += f" Choices: {', '.join(choices)}."
                rows.append([f"`{setting}`", shown, meaning])
    return _table(["Setting", "Default", "Meaning"], rows)


def _listed(features: Iterable[Feature]) -> str:
    return ", ".join(
        _IN_WORDS[each] if isinstance(each, Fact) else _IN_WORDS.get(each, f"`{each}`") for each in features
    )


def _combinations() -> Iterator[tuple[str, str]]:
    given = {name: [f"`{key} = {_toml(value)}`" for key, value in each.items()] for name, each in PRESETS.items()}
    yield "presets", "\n".join(f'- `"{name}"` gives {", ".join(each)}.' for name, each in given.items() if each)
    rows = [
        [
            _listed([name]),
            _listed(row.excludes) + ", any inexact setting" * bool(row.excludes_inexact),
            _listed(row.requires),
        ]
        for name, row in TABLE.items()
        if row.excludes or row.requires
    ]
    yield "combinations", _table(["With", "The job cannot have", "It needs"], rows)
    yield "inexact", f"The inexact settings are {_listed(name for name, row in TABLE.items() if not row.exact)}."

    def may_change(when: str) -> str:
        names = [str(name) for name, row in TABLE.items() if row.may_change == when]
        singles = [f"`{name}`" for name in names if "." in name and name.partition(".")[0] not in names]
        return ", ".join(singles + [f"all of `[{name}]`" for name in names if "." not in name])

    yield "resume", _table(["Which run", "May change"], ([which, may_change(when)] for when, which in _RESUMES.items()))


def _entries(command: Any) -> Iterator[tuple[str, str]]:
    """Each option or argument by its flag or its metavar, as an item of a list."""
    for parameter in command.params:
        # From the signature, as some versions of typer lose an argument's help.
        written = inspect.signature(command.callback).parameters[parameter.name]
        declared = getattr(written.annotation, "__metadata__", [parameter])[0]
        if not getattr(declared, "help", None) or not (isinstance(written.default, bool) or declared.metavar):
            raise SystemExit(
                f"`splitrt {command.name}` needs a help and a metavar for {written.name}. Then `make docs`."
            )
        is_option = parameter.param_type_name == "option"
        words = [*parameter.opts[:is_option], *filter(None, [declared.metavar])]
        default = f" Default: {written.default}." if type(written.default) in (str, int, float) else ""
        required = " Required." if is_option and parameter.required else ""
        yield words[0], f"- `{' '.join(words)}`: {declared.help}{default}{required}"


def _commands() -> Iterator[tuple[str, str]]:
    commands = typer.main.get_group(app).commands
    entries = {name: list(_entries(command)) for name, command in commands.items()}
    # Where a flag has several meanings, the commonest is the shared one.
    shared: dict[str, str] = {}
    for (word, entry), count in Counter(each for own in entries.values() for each in own).most_common():
        if count > 1:
            shared.setdefault(word, entry)
    yield "shared", "\n".join(shared[word] for word in sorted(shared))

    sections = []
    for name, own in entries.items():
        taken = ", ".join(f"`{word}`" for word, entry in own if shared.get(word) == entry)
        others = "\n".join(entry for word, entry in own if shared.get(word) != entry)
        sections.append(
            f"### splitrt {name}\n\n{commands[name].help}{taken and f' It takes {taken}.'}\n\n{others}".strip()
        )
    yield "commands", "\n\n".join(sections)


def _limit_rows() -> Iterator[list[str]]:
    for name in re.findall(r"^([A-Z]\w*) =", inspect.getsource(_limits), re.MULTILINE):
        if isinstance(most := getattr(_limits, name), int):
            yield [_comment(_limits, name).rstrip("."), format_bytes(most) if name.endswith("BYTES") else f"{most:,}"]
    counts = _limits.TRAIN_COUNTS
    for most in sorted(set(counts.values())):
        yield [", ".join(f"`train.{name}`" for name in counts if counts[name] == most), f"{most:,}"]


def pages() -> dict[Path, str]:
    """The pages that have generated blocks, as they should be."""
    blocks = {name: _settings((f"{name}.", struct)) for name, struct in SECTIONS.items()}
    blocks["devices"] = _settings(("", DeviceTable), ("clients.", ClientTable), ("helpers.", HelperTable))
    blocks["networks"] = _settings(("networks.", NetworkTable), ("link.", LinkTable))
    blocks["limits"] = _table(["What", "Limit"], _limit_rows())
    blocks |= {**dict(_combinations()), **dict(_commands())}
    filled = {
        page: _BLOCK.sub(lambda block: f"{block[1]}\n{blocks.pop(block[2])}\n\n{block[3]}", page.read_text("utf-8"))
        for page in (DOCS / "job-file.md", DOCS / "commands.md", DOCS / "limits.md")
    }
    for name in blocks:
        raise SystemExit(f"No page has <!--generated:{name}--> and <!--end-->. Add them, and run `make docs`.")
    return filled


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8")
