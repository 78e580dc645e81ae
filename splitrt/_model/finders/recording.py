"""Watches a step run, and lists the submodules that it calls and what it does with their results."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._model.batch.describe import dtype_name
from splitrt._model.cuts.private_tensors import Provenance
from splitrt._model.helper_operations import (
    DEVICE_QUERIES,
    LAYOUT_QUERIES,
    SHAPE_QUERIES,
    WEIGHT_QUERIES,
    function_name,
    is_usual,
    keeps_storage,
    operation_name,
    overwrites,
)
from splitrt._model.layer import Step
from splitrt._model.parts.packing import is_packable, pack
from splitrt._model.parts.random_draws import generator_states
from splitrt._patches.interception import CheckpointPatch, FunctionPatch, intercepting_calls
from splitrt._patches.replacing import Namespace
from splitrt._tree import tensors
from splitrt._types.outline import Returns

#: The step calls a candidate, does what a helper could do too, reads a candidate's own tensor, or needs a real value.
#: Any other kind of event is the name of a query, such as "shape".
MODULE, OPERATION, WEIGHT, USE = "module", "operation", "weight", "use"


@dataclass
class Event:
    """Something that the step's own code did. Tensors are known by number."""

    kind: str
    operands: list[int | None]
    results: list[int] = field(default_factory=list)
    #: The module that is called, or whose tensor is read.
    path: str = ""
    #: That tensor's name, or the operation's.
    name: str = ""
    checkpointed: bool = False
    #: It has a private operand, so only the client may do it.
    is_private: bool = False
    #: The module whose tensor an operation changes.
    writes: str = ""

    @property
    def needs_patience(self) -> bool:
        return self.kind == OPERATION and not self.path and not is_usual(self.name)


