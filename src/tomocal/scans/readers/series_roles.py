"""Which files of a folder are views, flats and darks, by their names."""

import re
from collections import defaultdict
from pathlib import Path

from tomocal.errors import InputError
from tomocal.scans.angles.names import NUMBER, plain_stems
from tomocal.scans.readers.images import check_channel

# Short words count only on their own. A `field` is a flat or a dark; its brightness tells which.
_ROLE = re.compile(
    r"(?P<flat>flat|white|bright|open ?beam|empty"
    r"|\b(?:obs?|ffs?|bf|wf|io|air|gain|refs?|reference)\b)"
    r"|(?P<dark>dark|black|\b(?:dcs?|dfs?|di|dk|offset|bias)\b)"
    r"|(?P<field>background|blank|\b(?:bg|bkg|bak)\b)"
)
_FILLER = re.compile(
    r"fields?|current|beam|images?|img|frames?|before|after|pre|post|start|begin|end|initial|final"
    r"|mean|median|average|avg|hst|\b[a-z]\b|\s"
)
_CHANNEL = re.compile(r"(?<![a-z])(?:c|ch|channel)[_-]?(\d+)", re.I)
_LEAST_SERIES = 3


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def split_roles(location: Path, paths: list[Path]) -> dict[str, list[Path]]:
    """The files by role: view, flat, dark, field or other.

    Only words that the views' names lack count, since a sample may be called white or dark.
    """
    kinds = {
        path: (_words(stem), is_tiff(path))
        for path, stem in zip(paths, plain_stems(paths), strict=True)
    }
    families: dict[tuple[str, bool], list[Path]] = defaultdict(list)
    for path, kind in kinds.items():
        families[kind].append(path)
    main = _main_family(families)
    roles = dict.fromkeys(families, "view")
    for kind, members in families.items():
        own = _without(kind[0], main[0].split()) or kind[0]
        # As many files under a name of their own are more likely a second sample.
        is_rival = not _only_names_a_field(own) and len(members) >= max(len(families[main]), 20)
        is_preview = main[1] and not kind[1] and not _only_names_a_field(own)
        if kind[0] != main[0] and (role := _role(own)) and not (is_rival or is_preview):
            roles[kind] = role
        elif kind[1] != main[1]:
            roles[kind] = "other"
    split: dict[str, list[Path]] = defaultdict(list)
    for path, kind in kinds.items():
        split[roles[kind]].append(path)
    patterns = {NUMBER.sub("*", stem).casefold() for stem in plain_stems(split["view"])}
    no_views = _only_names_a_field(main[0]) and _role(main[0]) not in split
    if location.is_dir() and (len(patterns) > 1 or (no_views and len(families) > 1)):
        listed = sorted({NUMBER.sub("*", p.name) for p in (paths if no_views else split["view"])})
        raise InputError(
            f"{location} holds several series of files: {', '.join(listed)[:200]}. Name the "
            "views with a pattern, such as FOLDER/proj_*.tif, and the fields with flat and dark."
        )
    return dict(split)


def split_channels(
    location: Path, paths: list[Path], channel: int | None
) -> tuple[list[Path], int]:
    """The files of one channel, where names such as `z007_c1` hold several, and how many."""
    groups: dict[int, list[Path]] = defaultdict(list)
    for path in paths:
        label = _CHANNEL.search(path.stem)
        groups[int(label[1]) if label else -1].append(path)
    if len(groups) == 1 or min(map(len, groups.values())) < 2:
        return paths, 1
    if channel is None:
        raise InputError(
            f"The file names in {location} show {len(groups)} channels, but a scan is one stack. "
            f"Pick one with channel=N, from 0 to {len(groups) - 1}."
        )
    check_channel(location, channel, len(groups))
    return groups[sorted(groups)[channel]], len(groups)


def _main_family(families: dict[tuple[str, bool], list[Path]]) -> tuple[str, bool]:
    shared = list(set.intersection(*(set(words.split()) for words, _ in families)))
    # A sample's name may run into the next word, as in `oakflat` beside `oak`.
    shortest = min((words for words, _ in families), key=len)
    if not shared and all(words.startswith(shortest) for words, _ in families):
        shared = shortest.split()

    def rank(kind: tuple[str, bool]) -> tuple[int, ...]:
        own, count = _without(kind[0], shared), len(families[kind])
        is_series = count >= _LEAST_SERIES
        could_be_views = not _only_names_a_field(own)
        is_plain = _role(own) is None
        return (
            could_be_views,
            is_series and is_plain,
            is_series and kind[1],
            count,
            is_plain,
            kind[1],
        )

    return max(families, key=rank)


def _words(stem: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem).casefold()
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<![^\W_])i0(?!\d)", "io", spaced)))


def _without(words: str, others: list[str]) -> str:
    for other in others:
        words, found = re.subn(rf"\b{other}\b", "", words, count=1)
        if not found and len(other) > 3:
            words = words.replace(other, " ", 1)
    return " ".join(words.split())


def _role(words: str) -> str | None:
    """The last such word wins: the sample's name comes first."""
    matches = list(_ROLE.finditer(words))
    return matches[-1].lastgroup if matches else None


def _only_names_a_field(words: str) -> bool:
    return _role(words) is not None and not _FILLER.sub("", _ROLE.sub(" ", words))
