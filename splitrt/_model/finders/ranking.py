"""The finders of layers, the order in which they are asked, and whose layers win.

| Finder | Its layers | It also replaces layers that |
|---|---|---|
| Blocks | The user's own list in `model.blocks`. No other finder is then asked | |
| Trace | The nodes of the traced forward method | |
| Stack | The blocks of a row of like blocks | Have that whole row as one layer |
| Other traces | The same with every module opened, and then with only the outermost | |
| Calls | The submodules whose calls the step can put off | Leave a helper almost nothing |

The first layers that pass the rehearsal win, unless the last column applies. Layer numbers are in job files and stored
runs, so a change here must leave the layers of every job that works as they are.

Under `plan.offload_head` only Stack and Calls are asked, as the head's layer is a call that was put off.
"""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._model.batch.fields import MayCross
from splitrt._model.checks.plain_model import PlainModel, TrialBatch, copy_of
from splitrt._model.cuts.private_tensors import Provenance
from splitrt._model.cuts.refusals import USE_BLOCKS, Explainer, NoLayersError, unguarded
from splitrt._model.finders import discovery
from splitrt._model.finders.granularity import modules_to_open
from splitrt._model.finders.recording import Recording
from splitrt._model.finders.root import count_parameters, find_root, seed_of_other_calls
from splitrt._model.finders.sequence import is_plain_sequence
from splitrt._model.parts.random_draws import generator_states
from splitrt._patches.placement import OnDevice
from splitrt._patches.replacing import source_namespaces
from splitrt._types.outline import CallsRoute, Head, Outline, RootRoute, Route

#: Where no cut gives a helper this share of the parameters, other layers are worth looking for.
LEAST_HELPER_SHARE = 0.1
#: Layers that take more bookkeeping must give a helper more than so many times the parameters.
_LEAST_GAIN = 2
#: A module with less than this share of the parameters leaves too much outside its own layers.
_ROOT_SHARE = 0.9
#: Runs of a step that calls its modules at random.
_MOST_RECORDINGS = 32


class Finder(NamedTuple):
    """One way to find layers."""

    #: Given the best layers so far, the routes to try in turn. It raises `NoLayersError` if it has none.
    routes: Callable[[Outline | None], Sequence[Route]]
    #: Whether it may do better than these layers, although they have passed the rehearsal.
    may_replace: Callable[[Outline], bool] = lambda _: False


