"""Telling which images a curve is for, so that curves of different images are never compared in silence."""

import hashlib
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import takewhile
from pathlib import Path

KODAK, KODAK_COUNT = "kodak", 24
OTHER = "other"
"""The data set of a curve, when it is only known that its images are not Kodak's 24."""
_PUBLIC_SETS = re.compile(r"(?<![a-z])(kodak|kodim|clic(?!k)|tecnick|div2k|urban100|cid22|jvet)")
_TRAINING = re.compile(r"\b(trained|tuned) (on|with) [^,;.)]{0,80}")
# The words that tell one part of a public set from another, by what they tell, with their spellings.
_YEARS = {spelling: str(year) for year in range(2018, 2040) for spelling in (str(year), str(year)[2:])}
_CAMERAS = {"mobile": "mobile", "m": "mobile"} | dict.fromkeys(("professional", "pro", "p"), "professional")
_SPLITS = {"train": "train", "test": "test"} | dict.fromkeys(("validation", "valid", "val"), "valid")
_PARTS = {"clic": (_YEARS, _CAMERAS, _SPLITS), "div2k": (_SPLITS,), "cid22": (_SPLITS,)}
_KODAK_PIXELS = "2be7fa2eebfda5c57eb79b521bdd1dad"
_KODAK_ANCHORS = {"b8832ba3", "25ba21fd"}  # the rates of CompressAI's BPG and VTM curves


def is_kodak(pictures: Iterable[bytes]) -> bool:
    """Whether these are Kodak's images. Each is given as its 8-bit RGB samples, row by row."""
    digests = sorted(hashlib.sha256(samples).hexdigest() for samples in pictures)
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:32] == _KODAK_PIXELS


def named_set(*texts: str) -> str:
    """The first public set that these texts name, with its year, camera and split. It is empty if none.

    >>> named_set("ELIC on CLIC", "results/clic20_pro/valid")
    'clic-2020-professional-valid'
    """
    mentions = [mention for text in texts if (mention := _mention(text))]
    if not mentions:
        return ""
    name = mentions[0][0]
    words = [word for other, beside in mentions if other == name for word in beside]
    parts = (next((part[word] for word in words if word in part), "") for part in _PARTS.get(name, ()))
    return "-".join(filter(None, [name, *parts]))


def same_set(a: str, b: str) -> bool:
    """Whether two names may mean the same images. "CLIC" may be either part of CLIC, but they differ."""
    first, second = (named_set(name).split("-") for name in (a, b))
    if not (first[0] and second[0]):
        return a.casefold() == b.casefold()
    told = [({*first} & {*part.values()}, {*second} & {*part.values()}) for part in _PARTS.get(first[0], ())]
    return first[0] == second[0] and all(x == y or not (x and y) for x, y in told)


def distinct_sets(names: Iterable[str]) -> list[str]:
    """Keep one name for each set of images, which is the most specific one."""
    listed, kept = list(dict.fromkeys(names)), list[str]()
    for name in sorted(listed, key=lambda name: -len(named_set(name))):
        if not any(same_set(name, other) for other in kept):
            kept.append(name)
    return [name for name in listed if name in kept]


def set_of_published(rates: Sequence[float], *texts: str) -> str:
    digest = hashlib.sha256(" ".join(f"{rate:.4f}" for rate in sorted(rates)).encode()).hexdigest()[:8]
    return KODAK if digest in _KODAK_ANCHORS else named_set(*texts)


def set_of_measured(name: str, paths: Sequence[Path]) -> str:
    """The public set that a name or the images' folder names, for images that are not Kodak's."""
    folders = {path.parent for path in paths}
    found = named_set(name, *map(folder_hint, folders if len(folders) == 1 else ()))
    return OTHER if found in ("", KODAK) else found


def folder_hint(folder: Path) -> str:
    """A folder's name, with the folders above it while it names only a part, as in `clic/2020/mobile`."""
    names, known = list(folder.absolute().parts[-4:]), {*_YEARS, *_CAMERAS, *_SPLITS}
    hint = names.pop()
    while names and set(_words(hint)) <= known:
        hint = f"{names.pop()}/{hint}"
    return hint


def set_of_images(names: Collection[str]) -> str:
    """`KODAK` for the names of all of Kodak's images, and `OTHER` for some. Other names tell nothing."""
    if not all(named_set(name) == KODAK for name in names):
        return ""
    return KODAK if len(names) == KODAK_COUNT else OTHER


def _mention(text: str) -> tuple[str, list[str]] | None:
    """A public set's name in a text, and the words directly beside it that tell its part."""
    text = _TRAINING.sub("", text.lower())
    if not (found := _PUBLIC_SETS.search(text)):
        return None
    parts = _PARTS.get(name := found[1].replace("kodim", KODAK), ())
    preceding, following = _words(text[: found.start()]), _words(text[found.end() :])
    # Only a camera counts before the name, where a year is more often a paper's.
    after = takewhile(lambda word: any(word in part for part in parts), following)
    before = takewhile(lambda word: word in _CAMERAS and _CAMERAS in parts, preceding[::-1])
    return name, [*after, *before]


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+|\d+", text.lower())
