"""What in a LightningModule only a Trainer could run, told from its code.

A hook is read and not tried, because it may act only in some later epoch. One that only logs, or keeps figures that
training never reads, may stay unrun.
"""

import ast
import dis
import inspect
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from torch import nn

from splitrt._errors import InputError
from splitrt._words import some

_OWN_STEP = "train.step to the body of your loop, and then no hook is looked at"
#: Methods that take the place of a part of the loop, and the settings that do the same.
_OVERRIDES = {
    "backward": "train.gradient_rule",
    "configure_gradient_clipping": "train.clip_grad_norm or train.clip_grad_value",
    "optimizer_step": "train.schedule",
    "optimizer_zero_grad": "train.accumulate",
}
_HOOKS = (
    *("setup", "configure_model", "on_fit_start", "on_fit_end", "on_train_start", "on_train_end"),
    *("on_train_epoch_start", "on_train_epoch_end", "on_train_batch_start", "on_train_batch_end"),
    *("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad"),
    *("on_validation_start", "on_validation_end", "on_validation_epoch_start", "on_validation_epoch_end"),
)
_STEP = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer", "training_step")
_WATCHING_CALLBACKS = ("Checkpoint", "Monitor", "ProgressBar", "ModelSummary")
_COUNTERS = {"current_epoch", "global_step", "trainer", "optimizers", "lr_schedulers"}

#: Their code is not read. What changes a model there is known by its name.
_LIBRARIES = {
    *("torch", "lightning", "pytorch_lightning", "torchmetrics", "numpy", "splitrt", *sys.stdlib_module_names),
    *("torchvision", "torchaudio", "pandas", "scipy", "sklearn", "matplotlib", "seaborn", "PIL", "imageio", "wandb"),
}
_CHANGING_CALLS = {
    *("train", "eval", "freeze", "unfreeze", "half", "double", "bfloat16", "apply", "setattr", "add_module"),
    *("step", "zero_grad", "backward", "add_param_group", "load_state_dict", "update_parameters", "update_bn"),
    *("reset_parameters", "reset_running_stats", "manual_seed", "seed_everything"),
}
_CHANGING_PREFIXES = ("register_", "prune.", "torch.nn.utils.prune.")
_COLLECTING_CALLS = {"append", "extend", "add", "update", "insert", "clear", "pop", "popleft", "remove"}
_LOGGING_CALL = re.compile(r"(self\.)?(print|log)(_\w+)?\(|(self\.(trainer\.)?loggers?|logging|logger|log|wandb)[.\[]")
#: What these return shares nothing with what they were given.
_COPYING_CALLS = {"self", "clone", "copy", "deepcopy", "tolist", "stack", "cat", "zeros_like", "empty_like", "compute"}
#: What these return may be the model's own memory, though they are a library's.
_SHARING_CALL = re.compile(r"(torch|nn|np|numpy|copy|itertools|operator)\.")


def own_method(module: nn.Module, name: str) -> Callable[..., Any] | None:
    """A LightningModule's method of that name, unless it is Lightning's own."""
    kinds = type(module).__mro__
    base = next((kind for kind in kinds if kind.__name__ == "LightningModule"), None)
    method = getattr(type(module), name, None)
    return None if base is None or method is getattr(base, name, None) else method


def refuse_hooks(module: Any) -> None:
    """Refuse a LightningModule that a Trainer would train otherwise than its `training_step` alone does."""
    if not module.automatic_optimization:
        raise InputError(f"The LightningModule steps its optimizers itself, which cannot be split. Set {_OWN_STEP}.")
    for name, setting in _OVERRIDES.items():
        if own_method(module, name):
            raise InputError(
                f"The LightningModule has its own {name}, which only a Trainer calls. Say what it does in {setting}. "
                f"Then take it out, or set {_OWN_STEP}."
            )
    for name in (*_STEP, "forward"):
        refuse_counters(module, name, "Count in a buffer of the model (register_buffer), or take it out.")
    reader = _HookReader(module)
    hooks = [name for name in _HOOKS if (hook := own_method(module, name)) and reader.changes_training(hook)]
    if own_method(module, "configure_callbacks"):
        callbacks = module.configure_callbacks() or []
        kinds = [type(each).__name__ for each in (callbacks if isinstance(callbacks, list | tuple) else [callbacks])]
        hooks += [f"callback {kind}" for kind in kinds if not kind.endswith(_WATCHING_CALLBACKS)]
    if hooks:
        raise InputError(
            f"The LightningModule's {some(hooks)} can change its training, and only a Trainer runs that. Move it into "
            f"training_step, or say it in the job, as with model.freeze or train.gradient_rule. If it only looks on, "
            f"take it out. Or set {_OWN_STEP}."
        )


