"""A device's `link`, and the [[networks]] tables."""

import zlib
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct

from splitrt._errors import InputError
from splitrt._job.names import check_name, plain_name
from splitrt._job.settings import NetworkSettings, Trace
from splitrt._job.traces import read_trace
from splitrt._schema import convert
from splitrt._units import parse_mbit
from splitrt._words import did_you_mean


class LinkTable(Struct, kw_only=True, forbid_unknown_fields=True):
    #: The rate in each direction.
    rate: str | float | None = None
    #: A trace file of changing rates, in place of `rate`. Only the coordinator needs it.
    trace: str | None = None
    #: How much later each message arrives.
    delay_ms: Annotated[float, Meta(ge=0, le=10_000)] = 0.0


class NetworkTable(Struct, kw_only=True, forbid_unknown_fields=True):
    #: What `clients.network` calls it.
    name: str
    #: Emulates the network. Without this, its rate is measured.
    link: str | float | LinkTable | None = None
    #: Both directions share the rate, as on Wi-Fi.
    half_duplex: bool = False


class LinkReader:
    """Reads a job's networks at once, and its devices' links as they come. Each trace is read and kept once."""

    def __init__(self, networks: list[dict[str, Any]], folder: Path, where: str) -> None:
        self._folder, self._where = folder, where
        self.traces: dict[str, Trace] = {}
        self._labels: dict[str, str] = {}
        self._networks: dict[str, NetworkSettings] = {}
        for index, raw in enumerate(networks):
            table = convert(raw, NetworkTable, where, prefix=f"networks[{index}]")
            try:
                name = check_name(table.name)
            except InputError as error:
                raise InputError(f"{where}: networks[{index}].name: {error}") from None
            if name in self._networks:
                raise InputError(f"{where}: two networks are called {name!r}. Rename one.")
            link = self.link(table.link, f"{where}: networks.{name}.link")
            self._networks[name] = NetworkSettings(name=name, half_duplex=table.half_duplex, **link)
        self._unused = dict(self._networks)

    def link(self, link: str | float | LinkTable | None, place: str) -> dict[str, Any]:
        """The fields of `LinkSettings`."""
        table = link if isinstance(link, LinkTable) else LinkTable(rate=link)
        try:
            if isinstance(link, str) and link.lower().endswith(".csv"):
                raise InputError(f'a trace needs a table. Write {{ trace = "{link}" }}.')
            if table.rate is not None and table.trace is not None:
                raise InputError("it has both a rate and a trace. Remove one.")
            return {
                "link_mbit": None if table.rate is None else parse_mbit(table.rate),
                "link_trace": None if table.trace is None else self._label(table.trace),
                "link_delay_ms": table.delay_ms or None,
            }
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def network(self, name: str | None, place: str) -> NetworkSettings | None:
        if name is None:
            return None
        if (name := plain_name(name)) not in self._networks:
            fix = did_you_mean(name, self._networks) or " Add a [[networks]] table with that name."
            raise InputError(f"{place} names {name!r}, which is not a network of this job.{fix}")
        self._unused.pop(name, None)
        return self._networks[name]

    def refuse_unused(self) -> None:
        for name in self._unused:
            raise InputError(
                f'{self._where}: no client is on the network {name!r}. Give some network = "{name}", or remove it.'
            )

    def _label(self, file: str) -> str:
        if file not in self._labels:
            trace = read_trace(self._folder / Path(file).expanduser())
            self._labels[file] = f"{file} ({zlib.crc32(repr(trace).encode()):08x})"
            self.traces[self._labels[file]] = trace
        return self._labels[file]
