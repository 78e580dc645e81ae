"""The coordinator's process: it binds, writes the tickets, trains, and leaves folder and devices in order."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.aggregation.privacy_accounting import PrivacyLedger
from splitrt._coordinator.aggregation.private_rounds import PrivateRounds
from splitrt._coordinator.aggregation.strategy_runner import StrategyRunner, broadcasts, load_strategy, needs_only_mean
from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.evaluation.ranking import judges_alike
from splitrt._coordinator.evaluation.stopping import early_stop, is_complete
from splitrt._coordinator.fleet.admission import Admission
from splitrt._coordinator.fleet.channels import DeviceChannels
from splitrt._coordinator.fleet.code_check import CodeCheck
from splitrt._coordinator.fleet.device_setup import DeviceSetup
from splitrt._coordinator.fleet.kernel_record import KernelRecord
from splitrt._coordinator.fleet.live_fleet import LiveFleet, StoppedError
from splitrt._coordinator.fleet.membership import Membership
from splitrt._coordinator.fleet.quorum import Quorum
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.plans.round_planner import load_planner, planner_facts
from splitrt._coordinator.preparation.data_summary import DataCheck
from splitrt._coordinator.preparation.model_cutting import ModelCutting, build_model
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.reporting.status import StatusBoard
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._coordinator.rounds.lr_schedule import settle_schedule
from splitrt._coordinator.training import Trainer
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._hardware.allocator import return_freed_memory
from splitrt._job.code import Code
from splitrt._job.combinations import Fact, left_out_in_words, strategy_facts
from splitrt._job.extensions import is_own, load_extension
from splitrt._job.settings import Job
from splitrt._patches.no_compiler import sparing_torchvision
from splitrt._runs.adapters import find_adapters
from splitrt._runs.client_states import StateFiles
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import (
    Keyring,
    holding_keys,
    key_folder,
    note_key_folder,
    publish,
    read_keyring,
    stored_keyring,
)
from splitrt._runs.model_code import noting_reads
from splitrt._runs.writer import RunWriter
from splitrt._training.gradient_rules import rule_binds
from splitrt._transport.addresses import DEFAULT_ADDRESS, Address, advertised
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Inbox
from splitrt._transport.keys import KeyPair, new_key_pair
from splitrt._transport.messages import Finish
from splitrt._words import some
from splitrt.callbacks import Callback
from splitrt.strategies import DPFedAvg

#: The farewell may queue behind weights on a slow link. Devices that a starter will end anyway need not get it.
_FAREWELL_S, _BRIEF_FAREWELL_S = 45.0, 5.0
#: With so many frozen weights, memory counts for more than the page faults that giving it back costs.
_LARGE_BASE_BYTES = 256 << 20
_MOST_CHANGES = 10


class Starter(Protocol):
    """Starts the job's devices. Without one, the user does."""

    #: Whether an error in the job's code or data on one device should end the run, as it should on one machine.
    strict: bool

    def start(self, folder: RunFolder, inbox: Inbox) -> None:
        """Start them with the folder's tickets, and put an `Exited` in the inbox for each that ends."""


