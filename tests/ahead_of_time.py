"""`python ahead_of_time.py 80`: compile every Triton kernel for that GPU, without one.

Prints a line of JSON for each binary. It is a process of its own, since Triton decides at import
whether it compiles or interprets.
"""

import json
import sys
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from tomocal.geometry import ConeBeam, ImageGrid, ScanGeometry, half_turn_scan
from tomocal.operators import NativeOperator, VolumeOperator, kernels
from tomocal.operators.comparison import CASES


def compiled_for(capability):
    """The binaries that the first-use comparison makes, and those that other sizes then add."""
    binaries, target = {}, GPUTarget("cuda", capability, 32)
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )
    triton.runtime.driver.set_active(driver)

    def compile_instead(kernel, grid):
        def call(*arguments, **keywords):
            binary = kernel.run(*arguments, grid=grid, warmup=True, **keywords)
            binaries[binary.hash] = binary

        return call

    JITFunction.__getitem__ = compile_instead
    for (part, name), case in CASES.items():
        case.run(getattr(kernels.kernels_of("triton", part), name), torch.device("cpu"))
    compared = dict(binaries)
    kernels.kind_for, kernels.triton_fault = lambda values: "triton", lambda *kernel: None
    for size in (1, 16, 21):
        cone = ScanGeometry([0, 50, 100], size, size, fan=ConeBeam(90, 100))
        for A in (NativeOperator(*half_turn_scan(size, 16)), VolumeOperator(cone, ImageGrid(size))):
            x = torch.ones(A.image_shape, requires_grad=True)
            A.fbp(A(x) + A.derivatives(x)[1]).sum().backward()
    return compared, [one for key, one in binaries.items() if key not in compared]


if __name__ == "__main__":
    compared, others = compiled_for(int(sys.argv[1]))
    for binary in [*compared.values(), *others]:
        ptx, is_compared = binary.asm["ptx"], binary.hash in compared
        facts = {"bytes": len(binary.asm["cubin"]), "ptx": ptx, "is_compared": is_compared}
        print(json.dumps({"name": binary.name} | facts))
