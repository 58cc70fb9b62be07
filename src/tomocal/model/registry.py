"""The blocks that a fit can be asked for."""

from collections.abc import Collection

from tomocal.errors import InputError
from tomocal.geometry import ScanGeometry
from tomocal.model.block import Block, RayBlock
from tomocal.model.blocks import beam, columns, gantry, helix, lens, response, scanner, slant, views

BLOCKS: dict[str, Block] = {}


def register(*blocks: Block) -> None:
    """From now on, `estimate` may hold the names that these blocks are asked by."""
    for block in blocks:
        if BLOCKS.setdefault(block.name, block) is not block:
            raise InputError(f"There is a block named {block.name!r} already.")


def ray_blocks() -> list[RayBlock]:
    return [block for block in BLOCKS.values() if isinstance(block, RayBlock)]


def usual_unknowns(nominal: ScanGeometry) -> frozenset[str]:
    return frozenset(block.asked_by[0] for block in ray_blocks() if block.usual(nominal))


def check_unknowns(
    estimate: Collection[str], supported: Collection[str] | None = None
) -> frozenset[str]:
    """`estimate` as a set, or an error that lists the `supported` names."""
    supported = supported or sorted({"motion", *(n for b in ray_blocks() for n in b.asked_by)})
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    for name in names:
        if name not in supported:
            raise InputError(f"Cannot estimate {name!r}. Choose from: {', '.join(supported)}.")
    return frozenset(names)


for _module in (views, gantry, scanner, slant, helix, lens, columns, beam, response):
    register(*_module.BLOCKS)
