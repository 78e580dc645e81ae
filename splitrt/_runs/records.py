"""What a run stores as JSON. Each file carries the format's version."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from splitrt._algorithm.plan import RoundPlan
from splitrt._errors import InputError
from splitrt._types.data_stats import DataStats
from splitrt._types.figures import BestAgain, Figures, Validation
from splitrt._types.guarantees import Guarantees
from splitrt._types.outline import Behaviour
from splitrt._types.profiles import Cuts
from splitrt._types.spans import Span

RUN_FORMAT = 1

#: The reason in `left_out` for a client that was too slow.
MISSED_DEADLINE = "it missed the round's deadline"

Status = Literal["running", "finished", "failed", "stopped"]
T = TypeVar("T")


class Round(Struct, kw_only=True):
    """One finished round. Times run from sending the weights to holding the new global model."""

    round: int
    #: Those whose training was averaged.
    clients: list[str]
    #: An unsplit client has None for its cuts and its helper.
    cuts: dict[str, Cuts | None]
    assignment: dict[str, str | None]
    codecs: dict[str, str]
    predicted_ms: float
    measured_ms: float
    #: The mean makespan of a batch; None at free pace.
    batch_predicted_ms: float | None
    batch_measured_ms: float | None
    train_loss: float | None
    #: The job's metric on its test data; None without any.
    test_accuracy: float | None
    test_loss: float | None
    bytes: int
    #: Clients that were absent, or took part but were not averaged, with the reason.
    left_out: dict[str, str] = {}
    #: Some device had to wait for a free core, so the measured times are too long.
    overloaded: bool = False
    #: The micro-batches in which each client's batches travelled, which can change the weights by rounding.
    micro_batches: dict[str, int] = {}
    #: For the clients that replayed: the steps after each fresh batch, and how many batches were kept for those.
    replay: dict[str, tuple[int, int]] = {}
    #: Each averaged client's weight in the average.
    samples: dict[str, int] = {}
    #: How many batches each trained on, which `train.balance` changes.
    batches: dict[str, int] = {}
    #: The optimizer steps of each averaged client, and of each helper whose clients shared a part-2, as a
    #: schedule counts them.
    steps: dict[str, int] = {}
    #: The job's `train.metrics` on its test data.
    metrics: dict[str, float | None] = {}
    #: None without `data.validate`. Under `model.local` it is of each client's own model, and the next of the global.
    validation: Validation | None = None
    global_validation: Validation | None = None
    #: The 90% intervals, fixed before the round. None in runs of earlier releases.
    predicted_low_ms: float | None = None
    predicted_high_ms: float | None = None
    batch_predicted_low_ms: float | None = None
    batch_predicted_high_ms: float | None = None
    #: The samples in all the batches that the averaged clients trained on. None in runs of earlier releases.
    trained_samples: int | None = None
    #: Some device's speed or link was emulated. An earlier release's rounds get this and the next from their run.
    emulated: bool | None = None
    #: The settings by which its weights differ from those of plain PyTorch, beyond rounding.
    approximations: list[str] = []
    #: The data of those of its clients that had other data before.
    new_data: dict[str, DataStats] = {}
    #: Under `data.reload`, the test set that its figures were taken on.
    test_data: DataStats | None = None
    #: If that test set is new, the figures on it of the best model before this round.
    best_again: BestAgain | None = None
    #: By client, the samples whose files were deleted in the course of the round, so that others stood in.
    gone_samples: dict[str, int] = {}
    #: The settings by which a resume has steered the run from this round on, with their new values.
    new_settings: dict[str, Any] = {}
    #: False while its evaluation is owed, which a resumed run makes up for.
    evaluated: bool = True
    #: The first round whose figures were taken on the same data as this one's.
    ranked_from: int = 1
    #: The rule by which the helpers picked their tasks, or several with commas between, if a fault changed it.
    #: None without a helper, and in runs of earlier releases.
    order: str | None = None
    #: For so much of `measured_ms`, the coordinator was also evaluating and saving the round before.
    overlap_ms: float = 0.0


def add_figures(finished: Round, figures: Figures | None) -> None:
    finished.evaluated = True
    if figures:
        finished.test_accuracy, finished.test_loss, finished.metrics = figures.accuracy, figures.loss, figures.metrics
        if isinstance(figures.checksum, int):
            finished.test_data = DataStats(samples=figures.samples, checksum=figures.checksum)
            finished.best_again = figures.best_again if isinstance(figures.best_again, BestAgain) else None


def interval_held(finished: Round) -> bool | None:
    """Whether the round's time lay within its interval; None if it had none."""
    if finished.predicted_low_ms is None or finished.predicted_high_ms is None:
        return None
    return finished.predicted_low_ms <= finished.measured_ms <= finished.predicted_high_ms


