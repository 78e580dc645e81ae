"""Whether a resumed run still judges its models by what it judged the earlier ones by."""

import math

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.evaluation.stopping import early_stop
from splitrt._errors import SplitrtError
from splitrt._job.digest import differences
from splitrt._job.settings import Job
from splitrt._runs.best import is_tested
from splitrt._runs.flat_settings import differing, flat_settings
from splitrt._runs.records import Round
from splitrt._runs.resume import stored_settings
from splitrt._runs.writer import RunWriter

#: Another processor rounds otherwise, which may also tip a sample or two into another class.
_LOSS_TOLERANCE, _ACCURACY_TOLERANCE = 1e-5, 1e-3
#: What the clients' own figures depend on, besides the code.
_CLIENT_DATA = {"data.validate", "data.path", "clients.data"}


def judges_alike(job: Job, run: RunWriter, code: dict[str, str], model: GlobalModel, evaluation: Evaluation) -> bool:
    """`code` has today's digests. The model is left with other weights than it had."""
    ranked = [each for each in run.rounds[run.ranked_from - 1 :] if each.evaluated]
    if not ranked:
        return True
    if any(map(is_tested, ranked)) != (job.data.test is not None):
        return False
    if job.data.test is not None:
        # Under data.reload the next round judges the best model again. A run that has ended early has no next round.
        goes_on = job.data.reload and not early_stop(job.train, run.rounds, run.ranked_from)
        return _test_set_is_same(ranked, run, model, evaluation, may_change=goes_on)
    changed = differing(flat_settings(run.stages[-1].job), flat_settings(stored_settings(job)))
    return _CLIENT_DATA.isdisjoint(changed) and not differences(run.stages[-1].code, code)


def _test_set_is_same(
    ranked: list[Round], run: RunWriter, model: GlobalModel, evaluation: Evaluation, *, may_change: bool
) -> bool:
    """The best model must get its old figures again. That shows any change of the files, the settings or the code."""
    best, weights = run.saved_best()
    model.restore(weights)
    try:
        figures = evaluation.evaluate(model.state, run.classes)
    except SplitrtError:  # It would be the same error in the rehearsal, which explains it.
        return may_change
    checksums = [each.test_data.checksum for each in ranked if each.test_data]
    if figures is None or (may_change and [figures.checksum] != checksums[-1:]):
        return True
    old = next((again for each in reversed(ranked) if (again := each.best_again) and again.round == best.round), best)
    return _is_close(figures.loss, old.test_loss, _LOSS_TOLERANCE) and _is_close(
        figures.accuracy, old.test_accuracy, _ACCURACY_TOLERANCE
    )


def _is_close(now: float | None, before: float | None, tolerance: float) -> bool:
    if now is None or before is None:
        return now is before
    return math.isclose(now, before, rel_tol=tolerance, abs_tol=1e-7)
