"""The kernels that a run's devices chose, so that they choose the same when it is resumed."""

from collections.abc import Iterable
from itertools import islice

from splitrt._coordinator.fleet.member import Member
from splitrt._job.settings import PlanSettings
from splitrt._runs.writer import RunWriter

#: Far more than any model has. A device cannot fill the run's folder, or its peers' messages.
_MOST_CHOICES, _LONGEST_TEXT = 2_000, 200


class KernelRecord:
    """Keeps `kernels.json`: for each device, the kernel of each kind of work."""

    def __init__(self, run: RunWriter, plan: PlanSettings) -> None:
        saved = run.saved_kernels() if run.rounds else {}
        #: A run that has trained without a record did so with stock kernels, and goes on with them.
        self.is_stock = saved is None or plan.kernels == "stock"
        self._run, self._by_device = run, saved or {}
        # What a device is sent does not depend on who else happened to be profiled before it.
        self._earlier = {kind: name for choices in self._by_device.values() for kind, name in choices.items()}
        self._is_saved = bool(saved)

    def for_device(self, name: str) -> dict[str, str]:
        own = self._by_device.get(name, {})
        return dict(islice(self._earlier.items(), _MOST_CHOICES)) | own

    def save(self, members: Iterable[Member]) -> None:
        if self.is_stock:
            return
        for member in list(members):  # Devices may come and go meanwhile.
            known = self._by_device.get(member.name, {})
            reported = (known | member.measured.kernels) if member.measured else known
            short = (pair for pair in reported.items() if max(map(len, pair)) <= _LONGEST_TEXT)
            if (choices := dict(islice(short, _MOST_CHOICES))) != known:
                self._by_device[member.name], self._is_saved = choices, False
        if not self._is_saved:
            self._run.write_kernels(self._by_device)
            self._is_saved = True
