"""Saved stacks, as each format's own library reads them."""

import h5py
import mrcfile
import tifffile
import zarr


def read_with_its_library(path):
    """The array and its pixel size in mm."""
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            assert file.imagej_metadata["unit"] == "mm"
            return file.asarray(), 1 / file.pages.first.resolution[0]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["data"][()], file["data"].attrs["element_size_um"][-1] / 1000
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        (multiscale,) = group.attrs["multiscales"]
        assert {axis["unit"] for axis in multiscale["axes"]} == {"millimeter"}
        finest = multiscale["datasets"][0]
        return group[finest["path"]][...], finest["coordinateTransformations"][0]["scale"][-1]
    with mrcfile.open(path) as file:
        assert file.validate()
        return file.data.copy(), file.voxel_size.x / 1e7