def refuse_counters(module: nn.Module, method: str, fix: str) -> None:
    """Refuse a method that reads a Trainer's counters, which stay 0 here, for anything but a log."""
    own = _functions_by_name([type(module)])
    for function in _reached([own_method(module, method)], own):
        read = _COUNTERS & _attributes_read(function, directly=True) - own.keys()
        if method == "configure_optimizers":
            read -= {"trainer"}
        if read:
            raise InputError(
                f"The LightningModule's {function.__name__} reads self.{min(read)}, and splitrt has no Trainer. {fix}"
            )


class _HookReader:
    """Follows calls by their names, through the classes of all that the module holds."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        held = [value for inner in module.modules() for value in (inner, *vars(inner).values())]
        self._functions = _functions_by_name({type(value) for value in held})
        roots = [function for name in (*_STEP, "forward") for function in self._functions.get(name, ())]
        self._training = _reached(roots, self._functions)

    def changes_training(self, hook: Callable[..., Any]) -> bool:
        called = _reached([hook], self._functions, self._training)
        tree = _tree(hook)
        # With -1, Lightning ends the epoch.
        ends_epoch = hook.__name__ == "on_train_batch_start" and tree and "return -1" in ast.unparse(tree)
        return bool(ends_epoch) or any(map(self._changes, called))

    def _changes(self, function: FunctionType) -> bool:
        tree = _tree(function)
        if tree is None:
            operations = {each.opname for code in _codes(function.__code__) for each in dis.get_instructions(code)}
            return bool(operations & {"STORE_ATTR", "STORE_SUBSCR"}) or any(map(_is_changing, _names(function)))
        nodes = list(ast.walk(tree))
        calls = {ast.unparse(node.func): node.func for node in nodes if isinstance(node, ast.Call)}
        if "self.train" in calls:  # It looks at the model in evaluation mode, and leaves it as it was.
            calls = {text: called for text, called in calls.items() if text not in ("self.train", "self.eval")}
        looped = {name for node in nodes if isinstance(node, ast.For) for name in _variables(node.target)}
        changed: list[ast.expr] = [
            node for node in nodes if isinstance(node, ast.Attribute | ast.Subscript) and type(node.ctx) is not ast.Load
        ]
        made = _made_anew(nodes, function)
        changed = [node for node in changed if _root(node) not in made]
        changed += [n.target for n in nodes if isinstance(n, ast.AugAssign) and ast.unparse(n.target) in looped]
        for text, called in calls.items():
            name = text.rpartition(".")[2]
            owner = called.value if isinstance(called, ast.Attribute) else called
            if _root(owner) in made and name not in ("step", "backward"):  # Those reach back to the parameters.
                continue
            if _is_changing(name) or text.startswith(_CHANGING_PREFIXES) or self._fills_collection(name, owner):
                changed.append(owner)
        containers = {
            name
            for node in nodes
            if isinstance(node, ast.Assign) and isinstance(node.value, ast.Dict | ast.List | ast.DictComp)
            for target in node.targets
            for name in _variables(target)
        }
        return not all(self._is_only_for_logs(node, containers) for node in changed)

    def _fills_collection(self, method: str, owner: ast.expr) -> bool:
        held = getattr(self._module, _own_attribute(owner) or "", None) if method in _COLLECTING_CALLS else None
        return isinstance(held, list | dict | set | nn.ModuleList | nn.Sequential | nn.ParameterList)

    def _is_only_for_logs(self, node: ast.expr, containers: set[str]) -> bool:
        while isinstance(node, ast.Subscript):
            node = node.value
        if isinstance(node, ast.Name):
            return node.id in containers
        name = _own_attribute(node)
        if name is None or name in self._module._parameters or name in self._module._modules:
            return False
        return not any(name in _attributes_read(each) for each in self._training if name in _names(each))


def _made_anew(nodes: list[ast.AST], function: FunctionType) -> set[str]:
    """The variables that hold only what the function made itself, such as a table or a picture."""
    values = {
        id(name): node.value
        for node in nodes
        if isinstance(node, ast.Assign)
        for target in node.targets
        for name in ast.walk(target)
    }
    stores = [node for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    made = {node.id for node in stores} - {node.arg for node in nodes if isinstance(node, ast.arg)}
    imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    imported |= {name for name, value in function.__globals__.items() if inspect.ismodule(value) and _is_library(value)}

    def is_new(value: ast.AST | None) -> bool:
        if isinstance(value, ast.Call):
            called = ast.unparse(value.func)
            if called.rpartition(".")[2] in _COPYING_CALLS and called != "copy.copy":
                return "state_dict" not in called
            if _root(value) in imported:
                given = [*value.args, *(each.value for each in value.keywords)]
                return not _SHARING_CALL.match(called) or all(map(is_new, given))
            return is_new(value.func) and all(map(is_new, value.args))
        if isinstance(value, ast.Attribute | ast.Subscript):
            return is_new(value.value)
        if isinstance(value, ast.Tuple | ast.List):
            return all(map(is_new, value.elts))
        return value.id in made if isinstance(value, ast.Name) else isinstance(value, ast.Constant | ast.BinOp)

    while shared := {node.id for node in stores if node.id in made and not is_new(values.get(id(node)))}:
        made -= shared
    return made


def _is_library(value: Any) -> bool:
    home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    return str(home).partition(".")[0] in _LIBRARIES


def _root(node: ast.AST) -> str | None:
    """The `a` of `a.b[0].c()`."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else None


