"""What the beam and the detector add to the line integrals: found by evidence, and undone."""

from collections.abc import Mapping
from dataclasses import replace

from tomocal.calibration.result import Artefact, Calibration
from tomocal.scans import PreparedScan
from tomocal.workflow.artefacts.corrected import CorrectedScan
from tomocal.workflow.artefacts.hardening import Linearised
from tomocal.workflow.artefacts.metal import WithoutMetal
from tomocal.workflow.artefacts.phase import Retrieved
from tomocal.workflow.artefacts.rings import WithoutRings
from tomocal.workflow.artefacts.spots import WithoutSpots

# Each is sought in what those before it leave, as they would all pass for a later one.
CORRECTIONS: Mapping[str, type[CorrectedScan]] = {
    one.setting: one for one in (WithoutSpots, Retrieved, WithoutMetal, WithoutRings, Linearised)
}


def find_artefacts(scan: PreparedScan, found: Calibration) -> dict[str, Artefact]:
    """Those that the scan's settings name, and those that it shows."""
    artefacts = {}
    for name, correction in CORRECTIONS.items():
        if artefact := correction.chosen(scan, found, scan.settings.of_artefact(name)):
            artefacts[name], scan = artefact, correction.of(scan, found, artefact.value)
    return artefacts


def corrected(scan: PreparedScan, found: Calibration) -> PreparedScan:
    """`scan` without the artefacts of `found`, and so also without any metal."""
    for name, correction in CORRECTIONS.items():
        if artefact := found.imaging.artefacts.get(name):
            scan = correction.of(scan, found, artefact.value)
    return scan


def uncorrected(found: Calibration) -> Calibration:
    return replace(found, imaging=replace(found.imaging, artefacts={}))


def metal_of(scan: PreparedScan) -> WithoutMetal | None:
    while isinstance(scan, CorrectedScan) and not isinstance(scan, WithoutMetal):
        scan = scan.inner
    return scan if isinstance(scan, WithoutMetal) else None
