"""The version of splitrt: a number, and a digest of the package's own files.

So any two releases differ without anyone having to raise the number, and one release has the same version as a
checkout, a source archive and a wheel. The build runs this file too, so it imports nothing of ours.
"""

import hashlib
from pathlib import Path

_NUMBER = "0.2.0"
#: Editors and Python leave other files among these.
_SOURCES = (".py", ".js", ".css", ".html", ".toml", ".service", ".sbatch")


def _source_files(folder: Path) -> list[Path]:
    files = []
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if path.name.endswith(_SOURCES) and not path.name.startswith("."):
            files.append(path)
        elif path.name.isidentifier() and path.name != "__pycache__" and path.is_dir():
            files += _source_files(path)
    return files


def version_of(package: Path) -> str:
    digest = hashlib.sha256()
    for file in _source_files(package):
        digest.update(
            file.name.encode() + b"\0" + file.read_bytes().replace(b"\r\n", b"\n")
        )  # As git may check it out.
    return f"{_NUMBER}+h{digest.hexdigest()[:8]}"  # Without the letter, pip would drop a number's leading zeros.


__version__ = version_of(Path(__file__).parent)
