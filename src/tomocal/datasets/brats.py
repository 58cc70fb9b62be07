"""The file layouts of the Brain Tumor Segmentation challenges."""

import re
from collections.abc import Sequence
from pathlib import Path

from tomocal.datasets.folders import split_by_patient, visible_files
from tomocal.datasets.stacks import NiftiStack, Stack
from tomocal.errors import InputError

# In the order of the Decathlon's channels, each with its name since 2023.
MODALITIES = {"flair": "t2f", "t1": "t1n", "t1ce": "t1c", "t2": "t2w"}
_DECATHLON = re.compile(r"(BRATS_\d+)\.nii(\.gz)?")


def brats_stacks(root: Path, split: str, modalities: Sequence[str]) -> list[Stack]:
    """The volumes of `split`'s patients, at any depth under `root`. Masks are passed over."""
    if not modalities or not set(modalities) <= set(MODALITIES):
        raise InputError(
            f"data.modalities must list some of {', '.join(MODALITIES)}, not {list(modalities)}."
        )
    stacks: dict[str, Stack] = {}
    for path in visible_files(root):
        for modality in modalities:
            if stack := _as_stack(path, modality):
                stacks.setdefault(stack.name, stack)  # A case may be there zipped and unzipped.
    if not stacks:
        raise InputError(
            f"{root} holds no BraTS volumes, such as CASE_flair.nii.gz, CASE-t2f.nii.gz or "
            "imagesTr/BRATS_001.nii.gz. Check data.root, or use data=images for other volumes."
        )
    return split_by_patient([stacks[name] for name in sorted(stacks)], split, root)


def _as_stack(path: Path, modality: str) -> Stack | None:
    named = rf"(.+)(_{modality}|-{MODALITIES[modality]})\.nii(\.gz)?"
    if match := re.fullmatch(named, path.name, re.IGNORECASE):
        # Since 2023 a patient's visits are numbered: BraTS-GLI-00002-000, BraTS-GLI-00002-001.
        patient = re.sub(r"(-\d{5})-\d{3}$", r"\1", match[1])
        return NiftiStack(path, f"{match[1]}_{modality}", patient)
    if (match := _DECATHLON.fullmatch(path.name)) and not path.parent.name.startswith("labels"):
        channel = list(MODALITIES).index(modality)
        return NiftiStack(path, f"{match[1]}_{modality}", match[1], channel)
    return None
