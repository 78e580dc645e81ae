"""Writing a run folder, so that a kill at any moment leaves the last finished round whole.

A round's record and the strategy's state are written first, and its model after them. Replacing the model is the
commit. `best.safetensors`, the adapters and `summary.json` follow, and are brought up to date whenever a run resumes.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import msgspec
from msgspec import Struct
from msgspec.structs import replace
from torch import Tensor

from splitrt._errors import InputError, RunError
from splitrt._files import stored_path, write_atomic
from splitrt._job.combinations import Facts, approximations, settle
from splitrt._job.settings import Job
from splitrt._model.building.stamp import Base
from splitrt._runs.adapters import Adapters
from splitrt._runs.best import best_round, shows_other_data
from splitrt._runs.checkpoints import Checkpoints, best_is_lost, checkpoint, writing
from splitrt._runs.folder import LOCK_WAIT_S, RunFolder
from splitrt._runs.going_back import GoingBack
from splitrt._runs.occupancy import (
    cannot_resume,
    require_free,
    require_model,
    require_run,
    require_same_code,
    require_snapshot,
    snapshot_folder,
    snapshot_rounds,
)
from splitrt._runs.privacy import saved_guarantees
from splitrt._runs.records import (
    RecordHead,
    Round,
    RoundRecord,
    RunInfo,
    Stage,
    Status,
    Summary,
    add_figures,
    complete_old_rounds,
    read_record,
)
from splitrt._runs.resume import (
    BatchSizes,
    SettingChange,
    changes,
    steering,
    stored_job,
    stored_settings,
    with_preset_as_trained,
)
from splitrt._runs.round_log import RoundLog
from splitrt._runs.round_snapshots import Snapshots
from splitrt._runs.secret_arguments import Secrets, hidden
from splitrt._runs.summary_file import SummaryFile
from splitrt._types.data_stats import DataStats
from splitrt._types.figures import Figures
from splitrt._types.outline import Behaviour
from splitrt._types.profiles import FleetProfile
from splitrt._version import __version__


class _KernelsFile(Struct):
    devices: dict[str, dict[str, str]]
    format: int = 1


class RunWriter(RunFolder):
    """A run folder, locked for the one coordinator that writes it."""

    def __init__(self, path: Path, job: Job, resume: bool, from_round: int | None = None) -> None:
        super().__init__(path)
        self._job, self._settings = job, stored_settings(job)
        self.secrets = Secrets(job)
        #: Until then, whatever refuses the job leaves the folder as it was.
        self.has_begun = False
        self._checkpoints, self._summary = Checkpoints(self), SummaryFile(self.summary_file)
        self._snapshots = Snapshots(self)
        self._going_back, self._from_round = GoingBack(self, self._snapshots), from_round
        #: Where the rounds that the run has gone back from were put, if they were kept.
        self.set_aside: Path | None = None
        self._kernels_file = path / "kernels.json"
        #: Each is called before a round is committed, to save what must not be older than that round.
        self.before_commit: list[Callable[[], None]] = []
        #: To be set before `begin`, if the model has any.
        self.adapters: Adapters | None = None
        #: The round that this process last wrote to each of their folders.
        self._adapter_rounds: dict[Path, int] = {}
        #: Why one of the files for other programs lacks the latest round.
        self.export_failure: str | None = None
        self.rounds = RoundLog([], self.round)
        self._lock = filelock.FileLock(self.lock_file, thread_local=False)
        if resume:
            require_run(self)
        try:
            (path / "rounds").mkdir(parents=True, exist_ok=True)
            self._lock.acquire(LOCK_WAIT_S)
        except filelock.Timeout:
            raise InputError(f"Another coordinator is running in {path}. Stop it, or choose another --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another folder with --out.") from None
        try:
            self._info = self._resumed() if resume else self._fresh()
        except BaseException:
            self.release()
            raise
        #: The first round that the coming ones are ranked with.
        self.ranked_from = self.rounds[-1].ranked_from if self.rounds else 1
        self._resumed_after = len(self.rounds)
        #: Each client's samples and classes, as it has them now.
        self.data = self._trained_data()

    @property
    def classes(self) -> list[str] | None:
        return self._info.classes

    @property
    def columns(self) -> list[str] | None:
        return self._info.columns

    @property
    def stages(self) -> list[Stage]:
        return self._info.stages_until(len(self.rounds))

    @property
    def schedules_by_round(self) -> bool:
        return self._info.schedules_by_round

    @property
    def code(self) -> dict[str, str]:
        return self._info.code

    @property
    def behaviour(self) -> Behaviour | None:
        return self._info.behaviour

    @property
    def warnings(self) -> list[str]:
        return self._info.warnings

    @property
    def first_loss(self) -> float | None:
        if self._info.first_loss is None and self.rounds:  # Earlier releases did not store it.
            return self.rounds[0].train_loss
        return self._info.first_loss

    def steering(self) -> list[SettingChange]:
        """How the coming rounds differ from the latest."""
        return list(steering(self.stages[-1].job, self._settings)) if self.rounds else []

    def batch_sizes(self) -> BatchSizes:
        present = Stage(len(self.rounds) + 1, self._settings, self.code)
        return BatchSizes([*(self.stages if self.rounds else ()), present])

    def had_ended(self) -> bool:
        """Whether the last coordinator here got to write its outcome."""
        try:
            return self.summary().status != "running"
        except InputError:  # The summary is rebuilt anyway.
            return False

    def saved_model(self) -> dict[str, Tensor] | None:
        return self._checkpoints.model() if self.rounds else None

    def saved_base(self) -> Base | None:
        return self._checkpoints.base()

    def saved_best(self) -> tuple[Round, dict[str, Tensor]]:
        """The best round and its model, in a run that has rounds."""
        if self._latest_is_best():
            return self.rounds[-1], self._checkpoints.model()
        return self.rounds[self._checkpoints.best_round() - 1], self._checkpoints.best_model()

    def restart_ranking(self) -> None:
        """The figures to come are taken on other data than those so far."""
        self.ranked_from = len(self.rounds) + (not self.rounds or self.rounds[-1].evaluated)

    def saved_strategy_state(self) -> bytes | None:
        return self._checkpoints.strategy_state()

    def saved_states(self) -> dict[str, str]:
        """The digests of the clients' states."""
        return self._checkpoints.client_states()

    def saved_kernels(self) -> dict[str, dict[str, str]] | None:
        """Each device's choices. None if the run has used stock kernels."""
        return read_record(self._kernels_file, _KernelsFile).devices if self._kernels_file.exists() else None

    def write_kernels(self, devices: dict[str, dict[str, str]]) -> None:
        self._write(self._kernels_file, _pretty(_KernelsFile(devices)))

    def settle(self, facts: Facts) -> Job:
        """The run's job, without what its preset gave and these facts exclude."""
        self._job = settle(self._job, facts)
        self._settings = stored_settings(self._job)
        self._store(job=self._settings_so_far())
        return self._job

    def begin(self) -> None:
        if self._from_round is not None:
            self._go_back()
        self.has_begun = True
        adapters = [*self.adapter_folder.glob("**/"), *self.best_adapter_folder.glob("**/")]
        for folder in (self.path, self.path / "rounds", self._checkpoints.folder, *adapters):
            for leftover in folder.glob(f".{'[0-9a-f]' * 16}.tmp"):  # From a kill while saving.
                leftover.unlink(missing_ok=True)
        self._write(self.info_file, _pretty(self._info))
        self._update_best()
        self._take_snapshot()
        self._write_summary("running")

    def describe(self, classes: list[str] | None, hardware: Mapping[str, str]) -> None:
        self._store(classes=classes, hardware=self._info.hardware | dict(hardware))

    def store_columns(self, columns: list[str] | None) -> None:
        self._store(columns=columns)

    def store_data(self, stats: Mapping[str, DataStats]) -> None:
        if stats != self.data:
            self.data = dict(stats)
            self._store(data=self.data | self._info.data if self.rounds else self.data)
            self._write_summary("running")

    def store_code(self, code: Mapping[str, str], behaviour: Behaviour | None) -> None:
        """What a resumed run compares its own code and model with."""
        self._store(code=dict(code), behaviour=behaviour)

    def store_warning(self, text: str) -> None:
        if (text := self.secrets.without(text)) not in self.warnings:
            self._store(warnings=[*self.warnings, text])
            self._write_summary("running")

    def store_first_loss(self, loss: float) -> None:
        self._store(first_loss=loss)

    def store_diverged(self, diverged: bool) -> None:
        self._store(diverged=diverged)

    def write_fleet(self, fleet: FleetProfile) -> None:
        self._write(self.fleet_file, msgspec.json.encode(fleet))

    def commit(
        self,
        record: RoundRecord,
        model: dict[str, Tensor],
        strategy_state: bytes | None = None,
        *,
        base: Base | None = None,
        clients: Mapping[str, str] = {},
        local: Mapping[str, str] = {},
        resumable: bool = True,
    ) -> None:
        """`record` gets what the round was trained with. A round is not `resumable` if the strategy's state is lost."""
        finished, before = record.summary, self._trained_data()
        for save in self.before_commit:
            save()
        if len(self.rounds) == self._resumed_after:
            finished.new_settings = {change.setting: change.now for change in self.steering()}
        self._store_stage(finished.round)
        finished.emulated, finished.approximations = self._job.emulated, approximations(self._job)
        finished.new_data = {
            name: stats for name in finished.clients if (stats := self.data.get(name)) and stats != before.get(name)
        }
        finished.left_out = {name: self.secrets.without(reason) for name, reason in finished.left_out.items()}
        self._rank(finished, self.rounds)
        files = checkpoint(finished.round, model, self.classes, strategy_state, base, clients, local, self.columns)
        record.events = [self.secrets.without(event) for event in record.events]
        record.checksums, record.resumable = files.checksums(), resumable
        self._write(self.round_file(finished.round), msgspec.json.encode(record))
        self._checkpoints.commit(files)
        self.rounds.append(finished)
        self._update_best()
        self._write_summary("running")
        self._take_snapshot()

    def add_figures(self, figures: Figures | None) -> None:
        """Those of the latest round, which was committed before it could be evaluated."""
        finished = replace(self.rounds[-1])
        add_figures(finished, figures)
        self._rank(finished, self.rounds[:-1])
        record = replace(self.record(finished.round), summary=finished)
        self._write(self.round_file(finished.round), msgspec.json.encode(record))
        self.rounds.replace_last(finished)
        self._update_best()
        self._write_summary("running")

    def mark_sound(self) -> None:
        """The latest round is one that `roll_back` may return to."""
        self._checkpoints.mark_sound()

    def roll_back(self) -> None:
        """Rounds that have snapshots are set aside: a high loss or one client's NaN does not make them worthless."""
        sound = self._committed(self._checkpoints.sound_round())
        self.set_aside = None
        if max(snapshot_rounds(self), default=0) > len(sound):
            if self.has_begun:
                self._write_summary("stopped")
            self.set_aside = self._going_back.set_aside(len(sound))
            self._going_back.finish()
        # The summary goes first: one with more rounds than the model has would look like a model put back by hand.
        self.rounds = sound
        self._write_summary("running")
        self._snapshots.drop_after(len(self.rounds))
        self._checkpoints.roll_back()
        self._update_best()

    def end(self, status: Status, error: str | None = None) -> None:
        if len(self.rounds) != self._checkpoints.last_round():  # A commit or a rollback was broken off.
            self.rounds = self._committed()
        self._write_summary(status, error)
        self._summary.remove_copies()
        self._update_best()
        if status == "finished" and not self._info.diverged:
            self._checkpoints.forget_sound()

    def release(self) -> None:
        if self.has_begun:
            self.secrets.remove_from_logs(self)
        elif self._lock.is_locked and not self._going_back.ready.info_file.exists():
            with contextlib.suppress(RunError):
                self._going_back.finish()
        self._lock.release()

    def _fresh(self) -> RunInfo:
        require_free(self)
        self._checkpoints.forget_sound()
        return self._untrained(datetime.now().astimezone().isoformat(timespec="seconds"))

    def _untrained(self, started: str) -> RunInfo:
        file = stored_path(self._job.file)
        return RunInfo(
            version=__version__, started=started, job_file=file, job=self._settings, schedules_by_round=False
        )

    def _resumed(self) -> RunInfo:
        """Everything that can refuse comes before the first change to the folder."""
        self._going_back.finish()  # A kill may have broken it off.
        self._info = info = replace(self.info(), job_file=stored_path(self._job.file))  # It may have moved.
        if self._from_round is not None:
            require_snapshot(self, self._from_round)
        else:
            require_model(self)
            if not self.model_file.exists():  # Nothing was trained, so all may change, and no doubt carries over.
                return self._untrained(info.started)
        changed = list(changes(info.job, self._settings))
        may_tame = self._from_round is not None or self._has_diverged(info)
        for change in changed:
            if not (change.steers or (change.tames_divergence and may_tame)):
                raise cannot_resume(self, change)
        train, is_new = self._job.train, any(change.setting == "train.schedule" for change in changed)
        if info.schedules_by_round and is_new and train.schedule and not (train.schedule_every or may_tame):
            raise InputError(
                f"Cannot resume {self.path} with a new train.schedule: the release that began it stepped every "
                'schedule by the round. Set train.schedule_every = "round" or "step".'
            )
        require_same_code(self, self._job, info.code)
        if self._from_round is not None:
            return self._at_snapshot(self._from_round)
        changed = changed if may_tame and any(change.tames_divergence for change in changed) else []
        listed = self._listed()
        self.rounds = self._committed(listed=listed)
        self._require_latest_and_best(len(listed))
        self._checkpoints.verify()
        resumable = read_record(self.round_file(len(self.rounds)), RecordHead).resumable
        if not resumable and self._checkpoints.sound_round() in (None, len(self.rounds)):
            raise InputError(
                f"Cannot resume {self.path}: the strategy's state after round {len(self.rounds)} was not saved. "
                "Start a new run from its model with model.weights."
            )

        # An earlier release hid nothing.
        warnings = [self.secrets.without(warning) for warning in info.warnings]
        stages = [replace(stage, job=hidden(stage.job)) for stage in self.stages]
        if changed or not resumable:
            self.roll_back()
        if changed:
            origin = f"round {len(self.rounds)}, its last sound one" if self.rounds else "its start"
            warnings.append(f"The run diverged, and was resumed from {origin}: {'; '.join(map(str, changed))}.")
        return replace(info, job=self._settings_so_far(), warnings=warnings, stages=stages)

    def _at_snapshot(self, number: int) -> RunInfo:
        """Until `begin`, the models are read from a hidden folder, and the run itself stays as it is."""
        self._checkpoints = self._going_back.prepare(number)
        self.rounds = self._committed(number)
        then = RunFolder(snapshot_folder(self, number)).info()
        # Classes that came later keep their numbers, which then hold for every model in the folder.
        info = replace(self._info, warnings=then.warnings, diverged=then.diverged)
        return replace(info, job=self._settings_so_far(), stages=self.stages)

    def _go_back(self) -> None:
        ready = self._going_back.ready
        self.set_aside = self._going_back.set_aside(len(self.rounds))
        self._write(ready.summary_file, _pretty(self._summary_with(list(self.rounds), "stopped")))
        self._write(ready.info_file, _pretty(self._info))
        self._going_back.finish()
        self._checkpoints = Checkpoints(self)

    def _take_snapshot(self) -> None:
        """`begin` makes up for one that a kill came before."""
        every, number = self._job.train.snapshot_every, len(self.rounds)
        if every and number and number % every == 0 and read_record(self.round_file(number), RecordHead).resumable:
            self._snapshots.take(self._checkpoints)

    def _settings_so_far(self) -> dict[str, Any]:
        """For `run.json`, until the next round is committed."""
        return with_preset_as_trained(self._settings, self._info.job) if self.rounds else self._settings

    def _require_latest_and_best(self, listed: int) -> None:
        if listed > len(self.rounds) and not self._info.diverged:
            raise InputError(
                f"Cannot resume {self.path}: it has {listed} rounds, and {self.model_file} is that of round "
                f"{len(self.rounds)}. Put the latest model back, or start a new run from this one with model.weights."
            )
        had_best = self._info.stages or self._info.first_loss is not None  # The first release stored none of them.
        if had_best and not self.best_file.exists() and best_round(self.rounds, self._job.train) is not self.rounds[-1]:
            raise InputError(f"Cannot resume {self.path}: {self.best_file} is missing. {best_is_lost(self)}")

    def _has_diverged(self, info: RunInfo) -> bool:
        if info.diverged or info.first_loss is not None:
            return info.diverged
        # Earlier releases said it only in the error.
        return self.had_ended() and "NaN or infinity" in (self.summary().error or "")

    def _listed(self) -> list[Round]:
        try:
            return self.summary().rounds
        except InputError:  # The summary is rebuilt anyway.
            return []

    def _committed(self, count: int | None = None, listed: list[Round] | None = None) -> RoundLog:
        """The first `count` rounds, or all. The summary spares reading each record, if it agrees with them."""
        count = self._checkpoints.last_round() if count is None else count
        rounds = (self._listed() if listed is None else listed)[:count]
        is_numbered = all(each.round == number for number, each in enumerate(rounds, 1))
        if not is_numbered or any(each != self.round(each.round) for each in rounds[:1] + rounds[-1:]):
            rounds = []
        rounds += map(self.round, range(len(rounds) + 1, count + 1))
        return RoundLog(map(self._completed, rounds), lambda number: self._completed(self.round(number)))

    def _completed(self, finished: Round) -> Round:
        if finished.emulated is None:  # Not from the summary, which may be damaged.
            first = stored_job(self._info.stages_until(1)[0].job)
            complete_old_rounds([finished], first.emulated, approximations(first))
        return finished

    def _may_export(self) -> bool:
        return True

    def _trained_data(self) -> dict[str, DataStats]:
        """What each client had in its latest round."""
        return self._info.data | self.rounds.new_data

    def _store_stage(self, number: int) -> None:
        """A stage may have been stored for a round that was then rolled back, or never committed."""
        stages = [stage for stage in self._info.stages if stage.first_round < number]
        if not stages or (stages[-1].job, stages[-1].code) != (self._settings, self.code):
            stages.append(Stage(number, self._settings, self.code))
        self._store(job=self._settings, stages=stages)

    def _rank(self, finished: Round, earlier: Sequence[Round]) -> None:
        """Say which rounds it is ranked with. The best of any others is kept beside the run."""
        finished.ranked_from = earlier[-1].ranked_from if earlier else 1
        if not (earlier and finished.evaluated):
            return
        if len(earlier) == self._resumed_after and shows_other_data(earlier[self.ranked_from - 1 :], finished):
            self.restart_ranking()  # What the clients hold shows only now, in the first round after a resume.
        if self.ranked_from > finished.ranked_from:
            finished.ranked_from = self.ranked_from
            self._checkpoints.set_best_aside(numbered=not self._job.data.reload)

    def _update_best(self) -> None:
        if self.rounds and self._checkpoints.best_round() != len(self.rounds) and self._latest_is_best():
            self._checkpoints.keep_as_best()
        self._update_adapters()

    def _update_adapters(self) -> None:
        if self.adapters is None:
            return
        for folder, file, number in (
            (self.adapter_folder, self.model_file, len(self.rounds)),
            (self.best_adapter_folder, self.best_file, self._checkpoints.best_round()),
        ):
            if self._adapter_rounds.get(folder) != number:
                self.adapters.write(folder, file)
                self._adapter_rounds[folder] = number

    def _latest_is_best(self) -> bool:
        """Only two models are at hand: the best so far, and the latest."""
        kept, latest = self._checkpoints.best_round(), self.rounds[-1]
        lead = self.rounds.ranking.lead(self._job.train)
        if lead and 0 < kept < latest.round and lead.round in (kept, latest.round):
            return lead.round == latest.round  # The kept one may have been judged again since its own round.
        return not 0 < kept < latest.round or best_round([self.rounds[kept - 1], latest], self._job.train) is latest

    def _store(self, **fields: Any) -> None:
        info = replace(self._info, **fields)
        if info != self._info:
            self._info = info
            if self.has_begun:
                self._write(self.info_file, _pretty(info))

    def _write_summary(self, status: Status, error: str | None = None) -> None:
        """And the other files that have every round."""
        with writing(self.summary_file):
            self._summary.write(self._summary_with([], status, error), self.rounds)
        try:
            self.update_exports(self.rounds)
            failure = self.scalars.failure
            self.export_failure = failure and f"The installed TensorBoard does not work: {failure}"
        except InputError as error:  # A spreadsheet may hold one, and the next call catches up.
            self.export_failure = str(error)

    def _summary_with(self, rounds: list[Round], status: Status, error: str | None = None) -> Summary:
        emulated, settings = self.rounds.emulated, self.rounds.approximations
        if status == "running" or not self.rounds:
            emulated, settings = emulated or self._job.emulated, [*settings, *approximations(self._job)]
        return Summary(
            status=status,
            emulated=emulated,
            approximations=list(dict.fromkeys(settings)),
            error=error and self.secrets.without(error),
            warnings=self.warnings,
            data=self._info.data,
            privacy=saved_guarantees(self.path),
            rounds=rounds,
        )

    def _write(self, path: Path, data: bytes) -> None:
        with writing(path):
            write_atomic(path, data)


def _pretty(record: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record)) + b"\n"
