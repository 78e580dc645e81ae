"""What a device is told when it joins: the job, and then what to profile."""

from msgspec.structs import replace

from splitrt._coordinator.fleet.admission import Joined
from splitrt._coordinator.fleet.code_check import CodeCheck
from splitrt._coordinator.fleet.kernel_record import KernelRecord
from splitrt._coordinator.plans.job_choices import codec_choices, pinned_cuts
from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._runs.resume import BatchSizes
from splitrt._transport import messages as m


class DeviceSetup:
    """Writes the two messages that prepare a device."""

    def __init__(self, cutting: ModelCutting, code_check: CodeCheck, kernels: KernelRecord, sizes: BatchSizes) -> None:
        self._sizes = sizes
        self._cutting, self._code_check, self._kernels = cutting, code_check, kernels
        self._places = {client.name: index for index, client in enumerate(cutting.job.clients)}

    def setup(self, joined: Joined) -> m.Setup:
        """The job, without the coordinator's paths and the code that only it runs, whose arguments may be secret."""
        job, count = self._cutting.job, len(self._places)
        model = replace(job.model, weights=None)
        data = replace(job.data, path=None, test=None)
        train = replace(job.train_on(joined.device), strategy=TrainSettings().strategy, callbacks=[], schedule=None)
        plan = replace(job.plan, planner=PlanSettings().planner, file=None)
        plan = replace(plan, kernels="stock" if self._kernels.is_stock else "auto")
        if not job.data.validate:
            train = replace(train, metric=None, metrics={})
        place, earlier = self._places.get(joined.name, count), self._sizes.earlier(joined.name)
        return m.Setup(model, data, train, place, count, job.wire, plan, job.privacy, earlier)

    def measure(self, joined: Joined, neighbours: int) -> m.Measure:
        job, cutting = self._cutting.job, self._cutting
        pinned = pinned_cuts(job, joined.device)
        on_loopback = neighbours >= len(job.clients) + len(job.helpers) and not (joined.host or job.emulated)
        if job.train.clients_per_round:  # The other clients are idle, and need no share of the machine.
            neighbours = min(neighbours, job.train.clients_per_round + max(1, len(job.helpers)))
        return m.Measure(
            cutting.sized_for(joined.name).outline,
            [pinned or cutting.smallest_cuts],
            bool(pinned),
            codec_choices(job),
            neighbours,
            self._code_check.digests,
            self._code_check.behaviour,
            self._kernels.for_device(joined.name),
            wants_size_factors=not cutting.sized_on_real_data,
            on_loopback=on_loopback,
        )
