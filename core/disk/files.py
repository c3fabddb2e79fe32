"""Reading, finding and atomically writing files, with one-line errors."""

import codecs
import os
import re
import secrets
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ratelab.disk.image_files import READABLE, kind_of_file
from ratelab.errors import RatelabError, first_line, warn

PathLike = str | os.PathLike[str]

# The files that mark the folder of a report or of a training run, and the names of the figures in it.
_OUR_FIGURES = {
    ("report.html", "table.md"): r"rd(-.*)?\.(png|svg)",
    ("settings.toml", "log.jsonl"): r"(validation|samples)\.png",
    ("settings.toml", "checkpoint.safetensors"): r"(validation|samples)\.png",
}


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise RatelabError(f"cannot read {path}: {first_line(error)}") from None


def read_text(path: PathLike) -> str:
    """UTF-8 or UTF-16 text, with or without a byte-order mark, its line ends made Unix ones."""
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError:
        raise RatelabError(f"cannot read {path}: it is not UTF-8 or UTF-16 text") from None


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write through a temporary file, so that `path` is always either the old file or the whole new one."""
    target = Path(os.path.realpath(path))  # a link stays a link
    temporary = target.parent / f".ratelab-{secrets.token_hex(6)}.tmp"
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe must not be replaced
            Path(path).write_bytes(data)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise RatelabError(f"cannot write {path}: {first_line(error)}") from None


def check_distinct(source: PathLike, destination: PathLike) -> None:
    if os.path.exists(source) and os.path.exists(destination) and os.path.samefile(source, destination):
        raise RatelabError(f"{destination} is the input file; name another output")


def find_images(paths: Iterable[PathLike], ignored: Iterable[PathLike] = ()) -> list[Path]:
    """The named files, and the images anywhere below the named folders: each once, in a stable order.

    `ignored` are a command's own outputs, which may lie in those folders. Images that cannot be read, such as
    camera raw files, are passed over and counted in one `RatelabWarning`. The figures of an earlier report
    or training run are not images.
    """
    found: dict[str, Path] = {}
    passed_over: dict[str, str] = {}
    outputs = set(map(os.path.realpath, ignored))
    for path in map(Path, paths):
        if not path.exists():
            raise RatelabError(f"cannot read {path}: no such file or folder")
        images, others = [] if path.is_dir() else [path], {}
        for file in files_below(path):
            if (kind := kind_of_file(str(file))) and (real := os.path.realpath(file)) not in outputs:
                if kind == READABLE:
                    images.append(file)
                else:
                    others[real] = kind
        if not images:
            raise RatelabError(f"no images in {path}" + (f"; {_note(others.values())}" if others else ""))
        passed_over |= others
        for image in images:
            found.setdefault(os.path.realpath(image), image)
    if kinds := [kind for real, kind in passed_over.items() if real not in found]:
        warn(_note(kinds))
    return list(found.values())


def _note(kinds: Iterable[str]) -> str:
    counts = Counter(kinds)
    listed = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    return f"passed over {counts.total()} image{'s' * (counts.total() > 1)} that cannot be read: {listed}"


def files_below(folder: Path) -> Iterator[Path]:
    """The files in a stable order, through links too. Hidden ones, backups and our figures are left out."""
    visited = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(root))
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and os.path.realpath(os.path.join(root, name)) not in visited
        )
        ours = [figures for marks, figures in _OUR_FIGURES.items() if set(marks) <= set(names)]
        passed_over = re.compile("|".join([r"\..*", r".*\.~\d+~", *ours]), re.DOTALL)  # hidden, or a backup
        yield from (Path(root, name) for name in sorted(names) if not passed_over.fullmatch(name))