class Recording(TorchFunctionMode):
    """One run of a step, as the calls of some candidate modules and whatever is done with their results."""

    def __init__(self, model: nn.Module, candidates: Collection[str], provenance: Provenance) -> None:
        super().__init__()
        self._model, self._provenance = model, provenance
        self._paths = {model.get_submodule(path): path for path in candidates}
        #: By id, the candidates' own tensors, with the module's path and their names.
        self._weights: dict[int, tuple[str, str, Tensor]] = {}
        for module in self._paths:
            self._note_weights(module)
        self._numbers, self._count = WeakIdKeyDictionary(), 0
        #: By number, the module whose tensor that is.
        self._aliases: dict[int | None, str] = {}
        #: The candidates that are running now, outermost first.
        self._inside: list[nn.Module] = []
        self._hidden = self._checkpointed = False
        #: For each candidate, its uses of mixing weights, as `Provenance` counts them.
        self._uses: Counter[str] = Counter()
        #: By id, whether each cache for generating text was empty at first.
        self._empty_caches: dict[int, bool] = {}
        self.events: list[Event] = []
        self.returns: dict[str, Returns] = {}
        #: The candidates that only the client can run.
        self.client_only: set[str] = set()
        #: The candidates with an argument that cannot cross a cut but holds no tensor, and that argument's class.
        self.given_objects: dict[str, str] = {}
        #: The step's own code drew random numbers, so another run may call other modules.
        self.draws = False
        #: The candidates whose calls cannot be put off, as when their results differ in kind from call to call.
        self.unsteady: set[str] = set()
        #: The candidates with the last weights before the loss.
        self.heads: set[str] = set()
        #: The fields that the loss compares their results with, as `Provenance` counts them.
        self.targets = 0

    def run(self, step: Step, batch: Any, sources: Sequence[Namespace]) -> None:
        functions = FunctionPatch([*sources, *map(vars, self._model.modules())])
        _, *others = generator_states()
        with (
            intercepting_calls(list(self._paths), self._on_call),
            functions.handled_by(self._on_apply),
            CheckpointPatch(sources).handled_by(self._on_checkpoint),
            self,
        ):
            outcome = step(self._model, batch)
        self.draws |= others != list(generator_states()[1:])
        scores = self._provenance.scores(outcome.loss)
        self.heads = {path for path, uses in self._uses.items() if uses & scores.last}
        self.targets = scores.fields
        self.client_only |= self.unsteady
        # One ReLU or Dropout often serves many layers, which it must not tie together.
        counts = Counter(event.path for event in self.events if event.kind == MODULE)
        for event in self.events:
            if (
                event.kind == MODULE
                and counts[event.path] > 1
                and not self._model.get_submodule(event.path).state_dict()
            ):
                event.kind = USE if event.path in self.unsteady | self.given_objects.keys() else OPERATION

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._hidden:
            return func(*args, **kwargs)
        name, operands = function_name(func), list(tensors([args, kwargs]))
        is_private = not self._inside and self._provenance.is_private((*args, *kwargs.values()))
        result = func(*args, **kwargs)
        results = list(tensors(result))
        self._provenance.note(func, args, operands, results)
        if self._inside:
            return result
        self.draws |= name.startswith(("rand", "bernoulli", "uniform", "multinomial"))
        numbers = [self._operand(operand, name) for operand in operands]
        if all(number is None for number in numbers):
            return result
        operation = operation_name(func, args, kwargs)
        if operation is None or (overwrites(operation) and numbers[0] is None):
            is_query = name in (*DEVICE_QUERIES, *LAYOUT_QUERIES, *SHAPE_QUERIES, "dtype", "numel")
            self.events.append(Event(name if is_query else USE, numbers))
            return result
        owner = self._aliases.get(numbers[0], "") if keeps_storage(operation) else ""
        event = Event(OPERATION, numbers, self._number(results), name=operation, is_private=is_private)
        event.writes = owner if overwrites(operation) else ""
        self._aliases.update(dict.fromkeys(event.results if owner else (), owner))
        self.events.append(event)
        return result

    def _note_weights(self, module: nn.Module) -> None:
        path = self._paths[module]
        for name, tensor in (*module.named_parameters(path), *module.named_buffers(path)):
            self._weights[id(tensor)] = path, name, tensor

    def _operand(self, tensor: Tensor, operation: str) -> int | None:
        if id(tensor) not in self._weights:
            return self._numbers.get(tensor)
        if operation in WEIGHT_QUERIES:
            return None
        (number,), (path, name, _) = self._number([tensor]), self._weights[id(tensor)]
        if path in self.returns and not isinstance(tensor, nn.Parameter):
            self.unsteady.add(path)  # The call may have changed that buffer, so it cannot be put off.
        self._aliases[number] = path
        self.events.append(Event(WEIGHT, [], [number], path, name))
        return number

    def _number(self, results: Sequence[Tensor]) -> list[int]:
        for result in results:
            self._numbers[result], self._count = self._count, self._count + 1
        return [self._numbers[result] for result in results]

    def _on_apply(self, apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not self._inside:
            self.events.append(Event(USE, [self._numbers.get(each) for each in tensors([args, kwargs])]))
        return apply(*args, **kwargs)

    def _on_checkpoint(self, region: Callable[[], Any], reentrant: bool) -> Any:
        outer, self._checkpointed = self._checkpointed, True
        try:
            return region()
        finally:
            self._checkpointed = outer

    def _on_call(self, module: nn.Module, call: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> Any:
        path = self._paths[module]
        if self._inside:
            if module is not self._inside[-1]:
                self.unsteady.add(path)  # Another candidate shares it.
            return call(*args, **kwargs)
        self._hidden = True
        arguments = tuple(each for each in (*args, *kwargs.values()) if not self._is_empty_cache(each))
        numbers = [self._numbers.get(operand) for operand in tensors(arguments)]
        is_private, uses = self._provenance.is_private(arguments), self._provenance.uses
        self._hidden = False
        self._inside.append(module)
        try:
            with self._provenance.sealed(not is_private):
                output = call(*args, **kwargs)
        finally:
            self._inside.pop()
        self._uses[path] |= (1 << self._provenance.uses) - (1 << uses)
        self._hidden = True
        try:
            results = self._number(self._examine(path, arguments, output))
            self._note_weights(module)  # It may have assigned new ones.
        finally:
            self._hidden = False
        self.client_only.update([path] if is_private else [])
        self.events.append(Event(MODULE, numbers, results, path, "", self._checkpointed, is_private))
        return output

    def _is_empty_cache(self, value: Any) -> bool:
        """An empty key-value cache is not sent to a helper, as training does without it. A filled one is needed."""
        if not type(value).__name__.endswith("Cache"):
            return False
        if id(value) not in self._empty_caches:
            self._empty_caches[id(value)] = not getattr(value, "get_seq_length", int)()
        return self._empty_caches[id(value)]

    def _examine(self, path: str, arguments: Sequence[Any], output: Any) -> list[Tensor]:
        for argument in arguments:
            if not is_packable(argument):
                if id(argument) in self._empty_caches or any(True for _ in tensors(argument)):
                    self.client_only.add(path)
                else:
                    self.given_objects[path] = type(argument).__name__
        if not is_packable(output):
            self.unsteady.add(path)
            return list(tensors(output))
        results, layout = pack([output])
        first = next(tensors(arguments), None)
        keeps_shape = [first is not None and result.shape == first.shape for result in results]
        returns = Returns(layout, [dtype_name(result.dtype) for result in results], keeps_shape)
        if both := common_returns(self.returns.get(path, returns), returns):
            self.returns[path] = both
        else:
            self.unsteady.add(path)
        return results


def common_returns(one: Returns, other: Returns) -> Returns | None:
    """What can stand in for both. None if they are of different kinds."""
    if (one.layout, one.dtypes) != (other.layout, other.dtypes):
        return None
    return Returns(one.layout, one.dtypes, list(map(min, one.keeps_shape, other.keeps_shape)))
