"""Readings that are not proportional to the line integral."""

from tomocal.model.block import DetectorBlock

BLOCKS = (
    # An object that absorbs its own emission looks dimmer on one side of the detector.
    DetectorBlock(
        name="shading",
        label="Shading across the detector",
        width=0.2,
        effect=lambda p: p.values * p.polynomial(1),
        slope=lambda p: p.polynomial(1),
        limits=(-0.8, 0.8),
        additive=False,
        early=True,
    ),
    # Beam hardening and scatter bend the response. These curves leave zero and the peak in place.
    DetectorBlock(
        name="hardening_2",
        label="Beam hardening, degree 2",
        width=0.2,
        effect=lambda p: p.peak * p.height * (1 - p.height),
        slope=lambda p: 1 - 2 * p.height,
        limits=(-0.1, 0.8),
        additive=False,
        early=True,
    ),
    DetectorBlock(
        name="hardening_3",
        label="Beam hardening, degree 3",
        width=0.1,
        effect=lambda p: p.peak * p.height * (1 - p.height) * (1 - 2 * p.height),
        slope=lambda p: 1 - 6 * p.height * (1 - p.height),
        limits=(-0.15, 0.3),
        additive=False,
        early=True,
    ),
)
