"""Blocks from outside the package, through public names alone."""

from dataclasses import replace

import closed_forms
import numpy as np
import pytest
import wobbling

import tomocal
from tomocal.geometry import ConeBeam, ScanGeometry
from tomocal.model import RayBlock, register, registry


@pytest.fixture(autouse=True)
def own_registry():
    before = dict(registry.BLOCKS)
    yield
    registry.BLOCKS.clear()
    registry.BLOCKS.update(before)


def geared(geometry, degrees):
    error = degrees * np.sin(np.deg2rad(6 * geometry.angles_deg))
    return replace(geometry, angles_deg=geometry.angles_deg + error)


def sheared(geometry, shares):
    axes = np.tile(geometry.axes(), (geometry.views // len(geometry.axes()), 1, 1))
    axes[:, 0, 1] += shares
    return replace(geometry, detector_axes=axes)


def test_a_shared_block_is_recovered_slice_by_slice_and_reported(tmp_path):
    register(
        RayBlock(
            name="gear", label="Gear's error", unit="°", width=2.0, apply=geared, asked_by=("gear",)
        )
    )
    labels = np.arange(72) * 2.5
    true = geared(ScanGeometry(labels, 64, centre_px=33.2), 1.2)
    views = closed_forms.noisy(closed_forms.project(true, 26))
    result = tomocal.calibrate(views, labels, estimate=["centre", "gear"], reconstruction="fbp")
    saved = tomocal.load(result.save(tmp_path))
    gear = saved.blocks["gear"]
    assert abs(gear.values - 1.2) < 3 * gear.sd < 0.5 and "gear" in saved.kept
    assert np.std(saved.geometry.angles_deg - true.angles_deg) < 0.1
    assert "Gear&#39;s error" in (tmp_path / "report.html").read_text()


def test_a_block_of_each_view_is_asked_for_and_recovered_in_a_cone():
    block = RayBlock(
        name="shear", label="Shear", per_view=True, width=0.03, apply=sheared, asked_by=("shear",)
    )
    register(block)
    labels, shares = np.arange(30) * 12.0, np.random.default_rng(0).normal(0, 0.04, 30)
    square = ScanGeometry(labels, 64, 64, fan=ConeBeam(100, 200))
    fine = closed_forms.project(square, 13, wobbling.specimen(np.random.default_rng(0)), 1)
    places = np.arange(64) - 31.5
    rows = [
        [np.interp(places + s * v, places, row) for v, row in zip(places, view, strict=True)]
        for s, view in zip(shares, fine, strict=True)
    ]
    views = closed_forms.noisy(np.reshape(rows, (30, 32, 2, 32, 2)).mean((2, 4)))
    beam = {"beam": "cone", "source_origin": 100, "source_detector": 200, "pixel_size": 2}
    result = tomocal.calibrate(views, labels, estimate=["shear"], reconstruction="fbp", **beam)
    assert result.kept == ("shear",)
    assert np.std(result.blocks["shear"].values - shares) < 0.2 * shares.std()


def test_a_name_is_taken_only_once():
    with pytest.raises(tomocal.InputError, match="already"):
        register(RayBlock(name="centre", label="", width=1.0, apply=geared, asked_by=("mine",)))
