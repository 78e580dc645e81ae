"""The batches that a model is tried on: made-up ones like the clients', and the coordinator's own real ones."""

from collections.abc import Callable, Sequence

from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._model.batch.describe import in_words
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.checks.plain_model import PlainModel, TrialBatch
from splitrt._model.parts.part import is_batch_of_one
from splitrt._types.batch import Example

#: The rehearsal takes at least this many optimizer steps, and one of them on so many real samples.
_REHEARSED_STEPS, REHEARSED_SAMPLES = 3, 3

#: Gives a batch of at most that many test samples, if there are any like the clients'.
RealBatches = Callable[[int], TrialBatch | None]


class TeachesNothingError(InputError):
    """The step takes the batch, but gives no loss that could be compared."""


def made_up_batches(examples: Sequence[Example], count: int = _REHEARSED_STEPS) -> list[TrialBatch]:
    """A batch like each of `examples`, and further ones until there are `count`."""
    turns = [examples[seed % len(examples)] for seed in range(max(count, len(examples)))] if examples else []
    return [TrialBatch(example, synthesize(example, seed=seed)) for seed, example in enumerate(turns)]


def usable_samples(
    plain: PlainModel, example: Example, small: Sequence[Example], real: RealBatches
) -> tuple[list[TrialBatch], TrialBatch | None]:
    """The batches to rehearse on; and a full real one, if the step fails on made-up values.

    They are small, unless the model takes only full ones.
    """
    own = [sample for sample in [real(REHEARSED_SAMPLES)] if sample and not failure_on(plain, sample)]
    failure = None
    for examples in filter(None, (small, [example])):
        made_up = made_up_batches(examples, _REHEARSED_STEPS - len(own))
        failures = [failure_on(plain, sample) for sample in made_up]
        passed = [sample for sample, failed in zip(made_up, failures, strict=True) if not failed]
        failure = next(filter(None, failures), None)
        if passed and all(isinstance(each, TeachesNothingError | None) for each in failures):
            return _enough(passed + own), None
    assert failure
    full = real(example.samples)
    if full is None:
        raise failure
    if failed := failure_on(plain, full, is_real=True):
        raise failed
    return _enough(own or [full]), full


def _enough(samples: list[TrialBatch]) -> list[TrialBatch]:
    return (samples * _REHEARSED_STEPS)[: max(len(samples), _REHEARSED_STEPS)]


def failure_on(plain: PlainModel, sample: TrialBatch, *, is_real: bool = False) -> InputError | None:
    """Why plain PyTorch cannot train on this batch."""
    batch = f"a batch{' of data.test' * is_real} ({in_words(sample.example)})"
    made_up = "" if is_real else " Its values are made up. If only real ones will do, give data.test some such samples."
    try:
        with plain.undisturbed():
            outcome = plain.step(sample.batch)
    except InputError as error:
        return error
    except Exception as error:
        fix = f"Make the data and the model agree in shape and type, or say in train.step how a batch is used.{made_up}"
        if is_batch_of_one(error):
            fix = (
                "BatchNorm cannot train on a batch of one sample, as GroupNorm can. Raise train.batch_size if it is 1."
            )
        return InputError(f"The model fails on {batch}: {describe_failure(error).rstrip('.')}. {fix}")
    if outcome.skipped:
        return TeachesNothingError(f"The step returns None for {batch}. Return the loss.{made_up}")
    if not outcome.loss.isfinite():
        return TeachesNothingError(f"The loss is not finite on {batch}, so the cut model cannot be checked.{made_up}")
    return None
