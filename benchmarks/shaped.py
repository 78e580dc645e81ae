"""A run whose links the kernel shapes, in network namespaces, with splitrt's own emulation off. It needs root."""

import contextlib
import json
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks import live
from splitrt._runs.folder import RunFolder
from tests.live.harness import Processes, settings, wait_for
from tests.netns import Host, Queue, network


def run_shaped(
    out: Path,
    job_settings: Sequence[str],
    links_mbit: Mapping[str, tuple[float, float] | tuple[()]],
    delay_ms: float = 0,
    queues_mbit: Mapping[tuple[str, ...], Sequence[float]] = {},
) -> RunFolder:
    """`links_mbit` has each device's rates, up and down. Names with an h are helpers; clients get the delay.

    `queues_mbit` puts groups of clients behind a queue, and has its rate in each round. The last one stays. A rate
    changes only if the job has the callback `networks.py:Reshape`.
    """
    out.mkdir(parents=True)
    folder = RunFolder(out / "run")
    roles = {name: "helper" if name.startswith("h") else "client" for name in links_mbit}
    fleet = [
        live.devices(f"{role}s", *(f'name = "{n}"' for n in roles if roles[n] == role)) for role in {*roles.values()}
    ]
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(network("coordinator", *links_mbit))
        for name, rates in links_mbit.items():
            hosts[name].shape(*rates)
            if delay_ms and roles[name] == "client":
                stack.enter_context(_delayed(hosts[name], delay_ms, out / f"wire-{name}"))
        changes: dict[int, list[list[str]]] = {}
        for names, (first, *later) in queues_mbit.items():
            queue = Queue([hosts[name] for name in names], first)
            for number, mbit in enumerate(later, 2):
                changes.setdefault(number, []).extend(queue.shaping(mbit))
        (out / "shaping.json").write_text(json.dumps(changes))
        processes = stack.enter_context(Processes(out))
        command = ("coordinator", live.FLEET, "--out", folder.path, *settings(*fleet, *job_settings))
        coordinator = processes.start(*command, prefix=hosts["coordinator"].prefix)
        coordinator.expect("splitrt client")
        for name, role in roles.items():
            joining = ("--join", folder.ticket_file(role), "--name", name, "--code", live.JOBS, "--device", "cpu")
            processes.start(role, *joining, prefix=hosts[name].prefix)
        coordinator.ends_with(0, timeout=600)
    return folder


@contextlib.contextmanager
def _delayed(host: Host, delay_ms: float, sockets: Path) -> Iterator[None]:
    """Delay both directions with VDE's wirefilter, which works where the kernel has no netem."""
    near, far, bridge = (f"{host.port}{end}" for end in ("a", "b", "br"))
    for command in (
        f"tuntap add {near} mode tap",
        f"tuntap add {far} mode tap",
        f"link add {bridge} up type bridge",
        f"link set {host.port} master {bridge}",
        f"link set {near} master {bridge} up",
        f"link set {far} master br0 up",
    ):
        subprocess.run(["ip", "-n", host.switch, *command.split()], check=True)
    inside, started, quiet = ["ip", "netns", "exec", host.switch], [], subprocess.DEVNULL

    def start(*command: str) -> None:
        started.append(subprocess.Popen([*inside, *command], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet))

    try:
        start("vde_switch", "--hub", "--tap", near, "--sock", str(sockets))
        wait_for((sockets / "ctl").exists, "vde_switch", timeout=10)
        start("wirefilter", "-v", f"{sockets}:tap://{far}", "-d", f"{delay_ms:g}")
        yield
    finally:
        for process in started:
            process.kill()
            process.wait()