class Finders:
    """Those for one model's step. They watch the step run on `samples`."""

    def __init__(
        self,
        plain: PlainModel,
        samples: Sequence[TrialBatch],
        may_cross: MayCross,
        explainer: Explainer,
        offloaded: Head | None = None,
    ) -> None:
        self._offloaded = offloaded
        self._plain, self._module = plain, plain.module
        self._samples, self._may_cross, self._explainer = samples, may_cross, explainer
        self._step = plain.loop.step if plain.module.training else plain.loop.evaluate
        self._stack = discovery.find_stack(self._module)
        #: What the first pass found for `Provenance.unmasked`.
        self._unmasked = 0
        #: With this seed, the step calls the model more or less often than with the first.
        self._odd_seed: int | None = None
        #: The private fields that the loss compares with the model's output, as far as they have been seen.
        self.targets: list[str | int] = []

    def in_order(self, *, has_blocks: bool, libraries: list[str]) -> list[Finder]:
        root = self._find_root()
        if has_blocks:
            if root is None:
                raise InputError("model.blocks lists the layers of one call of the model, so the step must make one.")
            return [_only(root)]
        calls = Finder(self._call_routes, self._leaves_helper_little)
        if self._offloaded:
            return [Finder(self._stack_routes), calls] if root else [calls]
        if root is None:
            return [calls]
        inner = self._module.get_submodule(root.root)
        traced = replace(root, opened=modules_to_open(inner))
        trace, stack = _only(traced), Finder(self._stack_routes, lambda best: self._merges_stack(traced, best))
        # The code of transformers can sometimes be traced, but into layers that change from one release to the next.
        order = [stack, trace] if "transformers" in libraries else [trace, stack]
        # Finer layers help a model that has too few. Its own children, called as they are, cannot be mistraced.
        for opened in (modules_to_open(inner, finest=True), [""]):
            if opened != traced.opened:
                order.append(_only(replace(root, opened=opened)))
        is_most = count_parameters(inner) >= _ROOT_SHARE * count_parameters(self._module)
        return [*order, calls] if is_most else [calls, *order, calls]

    def outranks(self, found: Outline, best: Outline) -> bool:
        """For the layers of a finder that `may_replace` the `best` ones."""
        is_stack = isinstance(found.route, CallsRoute) and found.route.is_stack
        return is_stack or self.helper_share(found) > _LEAST_GAIN * self.helper_share(best)

    def helper_share(self, outline: Outline) -> float:
        """The most of the parameters that a helper can hold."""
        slots = self._plain.slots
        sizes = {name: slots[name].numel() for name in slots.parameters}
        # Of those with the same second cut, the one with the earliest first cut holds all that the others do.
        earliest = {b: a for a, b in reversed(outline.widest_cuts())}
        held = (sum(sizes.get(name, 0) for name in outline.names(a, b)) for b, a in earliest.items())
        return max(held, default=0) / sum(sizes.values())

    def followed(self, sample: TrialBatch) -> tuple[Any, Provenance]:
        """A copy of the batch, and what will follow its values through one pass."""
        batch = copy_of(sample.batch)
        return batch, Provenance(sample.example, batch, self._plain.slots, self._may_cross, self._unmasked)

    def _merges_stack(self, asked: RootRoute, best: Outline) -> bool:
        """Whether the trace gave up on the row of blocks, so that the whole backbone is a single layer."""
        if not isinstance(best.route, RootRoute):  # The calls were asked first.
            return False
        stack = (self._stack or "").removeprefix(f"{asked.root}.")
        was_closed = stack in asked.opened and stack not in best.route.opened
        return was_closed and not is_plain_sequence(self._module.get_submodule(asked.root))

    def _leaves_helper_little(self, best: Outline) -> bool:
        """As the trace of a siamese network does: it lists each shared layer twice, and a cut must keep both together.

        It counts only for a `train.step`, or where privacy has closed the better cuts. Other jobs keep their layers.
        """
        if isinstance(best.route, CallsRoute) or self.helper_share(best) >= LEAST_HELPER_SHARE:
            return False
        return self._plain.loop.has_own_step or self.helper_share(unguarded(best)) >= LEAST_HELPER_SHARE

    def _find_root(self) -> RootRoute | None:
        with self._explainer.explaining(), self._plain.undisturbed(), OnDevice("cpu"):
            batch, provenance = self.followed(self._samples[0])
            before = generator_states()
            root = find_root(self._module, self._step, batch, provenance)
            draws = before != generator_states()
        if provenance.unmasked != self._unmasked:
            self._unmasked = provenance.unmasked
            return self._find_root()
        if root and draws:
            with self._plain.undisturbed(), OnDevice("cpu"):
                self._odd_seed = seed_of_other_calls(self._module, self._step, self._samples[0].batch, root)
        return root if self._odd_seed is None else None

    def _stack_routes(self, best: Outline | None) -> list[Route]:
        if self._stack is not None:
            blocks = discovery.children_of(self._module, [self._stack])
            recording = self._record([*blocks, *self._after(self._stack)], self._samples[0])
            if route := discovery.stack_route(recording, self._stack, blocks):
                self._explainer.left_out = set(recording.given_objects.values())
                return [self._with_head_layer(route)]
        raise NoLayersError(f"The model has no row of like blocks. {USE_BLOCKS}")

    def _after(self, stack: str) -> list[str]:
        """The modules that the step first calls after the stack, through which a helper reaches an offloaded head."""
        if not self._offloaded:
            return []
        called = list(self._record(self._candidates([*discovery.parents_of(stack), stack]), self._samples[0]).returns)
        return list(takewhile(lambda path: not path.startswith(f"{stack}."), reversed(called)))

    def _call_routes(self, best: Outline | None) -> list[Route]:
        """Those that give a helper most come first. They have finer modules, or a patient step."""
        total = count_parameters(self._module)
        to_beat = _LEAST_GAIN * self.helper_share(best) * total if best else 0
        routes: list[Route] = []
        most = 0
        for finest in (False, True):
            recordings = self._recordings(self._candidates(modules_to_open(self._module, finest=finest)))
            for patient in (False, True):
                found = discovery.best_route(recordings, self._module, patient=patient)
                if found and found[0] > max(_LEAST_GAIN * most, to_beat):
                    most = found[0]
                    routes.insert(0, self._with_head_layer(found[1]))
                if _LEAST_GAIN * most >= total:
                    return routes
        if not routes:
            raise NoLayersError(
                "The model cannot be cut in three. A helper needs a submodule with weights that gets nothing bare of "
                "the batch, is not the last before a target, and is not called again after the step has read one of "
                f"its results, as by `if`, item() or NumPy. Give the model such submodules. Or: {USE_BLOCKS}"
            )
        return routes

    def _candidates(self, opened: list[str]) -> list[str]:
        """The modules whose calls may be put off. An offloaded head's must be made by the step's own code."""
        around = discovery.parents_of(self._offloaded.path) if self._offloaded else []
        return discovery.children_of(self._module, dict.fromkeys([*opened, *around]))

    def _with_head_layer(self, route: CallsRoute) -> CallsRoute:
        head = self._offloaded
        return replace(route, groups=[*route.groups, [head.path]], head=head) if head else route

    def _recordings(self, candidates: list[str]) -> list[Recording]:
        """A recording of each way in which the step may run: for other batches, later in training, and by chance."""
        samples = self._samples
        found = [self._record(candidates, sample, seed) for seed, sample in enumerate(samples)]
        found += [self._record(candidates, samples[0], 0, age) for age in self._plain.ages]
        found += [] if self._odd_seed is None else [self._record(candidates, samples[0], self._odd_seed)]
        weighty = {path for path in candidates if count_parameters(self._module.get_submodule(path))}
        while (
            found[0].draws
            and len(found) < _MOST_RECORDINGS
            and not any(weighty <= each.returns.keys() for each in found)
        ):
            found.append(self._record(candidates, samples[0], len(found)))
        return found

    def _record(self, candidates: list[str], sample: TrialBatch, seed: int = 0, age: int = 0) -> Recording:
        with self._explainer.explaining(), self._plain.undisturbed(seed, age), OnDevice("cpu"):
            batch, provenance = self.followed(sample)
            recording = Recording(self._module, candidates, provenance)
            recording.run(self._step, batch, source_namespaces(self._module.modules(), self._plain.loop.functions))
        self.targets += provenance.names(recording.targets)
        recording.client_only.update([self._offloaded.path] if self._offloaded else [])
        return recording


def _only(route: Route) -> Finder:
    return Finder(lambda _: [route])