@sparing_torchvision()
def coordinate(
    job: Job,
    run: RunWriter,
    watcher: Watcher,
    *,
    resume: bool,
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
    starter: Starter | None = None,
    keys: Path | None = None,
) -> None:
    """Train until the job's last round is committed, it stops early, or the operator stops the run.

    `keys` is a standing fleet's folder. It keeps the coordinator's identity, port and tickets from run to run.
    """
    # Whatever can refuse the job comes first, so that a refused job leaves no run behind.
    code = Code(job.folder, trusted=True)
    with noting_reads() as read_in_building:
        whole = build_model(job, code)
    if whole.frozen_file.size_bytes >= _LARGE_BASE_BYTES:
        return_freed_memory()
    callbacks = [load_extension(named, Callback, "train.callbacks", code) for named in job.train.callbacks]
    reporter = Reporter(run, watcher, callbacks)
    strategy, planner = load_strategy(job.train, code), load_planner(job, code)
    needs = {**strategy_facts(strategy), **planner_facts(job, planner)}
    needs[Fact.BROADCAST] = type(strategy).__name__ * broadcasts(strategy)
    left_out, job = left_out_in_words(job, needs), run.settle(needs)
    sizes = run.batch_sizes()
    job, schedule = settle_schedule(
        job, code, whole.module, by_round=run.schedules_by_round, resized_after=sizes.changed_after()
    )
    evaluation = Evaluation(job, code, whole, reporter.warn, has_rounds=bool(run.rounds), columns=run.columns)
    code_check = CodeCheck(job, code, run, read_in_building)
    cutting = ModelCutting(job, code, whole, evaluation, code_check, run.classes, reporter.warn)
    model = GlobalModel(whole, cutting)
    if base := run.saved_base():
        model.require_base(base)
    run.adapters = find_adapters(whole.module, reporter.warn)
    uploads = UploadReader(model, pre_average=needs_only_mean(strategy))
    private = strategy if isinstance(strategy, DPFedAvg) else None
    privacy = PrivacyLedger(run.path, job.privacy, private, reporter.warn, has_rounds=bool(run.rounds))
    runner = (
        PrivateRounds(private, job.train, model, uploads, reporter.warn, privacy)
        if private
        else StrategyRunner(strategy, job.train, model, uploads, reporter.warn)
    )
    if not judges_alike(job, run, code_check.digests, model, evaluation):
        run.restart_ranking()
    if saved_model := run.saved_model():
        model.restore(saved_model)
        del saved_model  # Its file would stay mapped, and in memory, for the whole run.
    if saved_state := run.saved_strategy_state():
        runner.restore(saved_state)
    states = ClientStates(model, StateFiles(run.path), run.saved_states(), rule_binds=rule_binds(job.train, code))
    kernels = KernelRecord(run, job.plan)
    setup = DeviceSetup(cutting, code_check, kernels, sizes)
    registry = Registry(setup.setup, setup.measure, sampled=runner.samples_clients)
    run.before_commit.append(lambda: kernels.save(registry.members.values()))
    was_killed = resume and not run.had_ended()

    with _listening(run, keys, resume, listen, advertise, watcher) as endpoint:
        channels = DeviceChannels(endpoint, registry, states, run.path, _most_copies(job, uploads))
        trained_s = sum(each.measured_ms for each in run.rounds) / 1e3
        admission = Admission(job, key_folder(run), code_check.digests, channels.announce, trained_s)
        strict = bool(starter and starter.strict)
        membership = Membership(job, registry, admission, channels, cutting, reporter, strict=strict)
        status = StatusBoard(job, run, registry, membership, admission, watcher)
        fleet = LiveFleet(endpoint, channels, registry, membership, status, reporter)
        quorum = Quorum(
            job,
            fleet,
            registry,
            membership,
            reporter,
            resumed=resume,
            others_may_come=starter is None,
            data_check=DataCheck(run, reporter),
        )
        trainer = Trainer(run, model, states, evaluation, runner, planner, schedule, privacy, quorum, fleet, reporter)
        endpoint.start(job.fleet.dead_after_s, call_handler=admission)
        with _ending_in_order(run, fleet, endpoint, reporter, _BRIEF_FAREWELL_S if starter else _FAREWELL_S):
            watcher.listening(run, read_keyring(run).addresses)
            for sentence in left_out:
                reporter.event(sentence)
            if run.rounds:
                reporter.note(f"Resuming from round {len(run.rounds)}.")
            if run.set_aside:
                aside = run.set_aside.relative_to(run.path)
                reporter.event(f"The run went back to round {len(run.rounds)}, and its later rounds are in {aside}.")
            if changes := [str(change) for change in run.steering()]:
                reporter.event(f"From round {len(run.rounds) + 1} on: {some(changes, _MOST_CHANGES)}.")
            if run.rounds and run.ranked_from > run.rounds[-1].ranked_from:
                reporter.event("The models are now judged on other data, so the best one and patience start again.")
            reporter.run_started()
            if starter:
                starter.start(run, endpoint.inbox)
            if not is_complete(job.train, run.rounds, run.ranked_from):
                trainer.train()
            elif was_killed and not starter:  # Its devices have yet to hear that the last round was saved.
                quorum.wait_for_joins()
            if reason := early_stop(job.train, run.rounds, run.ranked_from):
                reporter.note(reason)