def error_share(predicted_ms: float | None, measured_ms: float | None) -> float | None:
    """Negative where the prediction was too short."""
    return predicted_ms / measured_ms - 1 if predicted_ms is not None and measured_ms else None


def complete_old_rounds(rounds: list[Round], emulated: bool, approximations: list[str]) -> None:
    """An earlier release stored these two only for the run as a whole."""
    for each in rounds:
        if each.emulated is None:
            each.emulated, each.approximations = emulated, approximations


class Summary(Struct, kw_only=True):
    """`summary.json`."""

    format: int = RUN_FORMAT
    status: Status
    #: Some device's speed or link was emulated, in any round.
    emulated: bool
    #: The settings by which the weights of any round differ from those of plain PyTorch, beyond rounding.
    approximations: list[str] = []
    #: Why the run failed.
    error: str | None = None
    #: The doubts about what is being trained, as sentences.
    warnings: list[str] = []
    #: Each client's samples and classes, as it first had them. A round's `new_data` has any change.
    data: dict[str, DataStats] = {}
    #: What the job's defences guarantee, with all that the run has spent so far.
    privacy: Guarantees | None = None
    rounds: list[Round]

    def __post_init__(self) -> None:
        complete_old_rounds(self.rounds, self.emulated, self.approximations)


class Usage(Struct):
    """What a device reported about a round."""

    #: Above what the process held before the round.
    peak_bytes: float = 0.0
    #: By how much its work was delayed by other work on its machine.
    behind_ms: float = 0.0


class RoundRecord(Struct, kw_only=True):
    """`rounds/N.json`."""

    format: int = RUN_FORMAT
    summary: Round
    #: As fixed before the round. Its clients ran in several waves only if the helpers could not hold them all.
    plans: list[RoundPlan]
    spans: list[Span]
    #: False if the round had too many spans to keep, and `spans` holds its first and last ones.
    spans_complete: bool = True
    usage: dict[str, Usage]
    #: Faults, arrivals and new plans since the round before, in words.
    events: list[str]
    planning_ms: float
    #: The coordinator's own CPU time, from planning to the new global model.
    coordinator_cpu_ms: float
    #: The round's time as it was forecast when half of it had passed.
    halfway_forecast_ms: float | None = None
    #: What the clients that were left out would have trained on, where that is known.
    left_out_samples: dict[str, int] = {}
    #: The CRC-32 of the round's "model" and "strategy" files. Earlier releases stored none.
    checksums: dict[str, int] = {}
    #: False if the strategy failed to give its state, so that a resumed run must train this round again.
    resumable: bool = True


class RecordHead(Struct):
    """A round's record without its plans and spans, which take long to read."""

    summary: Round
    resumable: bool = True


class Stage(Struct):
    """The settings and the code that a run had from some round on."""

    first_round: int
    job: dict[str, Any]
    code: dict[str, str]


class RunInfo(Struct, kw_only=True):
    """`run.json`: what is known of the run as a whole."""

    format: int = RUN_FORMAT
    version: str
    started: str
    job_file: str
    #: The job's latest settings, with counts expanded, `--set` applied and secrets hidden.
    job: dict[str, Any]
    #: The agreed class names, in the order of their numbers.
    classes: list[str] | None = None
    #: The names of the model's inputs, if they come from CSV files.
    columns: list[str] | None = None
    hardware: dict[str, str] = {}
    data: dict[str, DataStats] = {}
    #: A digest of each file of the job's code, by path.
    code: dict[str, str] = {}
    #: Figures of what the model computes, by which a resumed run tells that it is the same model.
    behaviour: Behaviour | None = None
    warnings: list[str] = []
    #: The loss that training began with, which later ones are judged against.
    first_loss: float | None = None
    #: The latest round showed signs of divergence, so a resumed run may change its learning rate.
    diverged: bool = False
    #: Earlier releases stepped every schedule by the round, and never asked `configure_optimizers`.
    schedules_by_round: bool = True
    #: What the rounds were trained with. A resumed run that changes anything begins another.
    stages: list[Stage] = []

    def stages_until(self, number: int) -> list[Stage]:
        """Earlier releases kept only the latest settings."""
        return [each for each in self.stages if each.first_round <= number] or [Stage(1, self.job, self.code)]


class _Versioned(Struct):
    format: int


def read_record(path: Path, kind: type[T], shorten: Callable[[bytes], bytes] = bytes) -> T:
    try:
        raw = shorten(path.read_bytes())
        version = msgspec.json.decode(raw, type=_Versioned).format
        if version > RUN_FORMAT:
            raise InputError(f"{path} has format {version}, from a newer splitrt. Upgrade splitrt to read it.")
        return msgspec.json.decode(raw, type=kind)
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Give the folder that a run wrote with --out.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (msgspec.DecodeError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"{path} is damaged ({str(error) or 'too large'}). Restore it from a copy.") from None