def _is_changing(call: str) -> bool:
    in_place = call.endswith("_") and not call.endswith("__")
    return in_place or call in _CHANGING_CALLS or call.startswith(_CHANGING_PREFIXES)


def _own_attribute(node: ast.AST) -> str | None:
    """The `name` of `self.name`."""
    return node.attr if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self" else None


def _variables(target: ast.expr) -> Iterator[str]:
    return (node.id for node in ast.walk(target) if isinstance(node, ast.Name) and node.id != "self")


def _attributes_read(function: FunctionType, *, directly: bool = False) -> set[str]:
    """The attributes that it reads other than to log or append. `directly` leaves out the `b` of `self.a.b`."""
    tree = _tree(function)
    if tree is None:
        return _names(function)
    variables = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    logged: set[str] = set()
    while True:  # A variable that is only logged may be made from another.
        loads = [node for node in _outside_logs(tree, logged) if isinstance(getattr(node, "ctx", None), ast.Load)]
        unread = variables - {node.id for node in loads if isinstance(node, ast.Name)}
        if unread == logged:
            break
        logged = unread
    attributes = (node for node in loads if isinstance(node, ast.Attribute))
    return {node.attr for node in attributes if isinstance(node.value, ast.Name) or not directly}


def _outside_logs(node: ast.AST, logged: set[str]) -> Iterator[ast.AST]:
    if _only_logs(node, logged):
        return
    yield node
    collects = isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("append", "extend")
    for child in ast.iter_child_nodes(node):
        if not (collects and child is node.func):  # type: ignore[attr-defined]
            yield from _outside_logs(child, logged)


def _only_logs(node: ast.AST, logged: set[str]) -> bool:
    """`logged` are variables that nothing but a log reads."""
    if isinstance(node, ast.If):
        return all(_only_logs(each, logged) for each in node.body + node.orelse)
    if isinstance(node, ast.Assign):
        return all(isinstance(target, ast.Name) and target.id in logged for target in node.targets)
    is_call = isinstance(node, ast.Expr) and isinstance(node.value, ast.Call)
    return is_call and bool(_LOGGING_CALL.match(ast.unparse(node)))


def _functions_by_name(kinds: Iterable[type]) -> dict[str, list[FunctionType]]:
    found: dict[str, list[FunctionType]] = {}
    for kind in {base for each in kinds for base in each.__mro__}:
        for name, member in vars(kind).items():
            if function := _readable(getattr(member, "fget", None) or getattr(member, "__func__", member)):
                found.setdefault(name, []).append(function)
    return found


def _readable(value: Any) -> FunctionType | None:
    if not isinstance(value, FunctionType):
        return None
    value = inspect.unwrap(value)
    return value if isinstance(value, FunctionType) and not _is_library(value) else None


def _reached(
    roots: Iterable[Any], methods: dict[str, list[FunctionType]], ends: Iterable[FunctionType] = ()
) -> list[FunctionType]:
    """The roots, and all that they may call other than by way of `ends`."""
    reached, waiting = dict.fromkeys(ends, False), list(filter(None, map(_readable, roots)))
    while waiting:
        function = waiting.pop()
        if function in reached:
            continue
        reached[function] = True
        names = sorted(_names(function))
        variables = [function.__globals__.get(name) for name in names]
        # As in `utils.update_teacher(self)`.
        variables += [vars(each).get(name) for each in variables if inspect.ismodule(each) for name in names]
        waiting += [*filter(None, map(_readable, variables)), *(f for name in names for f in methods.get(name, ()))]
    return [function for function, is_new in reached.items() if is_new]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _names(function: FunctionType) -> set[str]:
    return {name for code in _codes(function.__code__) for name in code.co_names}


def _tree(function: Callable[..., Any]) -> ast.AST | None:
    """None for a function whose source is not at hand, as from a notebook."""
    try:
        return ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError):
        return None