@contextlib.contextmanager
def _ending_in_order(
    run: RunWriter, fleet: LiveFleet, endpoint: Endpoint, reporter: Reporter, farewell_s: float
) -> Iterator[None]:
    """However the run ends, the folder, the devices and the callbacks are told."""
    farewell = Finish(1, "The coordinator failed.")
    try:
        yield
        run.end("finished")
        farewell = Finish(0, "The run has finished.")
    except (StoppedError, KeyboardInterrupt) as stop:
        farewell = Finish(0, "The run was stopped.")
        run.end("stopped")
        if isinstance(stop, KeyboardInterrupt):
            raise
    except Exception as error:
        farewell = Finish(1, f"The run failed: {error}")
        with contextlib.suppress(SplitrtError):  # The disk may be full.
            run.end("failed", str(error))
        if isinstance(error, OSError):
            raise RunError(f"The coordinator failed: {error}. Mend that, and continue with --resume.") from error
        raise
    finally:
        fleet.finish(farewell)
        endpoint.close(linger_s=farewell_s)
        reporter.run_ended()


def _most_copies(job: Job, uploads: UploadReader) -> dict[str, int]:
    """By role, how many copies of the model a device may send at once, where that can be told."""
    if job.train.gradient_rule or is_own(job.wire.codec):  # Their state may have any size.
        return {}
    if uploads.pre_average and not job.model.local:
        return {"client": 1, "helper": 1}
    clients = job.train.clients_per_round or (0 if job.fleet.admit_unlisted else len(job.clients))
    # Personal weights travel beside the sums of the others, which may take four models' worth.
    return {"client": 1, "helper": clients + 4 * uploads.pre_average} if clients else {"client": 1}


@contextlib.contextmanager
def _listening(
    run: RunWriter,
    keys: Path | None,
    resume: bool,
    listen: Address | None,
    advertise: Sequence[Address],
    watcher: Watcher,
) -> Iterator[Endpoint]:
    """A resumed run and a standing fleet take their old key and port, so that the tickets out there still work."""
    with holding_keys(keys) if keys else contextlib.nullcontext():
        old = stored_keyring(keys or run.path)
        identity = old.coordinator if old else new_key_pair()
        kept = old if resume or keys else None
        with contextlib.closing(_bind(identity, listen, kept, keys)) as endpoint:
            assert endpoint.address
            chosen = advertise or (kept.chosen_for(endpoint.address) if kept else ())
            addresses = advertised(endpoint.address, chosen)  # A bad choice is refused before the folder holds a run.
            note_key_folder(run, keys)
            run.begin()  # Once there are tickets, there must be a run to resume.
            publish(run, identity, endpoint.address, chosen)
            if keys and kept and _has_moved(kept.addresses, addresses):
                watcher.warn(
                    f"The coordinator was at {', '.join(map(str, kept.addresses))}, and has moved. "
                    f"Copy the tickets from {keys} to the devices again, and restart those."
                )
            yield endpoint


def _bind(identity: KeyPair, listen: Address | None, kept: Keyring | None, keys: Path | None) -> Endpoint:
    address = listen or (kept.bound if kept else DEFAULT_ADDRESS)
    if kept and (address.port == 0 or (keys and address == kept.bound)):
        try:
            return Endpoint(identity, Address(address.host, kept.bound.port))
        except InputError as error:
            if keys:  # On a port of its own choosing, it would wait for devices that can never find it.
                raise InputError(
                    f"{str(error).replace(' (0 picks a free one)', '')} The tickets in {keys} name port "
                    f"{kept.bound.port}, so for any other address the devices need new copies."
                ) from None
    return Endpoint(identity, address)


def _has_moved(before: Sequence[Address], now: Sequence[Address]) -> bool:
    """Whether old tickets lead nowhere. Loopback helps only those that have no other address."""
    usable = [address for address in before if not address.is_loopback] or before
    return not set(usable) & set(now)
