"""Pairing the originals in one folder with their decoded copies in another."""

from collections import defaultdict
from pathlib import Path

from ratelab.disk.files import find_images
from ratelab.disk.outputs import inputs, output_stems


def partners(originals: Path, decoded: Path) -> dict[Path, list[Path]]:
    """Each original's partner, in a list. It may have none, or several that cannot be told apart.

    A partner has the same path below its folder, or that path with another suffix. But `encode` and `decode`
    leave out the folders that all their inputs share, so their names count instead if they fit more files.
    """
    sources = inputs([originals], decoded, find_images)
    files = {path: path.relative_to(decoded) for path in inputs([decoded], originals, find_images)}
    names = [path.relative_to(originals) for path in sources]
    stems = [name.with_suffix("") for name in names]
    layouts = (
        _matched(files, [(names, True), (names, False), (stems, False)]),  # a.png, then a.png.jpg, then a.jpg
        _matched(files, [(list(map(Path, output_stems(sources))), False)]),
    )
    return dict(zip(sources, max(layouts, key=lambda found: sum(map(bool, found))), strict=True))


def _matched(files: dict[Path, Path], rounds: list[tuple[list[Path], bool]]) -> list[list[Path]]:
    """In each round, the originals that are still alone look for one name, with or without the file's suffix.

    A file that two originals have an equal claim to is the partner of neither.
    """
    free, found = dict(files), [list[Path]() for _ in rounds[0][0]]
    for wanted, with_suffix in rounds:
        offers, claims = defaultdict(list), defaultdict(list)
        for path, name in free.items():
            offers[name if with_suffix else name.with_suffix("")].append(path)
        for index, name in enumerate(wanted):
            if not found[index]:
                claims[name].append(index)
        for name, (index, *rivals) in claims.items():
            if not rivals:
                found[index] = offers[name]
                for path in offers[name]:
                    del free[path]
    return found
