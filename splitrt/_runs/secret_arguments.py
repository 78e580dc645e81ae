"""Keeping the secrets among a job's arguments out of what a run stores.

Nothing says which argument of the user's own code is a secret, so a text there is hidden unless it is known to be
harmless. A digest takes its place, by which a resumed run and a comparison still tell whether it has changed.
"""

import contextlib
import functools
import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal
from urllib.parse import quote

import msgspec

from splitrt._files import readable
from splitrt._job.extensions import is_own
from splitrt._job.overrides import parse_override
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder

#: A setting of splitrt's, an argument whose meaning a library fixes, or an argument of the user's own code.
_Kind = Literal["setting", "library", "own"]
_Keys = tuple[str, ...]

_MARKER = re.compile(r"<hidden [0-9a-f]{8}>")
#: They slow down the guessing of a password from its digest.
_HASH_ROUNDS = 20_000
#: How a word in the name of a credential ends.
_CREDENTIAL = re.compile(
    r"(secret|pass(word|wd|phrase|code)?|pwd?|\bpin|token|key|auth(orization)?|cred(ential)?|cookie)s?\b"
)
#: The same for a number, which under most of those names is a size or an id.
_NUMERIC_CREDENTIAL = re.compile(r"(secret|pass(word|wd|code)|\bpin|(api|access|auth) ?(key|token)|^(token|key))$")
#: The same in a file, where most keys and tokens are those of a dict or a vocabulary.
_PLAIN_CREDENTIAL = re.compile(r"(secret( key)?|pass(word|wd|phrase|code)|\bpwd|(api|access|auth) ?(key|token))$")
#: The last word in the name of an argument that chooses among public things.
_CHOICE = re.compile(
    r"\b(name|model|arch(itecture)?|backbone|encoder|decoder|pretrained|checkpoint|tokenizer|variant|size|type|kind"
    r"|act(ivation)?|fn|norm|pool(ing)?|init|mode|method|task|dataset|split|dtype|(target )?modules)$"
)
#: Too short for a key or a token, and for any digest to protect.
_SHORT = re.compile(r"[A-Za-z]{,7}|.{,5}")
_PLAIN_WORDS = re.compile(r"[A-Za-z_./ -]+")
_RANDOM = re.compile(r"(?=[A-Za-z]{,19}[0-9])[A-Za-z0-9]{20}")
#: A URL's user and password, and the values in its query.
_IN_URL = re.compile(r"(?<=://)[^\s/]+(?=@)|(?<=[?&])[\w.-]+=[^\s&'\"]+")
#: A user and a password before a host, as a database's address has them without being a URL.
_LOGIN = re.compile(r"(?<![^\s/@])[^\s/@:]*:[^\s/]+(?=@)")
#: A shorter secret is taken out of a text only where it stands as a word.
_DISTINCT_LENGTH = 6


