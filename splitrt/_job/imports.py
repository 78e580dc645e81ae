"""Which of the user's files some code may import, found without running it."""

import ast
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from splitrt._job.modules import INSTALLED, is_users, loaded_files

_IMPORT_FUNCTIONS = ("import_module", "__import__")
_CHANGES_PATH = re.compile(r"sys\.path\b|addsitedir|from sys import .*\bpath\b")


def reached_files(sources: Collection[str], folder: Path, admits: Callable[[Path], bool]) -> set[Path]:
    """The files and modules in `sources`, and all that they import, as far as `admits` lets a path in."""
    named = [folder / source for source in sources if source.endswith(".py")]
    folders = {folder, *(file.parent for file in named if admits(file))}
    folders |= {path for entry in sys.path if is_users(path := Path(entry).resolve(), folder)}
    modules = [source for source in sources if not source.endswith(".py")]
    waiting = [*named, *(file for module in modules for file in _module_files(module, folders))]
    trees: dict[Path, ast.Module] = {}
    while waiting:
        file = Path(os.path.normpath(waiting.pop()))
        if file in trees or not (os.path.isfile(file) and admits(file)):  # noqa: PTH113, as it must not raise.
            continue
        trees[file] = _parsed(file)
        added = set(filter(admits, _added_to_path(file, trees[file], folder))) - folders
        folders |= added
        # A folder on sys.path serves every file's imports, whichever file put it there.
        for each in trees if added else [file]:
            waiting += _imported_files(each, trees[each], folders)
    return set(trees)


def _parsed(file: Path) -> ast.Module:
    try:
        return ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ast.parse("")


def _added_to_path(file: Path, tree: ast.Module, folder: Path) -> set[Path]:
    """If it changes sys.path: the folders that its strings lead to, from its own, those it climbs to, or the job's."""
    uses = " ".join(ast.unparse(node) for node in ast.walk(tree) if _may_name_path(node))
    if not _CHANGES_PATH.search(uses):
        return set()
    source = ast.unparse(tree)
    climbs = [
        len(re.findall(r"dirname|\.parent\b", source)),
        *(int(n) + 1 for n in re.findall(r"parents\[(\d)", source)),
    ]
    found = {folder, file.parent, *file.parents[: max(climbs)]}
    constants = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str))
    for node in sorted(constants, key=lambda node: (node.lineno, node.col_offset)):
        text = str(node.value)
        joined = (os.path.normpath(start / part) for start in found for part in (text, text.lstrip("/")))
        found |= {Path(path) for path in joined if os.path.isdir(path)}  # noqa: PTH112, as any text may come.
    library = Path(os.__file__).parent
    return {path for path in found if INSTALLED.isdisjoint(path.parts) and not path.is_relative_to(library)}


def _may_name_path(node: ast.AST) -> bool:
    return isinstance(node, ast.ImportFrom) or (isinstance(node, ast.Attribute) and node.attr in ("path", "addsitedir"))


def _imported_files(file: Path, tree: ast.Module, folders: Collection[Path]) -> Iterator[Path]:
    """The files that the imports anywhere in this one may mean."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _module_files(alias.name, folders)
        elif isinstance(node, ast.ImportFrom):
            roots = file.parents[node.level - 1 : node.level] if node.level else folders
            package, names = node.module.split(".") if node.module else [], [alias.name for alias in node.names]
            if names == ["*"]:
                names += [name for root in roots for name in _exported(root.joinpath(*package))]
            for name in names:
                yield from _module_files(".".join([*package, name]), roots)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _IMPORT_FUNCTIONS:
            first = node.args[0] if node.args else None
            if isinstance(first, ast.Constant) and isinstance(first.value, str) and not first.value.startswith("."):
                yield from _module_files(first.value, folders)
            else:
                yield from loaded_files(folders)


def _exported(package: Path) -> list[str]:
    """What `import *` imports of a package: the names in its `__all__`, which may be any if that is computed."""
    tree = _parsed(package / "__init__.py")
    match [each for each in tree.body if "__all__" in ast.unparse(each)]:
        case []:
            return []
        case [ast.Assign(value=ast.List(elts=items) | ast.Tuple(elts=items))]:
            if len(names := [str(item.value) for item in items if isinstance(item, ast.Constant)]) == len(items):
                return names
    return [entry.stem for entry in package.iterdir()]


def _module_files(name: str, folders: Collection[Path]) -> Iterator[Path]:
    """Where a module and the packages above it would be."""
    parts = name.split(".")
    for folder in folders:
        for depth in range(1, len(parts) + 1):
            if not parts[depth - 1].isidentifier():
                break
            path = folder.joinpath(*parts[:depth])
            yield from (path / "__init__.py", path.with_suffix(".py"))
