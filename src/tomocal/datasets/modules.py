"""Lightning DataModules. A batch is a tensor of ground-truth images or volumes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, RandomSampler, Sampler

from tomocal.datasets.brats import brats_stacks
from tomocal.datasets.folders import StackImages, folder_stacks
from tomocal.datasets.images import SPLITS, ImageSource, ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.datasets.order import ResumableOrder, SeededImages, Start
from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.termination import HoldingSigterm, outlast_sigterm

__all__ = ["BratsDataModule", "FolderDataModule", "ImageDataModule", "LodopabDataModule"]


class ImageDataModule(LightningDataModule):
    """Images (2 `dimensions`) or volumes (3) under `root`, read lazily and resized to `size`.

    `limit` keeps the first few of each split, and `augment` flips and turns the training split.
    A new layout needs only `source`. Once `start` is set, it alone decides the order and the flips.
    """

    def __init__(
        self,
        root: str | Path,
        size: int = 128,
        *,
        dimensions: int = 2,
        limit: int | None = None,
        batch_size: int = 2,
        augment: bool = False,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.root = Path(str(root)).expanduser()
        if not self.root.is_dir():
            raise InputError(f"There is no folder {self.root}. Name the data with data.root=DIR.")
        self.size = checks.count("data.size", size)
        self.dimensions = dimensions
        self.limit = None if limit is None else checks.count("data.limit", limit)
        self.batch_size = checks.count("The batch size", batch_size)
        self.augment = augment
        self.workers = workers and checks.count("data.workers", workers)
        self.start: Start | None = None
        self._datasets: dict[str, ResizedImages] = {}

    def source(self, split: str) -> ImageSource:
        raise NotImplementedError

    def dataset(self, split: str) -> ResizedImages:
        if split not in SPLITS:
            raise InputError(f"There is no split {split!r}. Choose from: {', '.join(SPLITS)}.")
        if split not in self._datasets:
            source = self.source(split)
            if len(source) == 0:
                raise InputError(f"The {split} split of {self.root} is empty. Check data.root.")
            augment = self.augment and split == "train"
            self._datasets[split] = ResizedImages(source, self.size, self.limit, augment)
        return self._datasets[split]

    def train_dataloader(self) -> DataLoader[Tensor]:
        images = self.dataset("train")
        if self.start is None or self.trainer is None:
            return self._loader(images, RandomSampler(images))
        seeded, processes = (
            SeededImages(images),
            (self.trainer.world_size, self.trainer.global_rank),
        )
        return self._loader(seeded, ResumableOrder(seeded, self.start, self.batch_size, *processes))

    def val_dataloader(self) -> DataLoader[Tensor]:
        return self._loader(self.dataset("validation"))

    def test_dataloader(self) -> DataLoader[Tensor]:
        return self._loader(self.dataset("test"))

    def _loader(
        self, dataset: Dataset[Tensor], sampler: Sampler[Any] | None = None
    ) -> DataLoader[Tensor]:
        # Forking a process that has run the threaded projector can hang.
        context = HoldingSigterm() if self.start else "spawn"
        spawned: dict[str, Any] = {"multiprocessing_context": context, "persistent_workers": True}
        return DataLoader(
            dataset,
            self.batch_size,
            sampler=sampler,
            num_workers=self.workers,
            worker_init_fn=outlast_sigterm if self.start else None,
            # Seeds the workers without drawing from the global stream, which orders the images.
            generator=torch.Generator().manual_seed(torch.initial_seed()),
            **(spawned if self.workers else {}),
        )


class LodopabDataModule(ImageDataModule):
    """LoDoPaB-CT's `ground_truth_{train,validation,test}_NNN.hdf5`."""

    def source(self, split: str) -> ImageSource:
        if self.dimensions != 2:
            raise InputError(
                "LoDoPaB-CT holds slices, and a tilt series needs volumes. "
                "Use data=brats or data=images."
            )
        return LodopabImages(self.root, split)


class FolderDataModule(ImageDataModule):
    """DICOM or NIfTI files, split by `train`, `validation` and `test` folders or by patient."""

    def source(self, split: str) -> ImageSource:
        return StackImages(folder_stacks(self.root, split), self.dimensions)


class BratsDataModule(ImageDataModule):
    """BraTS 2019 to 2023 or the Decathlon's brain task, split by patient."""

    def __init__(
        self,
        root: str | Path,
        size: int = 64,
        *,
        modalities: Sequence[str] = ("flair",),
        dimensions: int = 3,
        augment: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(root, size, dimensions=dimensions, augment=augment, **options)
        self.modalities = [modalities] if isinstance(modalities, str) else list(modalities)

    def source(self, split: str) -> ImageSource:
        return StackImages(brats_stacks(self.root, split, self.modalities), self.dimensions)