def hidden(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A job's settings as they may be stored. Those that are hidden already stay as they are."""
    return _hide_job(settings, {})


def secrets_among(settings: Mapping[str, Any]) -> dict[str, str]:
    """What `hidden` hides, as texts by the name of their setting."""
    found: dict[str, str] = {}
    _hide_job(settings, found)
    return found


def is_hidden(value: Any) -> bool:
    return isinstance(value, str) and bool(_MARKER.fullmatch(value))


def is_credential(name: str) -> bool:
    return bool(_CREDENTIAL.search(_words(name)))


def is_evident_secret(name: str, text: str) -> bool:
    """For a text in the user's files, which is kept unless it shows itself to be a secret."""
    in_urls = (part.partition("=") for url in re.findall(r"://\S+", text) for part in _IN_URL.findall(url))
    if any(not is_query or is_evident_secret(key, value) for key, is_query, value in in_urls):
        return True
    is_random = re.search("[A-Za-z0-9]{20}", text)
    return bool((text and _PLAIN_CREDENTIAL.search(_words(name))) or (is_random and is_credential(name)))


def hidden_label(job: Job, setting: str, text: str) -> str:
    """A value of `--vary` without whatever the stored settings hide of it. `job` has that value."""
    value, keys = parse_override(f"{setting}={text}")[1], tuple(setting.split("."))
    found = secrets_among(msgspec.to_builtins(job, enc_hook=str))
    shown = _hide_texts(value, keys, {secret for name, secret in found.items() if name.startswith(keys[0])})
    if shown == value:
        return text
    return shown if isinstance(shown, str) else json.dumps(shown, ensure_ascii=False, default=str)


def revealed(stored: Any, offered: Any, keys: _Keys) -> Any:
    """`stored`, with each hidden value taken from the same place in `offered`. Raises LookupError with its name."""
    if isinstance(stored, dict):
        table = offered if isinstance(offered, dict) else {}
        return {key: revealed(value, table.get(key), (*keys, key)) for key, value in stored.items()}
    if is_hidden(stored) and _marker(offered, keys) != stored:
        raise LookupError(".".join(keys))
    return offered if is_hidden(stored) else stored


class Secrets:
    """The values that a job's stored settings hide, to be taken out of whatever else is stored."""

    def __init__(self, job: Job) -> None:
        texts = secrets_among(msgspec.to_builtins(job, enc_hook=str))
        self._settings = {form: name for name, text in texts.items() for form in _forms(text)}
        self._pattern = "|".join(
            re.escape(form) if len(form) >= _DISTINCT_LENGTH else rf"(?<!\w){re.escape(form)}(?!\w)"
            for form in sorted(self._settings, key=len, reverse=True)
        )

    def without(self, text: str) -> str:
        """An error or a warning as it may be stored: it names the setting where it quoted the value."""
        if self._pattern:
            text = re.sub(self._pattern, lambda found: f"<{self._settings[found[0]]}>", text)
        return readable(re.sub(r"://\S+", lambda url: _IN_URL.sub("<hidden>", url[0]), text))

    def are_in_code(self, text: str) -> bool:
        """Plain words that the user's code has too are a choice or a path, unless they go by a credential's name."""
        found = {each[0] for each in re.finditer(self._pattern, text)} if self._pattern else ()
        return any(is_credential(self._settings[form]) or not _PLAIN_WORDS.fullmatch(form) for form in found)

    def remove_from_logs(self, folder: RunFolder) -> None:
        """In place and at the same length, since a device may still be appending."""
        pattern = re.compile(self._pattern.encode(errors="replace"))
        for path in folder.log_file("any").parent.glob("*.log") if self._pattern else ():
            with contextlib.suppress(OSError), path.open("r+b") as log:
                for found in pattern.finditer(log.read()):
                    log.seek(found.start())
                    log.write(b"*" * len(found[0]))


def _hide_job(settings: Mapping[str, Any], found: dict[str, str]) -> dict[str, Any]:
    model, data = settings.get("model", {}), settings.get("data", {})
    readers = [data.get(key) or "splitrt.data:" for key in ("load", "test", "validate")]
    kinds: dict[str, _Kind] = {
        "model": "library" if model.get("build", "").startswith(("torchvision:", "timm:")) else "own",
        "data": "library" if all(reader.startswith("splitrt.data:") for reader in readers) else "own",
    }
    return {
        name: {
            key: _hide(value, (name, key), kinds[name] if key == "args" else "setting", found)
            for key, value in table.items()
        }
        if name in kinds
        else _hide(table, (name,), "setting", found)
        for name, table in settings.items()
    }


def _hide(value: Any, keys: _Keys, kind: _Kind, found: dict[str, str]) -> Any:
    """`found` gets each text that is hidden."""
    if isinstance(value, dict):
        is_class = kind == "setting" and "name" in value and keys[0] not in ("clients", "helpers")
        if is_class:
            kind = "own" if is_own(value) else "library"
        return {
            key: item if is_class and key == "name" else _hide(item, (*keys, key), kind, found)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple) and kind == "setting":
        return [_hide(item, (*keys, str(index)), kind, found) for index, item in enumerate(value)]
    # A list of arguments is hidden whole, as each digest takes milliseconds.
    secrets = list(_secrets_in(value, keys, kind))
    found.update((".".join(keys) + (f".{index}" if index else ""), text) for index, text in enumerate(secrets))
    return _marker(value, keys) if secrets else value


def _hide_texts(value: Any, keys: _Keys, secrets: set[str]) -> Any:
    if isinstance(value, dict):
        return {key: _hide_texts(item, (*keys, key), secrets) for key, item in value.items()}
    if isinstance(value, list):
        return value if all(_hide_texts(item, keys, secrets) == item for item in value) else _marker(value, keys)
    return _marker(value, keys) if str(value) in secrets else value


def _secrets_in(value: Any, keys: _Keys, kind: _Kind) -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _secrets_in(item, (*keys, key), kind)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets_in(item, keys, kind)
    elif isinstance(value, str):
        if value and not is_hidden(value) and not _is_harmless(value, keys, kind):
            yield value
    elif type(value) is int and kind != "setting" and _NUMERIC_CREDENTIAL.search(_words(keys[-1])):
        yield str(value)


def _is_harmless(text: str, keys: _Keys, kind: _Kind) -> bool:
    is_devices_name = keys[0] in ("clients", "helpers") and keys[-1] == "name"
    if _LOGIN.search(text) and not is_devices_name:
        return False
    if kind == "setting":
        return not ("://" in text and _IN_URL.search(text))
    # Any URL may be a secret: that of a webhook is.
    if "://" in text or _RANDOM.search(text) or any(map(is_credential, keys[2:])):
        return False
    return kind == "library" or bool(_SHORT.fullmatch(text) or _CHOICE.search(_words(keys[-1])))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()


def _marker(value: Any, keys: _Keys) -> str:
    return f"<hidden {_digest(json.dumps(value, sort_keys=True, default=str), keys[-1])}>"


@functools.cache
def _digest(text: str, salt: str) -> str:
    return hashlib.pbkdf2_hmac("sha256", text.encode(), ascii(salt).encode(), _HASH_ROUNDS, 4).hex()


def _forms(text: str) -> set[str]:
    """How a message may quote it: whole, escaped, or just the part that matters of a URL or of "Bearer ..."."""
    parts = [re.split("[:=]", part, maxsplit=1)[-1] for part in _IN_URL.findall(text) + _LOGIN.findall(text)]
    parts += [word for word in re.split(r"[\s/]", text)[-1:] if re.search("[0-9]", word)]
    whole = {text, repr(text)[1:-1], quote(text, safe="", errors="replace")}
    return whole | {part for part in parts if len(part) >= _DISTINCT_LENGTH}
