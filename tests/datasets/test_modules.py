import h5py
import numpy as np
import pydicom
import pytest
import torch
from pydicom.data import get_testdata_file
from toy_data import blobs, write_brats, write_lodopab, write_nifti

from tomocal.datasets.images import SPLITS
from tomocal.datasets.modules import BratsDataModule, FolderDataModule, LodopabDataModule
from tomocal.errors import InputError

BRATS_LAYOUTS = {
    "2019": ("HGG/BraTS19_A_{0}_1/BraTS19_A_{0}_1_{1}.nii", "flair t1 t1ce t2 seg"),
    "2021": ("BraTS2021_0000{0}/BraTS2021_0000{0}_{1}.nii.gz", "flair t1 t1ce t2 seg"),
    "2023": ("a/b/BraTS-GLI-0000{0}-000-{1}.nii.gz", "t2f t1n t1c t2w seg"),
}


def names(data, split):
    dataset = data.dataset(split)
    return [dataset.name(index) for index in range(len(dataset))]


def marked(channel):
    """A volume whose brightest slice tells which modality it is."""
    volume = np.ones((6, 6, 6))
    volume[:, :, channel] = 2
    return volume


def test_lodopab_reads_across_files_and_resizes(tmp_path):
    root = write_lodopab(tmp_path)
    dataset = LodopabDataModule(root, 32).dataset("train")
    assert len(list(dataset)) == 6
    assert np.array_equal(dataset[5], blobs((32, 32), 5))
    assert dataset.name(5) == "ground_truth_train_001.hdf5:1"
    batches = list(LodopabDataModule(root, 16, limit=2, batch_size=4).test_dataloader())
    assert [batch.shape for batch in batches] == [(2, 16, 16)]


def test_lodopab_reads_an_image_only_when_asked(tmp_path):
    root = write_lodopab(tmp_path)
    dataset = LodopabDataModule(root).dataset("test")
    with h5py.File(root / "ground_truth_test_000.hdf5", "r+") as file:
        file["data"][1, 0, 0] = np.nan
    with pytest.raises(InputError, match=r"test_000.hdf5:1 holds NaN"):
        dataset[1]


def test_lodopab_names_what_is_missing_or_damaged(tmp_path):
    root = write_lodopab(tmp_path / "data")
    (root / "ground_truth_train_000.hdf5").unlink()
    (root / "ground_truth_validation_000.hdf5").unlink()
    (root / "ground_truth_test_000.hdf5").write_bytes(b"cut short")
    for split, message in zip(SPLITS, ("train_000", "validation.zip", "again"), strict=True):
        with pytest.raises(InputError, match=message):
            LodopabDataModule(root).dataset(split)
    with pytest.raises(InputError, match="needs volumes"):
        LodopabDataModule(root, dimensions=3).dataset("test")


@pytest.mark.parametrize("layout", [*BRATS_LAYOUTS, "decathlon"])
def test_brats_layouts_give_each_modality_and_split_by_patient(tmp_path, layout):
    for case in range(4):
        if layout == "decathlon":
            channels = np.stack([marked(channel) for channel in range(4)], axis=-1)
            write_nifti(tmp_path / f"imagesTr/BRATS_00{case}.nii.gz", channels)
            write_nifti(tmp_path / f"labelsTr/BRATS_00{case}.nii.gz", marked(4))
            continue
        pattern, modalities = BRATS_LAYOUTS[layout]
        for channel, modality in enumerate(modalities.split()):
            write_nifti(tmp_path / pattern.format(case, modality), marked(channel))
    for path in list(tmp_path.rglob("*.nii*")):
        path.with_name(f"._{path.name}").write_bytes(b"resource fork")

    data = BratsDataModule(tmp_path, 6, modalities=["t1", "t2"])
    patients = [{name.rpartition("_")[0] for name in names(data, split)} for split in SPLITS]
    assert [len(group) for group in patients] == [2, 1, 1]
    assert len(set.union(*patients)) == 4
    assert [int(volume[:, 0, 0].argmax()) for volume in data.dataset("test")] == [1, 3]


def test_brats_augments_training_volumes_with_all_eight_symmetries(tmp_path):
    data = BratsDataModule(write_brats(tmp_path), 12)
    torch.manual_seed(0)
    for split, variants in (("train", 8), ("test", 1)):
        assert len({data.dataset(split)[0].numpy().tobytes() for _ in range(60)}) == variants


def test_dicom_series_is_ordered_by_position_and_scaled_like_lodopab(tmp_path):
    header = pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))
    for name, height, hounsfield in (("a", 2, 1000), ("b", 0, -1000), ("c.dcm", 1, 0)):
        header.ImagePositionPatient = [0, 0, height]
        stored = np.full((128, 128), hounsfield - header.RescaleIntercept, np.int16)
        header.PixelData = stored.tobytes()
        header.save_as(tmp_path / name)
    (tmp_path / "notes.txt").write_text("not an image")
    volume = FolderDataModule(tmp_path, 3, dimensions=3).dataset("test")[0]
    assert volume[:, 1, 1] == pytest.approx([0.000246, 0.245825, 0.491405], abs=1e-5)
    assert names(FolderDataModule(tmp_path), "test") == ["b:0", "b:1", "b:2"]
    with pytest.raises(InputError, match="too few"):
        FolderDataModule(tmp_path).dataset("train")


def test_nifti_slices_follow_subfolders_and_keep_their_volumes_scale(tmp_path):
    write_nifti(tmp_path / "train/mri.nii.gz", 100 * marked(1))
    write_nifti(tmp_path / "test/ct.nii", 1000 * marked(0) - 2000)
    data = FolderDataModule(tmp_path, 6)
    assert [float(image.max()) for image in data.dataset("train")][:3] == [0.5, 1, 0.5]
    assert float(data.dataset("test")[0].max()) == pytest.approx(20 / 81.35858)
    with pytest.raises(InputError, match="no validation/"):
        data.dataset("validation")


def test_unusable_folders_are_explained(tmp_path):
    with pytest.raises(InputError, match="no DICOM or NIfTI"):
        FolderDataModule(tmp_path).dataset("test")
    with pytest.raises(InputError, match="no BraTS volumes"):
        BratsDataModule(tmp_path).dataset("test")
    write_nifti(tmp_path / "series.nii", np.ones((4, 4, 4, 2)))
    with pytest.raises(InputError, match="several volumes"):
        FolderDataModule(tmp_path).dataset("test")[0]
    (tmp_path / "broken.nii.gz").write_bytes(b"\x1f\x8b cut")
    with pytest.raises(InputError, match=r"broken\.nii\.gz"):
        FolderDataModule(tmp_path).dataset("test")
