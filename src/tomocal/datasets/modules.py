"""Lightning DataModules. A batch is a tensor of ground-truth images or volumes."""

from pathlib import Path
from typing import Any

from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from tomocal.datasets.images import SPLITS, ImageSource, ResizedImages
from tomocal.datasets.lodopab import LodopabImages
from tomocal.errors import InputError
from tomocal.geometry import checks


class ImageDataModule(LightningDataModule):
    """Images under `root`, resized to `size`; `limit` keeps the first few of each split."""

    dimensions = 2

    def __init__(
        self,
        root: str | Path,
        size: int = 128,
        limit: int | None = None,
        batch_size: int = 4,
        workers: int = 0,
    ) -> None:
        super().__init__()
        self.root = Path(str(root)).expanduser()
        if not self.root.is_dir():
            raise InputError(f"There is no folder {self.root}. Name the data with data.root=DIR.")
        self.size = checks.count("data.size", size)
        self.limit = None if limit is None else checks.count("data.limit", limit)
        self.batch_size = checks.count("The batch size", batch_size)
        self.workers = workers and checks.count("data.workers", workers)
        self._datasets: dict[str, ResizedImages] = {}

    def source(self, split: str) -> ImageSource:
        raise NotImplementedError

    def dataset(self, split: str) -> ResizedImages:
        if split not in SPLITS:
            raise InputError(f"There is no split {split!r}. Choose from: {', '.join(SPLITS)}.")
        if split not in self._datasets:
            self._datasets[split] = ResizedImages(self.source(split), self.size, self.limit)
        return self._datasets[split]

    def train_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader[Tensor]:
        return self._loader("test")

    def _loader(self, split: str) -> DataLoader[Tensor]:
        # Forking a process that has run the OpenMP projector can hang.
        spawned: dict[str, Any] = {"multiprocessing_context": "spawn", "persistent_workers": True}
        return DataLoader(
            self.dataset(split),
            self.batch_size,
            shuffle=split == "train",
            num_workers=self.workers,
            **(spawned if self.workers else {}),
        )


class LodopabDataModule(ImageDataModule):
    """LoDoPaB-CT's `ground_truth_{train,validation,test}_NNN.hdf5`."""

    def source(self, split: str) -> ImageSource:
        return LodopabImages(self.root, split)
