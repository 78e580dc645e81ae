"""A run in the terminal: lines that stay, above a live table. Without a terminal, lines alone."""

import shlex
import time

from rich.console import Group
from rich.live import Live
from rich.text import Text

from splitrt._algorithm.plan import RoundPlan
from splitrt._cli.tables import describe_time_left, plan_table, status_table
from splitrt._cli.text import PlainConsole, further_steps
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._job.settings import Job
from splitrt._launch.job_code import packages_to_allow
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import is_standing, ticket_for
from splitrt._runs.records import Round, interval_held
from splitrt._transport.addresses import Address
from splitrt._transport.calls import RunStatus
from splitrt._units import format_bytes, format_ms
from splitrt._words import printable, some

#: Without a terminal, what is being waited for is said after this long, and then ever less often.
_FIRST_REMINDER_S, _LAST_REMINDER_S = 5.0, 60.0
_MOST_ROWS = 16


class Display(Watcher):
    """The callback that prints a run."""

    def __init__(self, job: Job, *, join_commands: bool = False, stderr: bool = False) -> None:
        self._job, self._join_commands = job, join_commands
        self._console = PlainConsole(stderr=stderr)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._folder: RunFolder | None = None
        self._run_left_ms: float | None = None
        self._said_s, self._patience_s = time.monotonic(), _FIRST_REMINDER_S

    def __enter__(self) -> "Display":
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        self._live.stop()
        if self._folder is None or not (error is None or isinstance(error, KeyboardInterrupt)):
            return
        summary = self._folder.summary()
        ending = "Finished" if summary.status == "finished" else "Stopped"
        done, planned = len(summary.rounds), self._job.train.rounds
        self.note(f"{ending} after {done}{f' of {planned}' if done <= planned else ''} rounds.")
        if held := [each for each in map(interval_held, summary.rounds) if each is not None]:
            self.note(f"The 90% interval held in {sum(held)} of {len(held)} rounds.")
        folder = self._folder
        files = {"Model": folder.model_file, "Best model": folder.best_file, "Adapter": folder.adapter_folder}
        files["Report"] = folder.path / "report.html"
        for label, path in files.items():
            if path.exists():
                self.note(f"{label}: {path}")
        if summary.status != "finished":
            self.note(f"To continue, add: --resume --out {shlex.quote(str(self._folder.path))}")

    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        self._folder, job = folder, self._job
        self.note(f"Run folder {folder.path}; listening on {', '.join(map(str, addresses))}.")
        if job.emulated:
            self.note("Emulated: the work and the bytes are real, but slowdowns and link rates come from the job.")
        if self._join_commands:
            which = "each device that does not stand by yet" if is_standing(folder) else "each device"
            self.note(f"Start {which}. On another machine, copy its ticket and the job's .py files there first.")
            for command in _join_commands(job, folder):
                self.note(f"  {shlex.join(command)}")

    def note(self, text: str) -> None:
        self._say(text, None)

    def warn(self, text: str) -> None:
        self._say(text, "yellow")

    def status(self, status: RunStatus) -> None:
        heading = printable(status.activity[:1].upper() + status.activity[1:])
        self._run_left_ms, time_left = status.run_left_ms, describe_time_left(status)
        if self._console.is_terminal:
            devices = status.devices
            if len(devices) > _MOST_ROWS:
                devices = sorted(devices, key=lambda device: not device.awaited)[:_MOST_ROWS]
                heading += f" ({_MOST_ROWS} of {len(status.devices)} devices)"
            lines = [Text(heading, "bold"), *([Text(time_left)] if time_left else [])]
            self._live.update(Group(*lines, status_table(devices, bars=True)), refresh=True)
        elif time.monotonic() - self._said_s > self._patience_s:
            awaited = [f"{device.name} ({device.state})" for device in status.devices if device.awaited]
            patience_s = min(_LAST_REMINDER_S, 2 * self._patience_s)
            names_nobody = awaited and not status.activity.startswith("waiting for")
            reminder = f"{heading}: waiting for {some(awaited, 4)}." if names_nobody else f"{heading}."
            self.note(f"{reminder} {time_left}".rstrip())
            self._patience_s = patience_s

    def planned(self, plan: RoundPlan, layer_names: list[str]) -> None:
        batch = "" if plan.batch_predicted_ms is None else f", {format_ms(plan.batch_predicted_ms)} a batch"
        self._say(f"Plan by {plan.planner}: predicted {format_ms(plan.predicted_ms)} a round{batch}.", "bold")
        self._console.print(plan_table(plan, layer_names))
        for sentence in further_steps(plan.is_sequential, plan.replayed_steps):
            self._say(sentence, None)

    def on_round(self, finished: Round) -> None:
        parts = [] if finished.train_loss is None else [f"loss {finished.train_loss:.3f}"]
        if finished.test_accuracy is not None:
            custom = self._job.train.metric is not None
            parts.append(f"metric {finished.test_accuracy:.4g}" if custom else f"accuracy {finished.test_accuracy:.1%}")
        parts += [f"{name} {value:.4g}" for name, value in finished.metrics.items() if value is not None]
        for name, each in (("validation", finished.validation), ("global validation", finished.global_validation)):
            if each and each.accuracy is not None:
                parts.append(f"{name} {each.accuracy:.4g}")
            elif each and each.loss is not None:
                parts.append(f"{name} loss {each.loss:.3f}")
        parts.append(_compare("round", finished.predicted_ms, finished.measured_ms))
        if (held := interval_held(finished)) is not None:
            parts[-1] += _within(held, finished.predicted_low_ms, finished.predicted_high_ms)
        if finished.batch_predicted_ms is not None and finished.batch_measured_ms is not None:
            parts.append(_compare("batch makespan", finished.batch_predicted_ms, finished.batch_measured_ms))
        if finished.overlap_ms:
            parts.append(f"{format_ms(finished.overlap_ms)} of it while finishing round {finished.round - 1}")
        parts.append(f"{format_bytes(finished.bytes)} sent")
        if self._run_left_ms and finished.round < self._job.train.rounds:
            parts.append(f"{format_ms(self._run_left_ms)} left")
        flag = " (machine overloaded)" if finished.overloaded else ""
        self._say(f"Round {finished.round}/{self._job.train.rounds}: {'; '.join(parts)}{flag}", "bold")
        # A round that takes its usual time needs no reminder.
        self._patience_s = min(_LAST_REMINDER_S, max(_FIRST_REMINDER_S, 1.5 * finished.measured_ms / 1e3))

    def _say(self, text: str, style: str | None) -> None:
        self._console.print(text, style=style)
        self._said_s, self._patience_s = time.monotonic(), _FIRST_REMINDER_S


def _compare(what: str, predicted_ms: float, measured_ms: float) -> str:
    error = (predicted_ms - measured_ms) / measured_ms
    return f"{what} {format_ms(measured_ms)}, predicted {format_ms(predicted_ms)} ({error:+.1%})"


def _within(held: bool, low_ms: float | None, high_ms: float | None) -> str:
    assert low_ms is not None and high_ms is not None
    return f", {'within' if held else 'outside'} {format_ms(low_ms)} to {format_ms(high_ms)}"


def _join_commands(job: Job, folder: RunFolder) -> list[list[str]]:
    code = ["--code", str(job.folder), *(word for name in packages_to_allow(job) for word in ("--allow", name))]
    stay = ["--stay"] if is_standing(folder) else []

    def command(role: str, name: str, data: str | None) -> list[str]:
        ticket = str(ticket_for(folder, role, name).absolute())
        return ["splitrt", role, "--join", ticket, "--name", name, *code, *(["--data", data] if data else []), *stay]

    helpers = [command("helper", helper.name, None) for helper in job.helpers]
    return helpers + [command("client", client.name, job.data_path(client)) for client in job.clients]
