"""An object that rises evenly as it turns."""

from tomocal.geometry.travel import rise_of, rising
from tomocal.model.block import RayBlock, needs_rows

BLOCKS = (
    RayBlock(
        name="helix",
        label="Rise in a turn",
        unit="px",
        width=lambda model: 3.0 * (model.nominal.rows or 1),
        apply=lambda geometry, rise: rising(geometry, rise * geometry.pixel_size_at_axis),
        shown=lambda geometry: rise_of(geometry) / geometry.pixel_size_at_axis,
        early=True,
        mean_of="shifts_along",
        asked_by=("helix",),
        lacks=needs_rows,
        usual=lambda nominal: rise_of(nominal) != 0,
    ),
)
