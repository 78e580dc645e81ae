"""A job's rounds in one process, by any plan: the real machines, work and strategy, with messages in a seeded order."""

import itertools
import tempfile
from collections import defaultdict, deque
from pathlib import Path
from types import SimpleNamespace

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock, monotonic_ms
from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.aggregation.private_rounds import PrivateRounds
from splitrt._coordinator.aggregation.strategy_runner import StrategyRunner, load_strategy, needs_only_mean
from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.rounds.round import RoundMachine, WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._job.code import Code
from splitrt._job.combinations import settle, strategy_facts
from splitrt._kernels.install import install_kernels
from splitrt._model.parts.mapped_weight import MappedWeight, RepeatedRows
from splitrt._runs.client_states import StateFiles
from splitrt._training.fednova import update_gains
from splitrt._training.part_optimizer import PartOptimizers, parameter_names
from splitrt._transport import messages as m
from splitrt._types.activation_cache import CacheOrder
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._own import load_own_codec
from splitrt.strategies import DPFedAvg
from tests.machines.simulation import tell
from tests.own_code.harness import CPU, InProcess, over_the_wire
from tests.stepping.fleet import fail


class PlannedFleet(InProcess):
    """Making it raises whatever refuses the job before training. Its devices last from round to round."""

    def __init__(self, job, chance):
        strategy = load_strategy(job.train, Code(job.folder, trusted=True))
        super().__init__(settle(job, strategy_facts(strategy)))
        if self.schedule:
            self.schedule.job = self.job
        self._chance, self._rounds, self._waves = chance, [], itertools.count(1)
        self.model = GlobalModel(self.whole, self.cutting)
        self._folder = tempfile.TemporaryDirectory()
        self.files = StateFiles(Path(self._folder.name))
        self.states = ClientStates(self.model, self.files, {})
        self._uploads = UploadReader(self.model, pre_average=needs_only_mean(strategy))
        parts = strategy, self.job.train, self.model, self._uploads, self._warn
        uncounted = SimpleNamespace(count_model=list)
        self._runner = PrivateRounds(*parts, uncounted) if isinstance(strategy, DPFedAvg) else StrategyRunner(*parts)
        self._contexts = {each.name: self._context(each.name) for each in (*job.clients, *job.helpers)}
        self._machines = {
            name: ClientMachine(ClientInstaller(context, self._data[name]), context.algorithm)
            if name in self._data
            else HelperMachine(HelperInstaller(context), fail, context.algorithm)
            for name, context in self._contexts.items()
        }
        #: The latest round's, by client.
        self.placements = {}

    def select(self):
        return self._runner.select(len(self._rounds) + 1, list(self._data))

    def train_round(self, plan, balanced, sequential, replay, kept):
        """`plan` has each client's helper and cuts, or None. `balanced` has its batches, if the job balances them."""
        number, train = len(self._rounds) + 1, self.job.train
        gains = balanced and update_gains(train, balanced, {name: self.datasets[name].samples for name in balanced})
        self.placements = {name: self._placement(name, plan[name], balanced, gains) for name in sorted(plan)}
        for name in filter(plan.get, plan):
            self.placements[name] = replace(self.placements[name], replay=replay, kept_batches=kept * bool(replay))
        lockstep, helpers = train.pace == "lockstep", {each.helper for each in self.placements.values()} - {""}
        dispatch = {
            helper: Dispatch("sequential" if sequential else "release", {}, lockstep=lockstep)
            for helper in sorted(helpers)
        }
        uploads, schedule = self._uploads, self.schedule and self.schedule.after(self._rounds)
        terms = RoundTerms(number, lockstep, None, None, uploads.precise, uploads.check)
        terms = terms._replace(pre_average=uploads.pre_average, schedule=schedule)
        orders = WaveOrders(list(self.placements.values()), dispatch, {})
        outcome = RoundMachine(terms, sorted(plan), orders, None, self._waves)
        self.states.broadcast = self._runner.broadcast(number)
        self._exchange(outcome)
        assert outcome.done and not outcome.left_out, outcome.left_out
        personal_mean = self.states.take(number, outcome.uploads)
        self.model.update(self._runner.aggregate(number, outcome.uploads, outcome.samples()) | personal_mean)
        assignment = {name: each.helper or None for name, each in self.placements.items()}
        self._rounds.append(SimpleNamespace(steps=outcome.steps, assignment=assignment))
        return self.model.export()

    def _exchange(self, outcome):
        """Each link keeps its order. Which link delivers next, and when a helper works, is left to chance."""
        links = defaultdict(deque)

        def post(sender, sends):
            for send in sends:
                links[sender, send.to].append(send)

        post(COORDINATOR, outcome.start(0))
        helpers = {each.name: self._machines[each.name] for each in self.job.helpers}
        while True:
            busy = [link for link in links if links[link]]
            if not busy or self._chance.random() < 0.3:
                tasks = [(name, task) for name, helper in helpers.items() if (task := helper.next_task(0))]
                for name, task in tasks:
                    post(name, helpers[name].run(task))
                if not (busy or tasks):
                    return
                continue
            sender, to = self._chance.choice(busy)
            _, message, blobs = links[sender, to].popleft()
            message = over_the_wire(message, m.Message)
            if isinstance(message, m.Train | m.Serve):
                blobs = self._weights_for(to, message)
            if to in self._data:
                post(to, tell(self._machines[to], sender, message, blobs))
            else:
                post(to, self._machines.get(to, outcome).handle(sender, message, blobs, 0))

    def _weights_for(self, device, order):
        on_helper = isinstance(order, m.Serve)
        _, names = self.model.names(order.placements if on_helper else [order.placement], on_helper)
        frozen = {name: self.model.state[name].clone() for name in names}
        for name in () if on_helper else self.outline.mapped:
            frozen[name] = MappedWeight.of(RepeatedRows(frozen[name], len(frozen[name])))
        self._contexts[device].hold(frozen, frozen.items())
        return [blob._replace(sections=list(map(bytearray, blob.sections))) for blob in self.states.blobs(order)]

    def _placement(self, client, place, balanced, gains):
        dataset, count = self.datasets[client], len(self.layers)
        share = {"client": client, "samples": dataset.samples, "batches": sum(many for many, _ in dataset.batches)}
        share |= {"batches": balanced[client], "update_factor": gains[client]} if balanced else {}
        if place is None:
            return m.Placement((count, count), "", **share)
        helper, cuts = place
        codec = CodecChoice(tuple(self._chance.choices(["none", "packed"], k=4)))
        last, before = self.outline.layers[cuts[0] - 1], self.placements.get(client)
        if not last.repeats:
            micro_batches = self._chance.choice([1, 2, 3]) if self.job.plan.pipeline else 1
            return m.Placement(cuts, helper, codec, micro_batches, **share)
        goes_on = before and before.keeping and (before.helper, before.cuts[0]) == (helper, cuts[0])
        room_bytes = self._chance.choice([8_000, 10**7])
        keeping = before.keeping if goes_on else CacheOrder(len(self._rounds) + 1, room_bytes, last.sample_axes)
        return m.Placement(cuts, helper, codec, keeping=keeping, **share)

    def _context(self, name):
        skeleton, objective = self._device(name)
        install_kernels(skeleton.module, defer=self.job.plan.pipeline)
        optimizers = PartOptimizers(objective.optimizers, self._code, parameter_names(skeleton.slots))
        recorder = Recorder(name, CPU, Clock(), monotonic_ms)
        codec = load_own_codec(self.job.wire, self._code)
        return TrainingContext(skeleton, objective, optimizers, codec, CPU, recorder, pipeline=self.job.plan.pipeline)
