"""Unet weights as safetensors files that say what they were trained for."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from tomocal import __version__
from tomocal.errors import InputError
from tomocal.reconstructors.scope import Scope
from tomocal.reconstructors.unet import Unet
from tomocal.runs import write_atomically

FORMAT_VERSION = 1
_KEY = "tomocal_unet"
_REMEDY = "Use the unet.safetensors that `tomocal train` writes."


@dataclass(frozen=True)
class WeightsInfo:
    features: int
    poolings: int
    scope: Scope
    data: str


def save_unet(path: Path, unet: Unet, scope: Scope, data: str) -> None:
    """Write `unet`, its kernels as float16. `data` names and credits the training images."""
    header = asdict(WeightsInfo(unet.features, unet.poolings, scope, data)) | {
        "format_version": FORMAT_VERSION,
        "tomocal_version": __version__,
        "value_scale": "any: each input is divided by its RMS",
    }
    tensors = {
        name: (tensor.half() if tensor.ndim > 1 else tensor).cpu().contiguous()
        for name, tensor in unet.state_dict().items()
    }
    write_atomically(path, save(tensors, {_KEY: json.dumps(header)}))


def read_info(path: Path) -> WeightsInfo:
    """What the weights in `path` are, without loading them."""
    if not path.is_file():
        raise InputError(f"There is no weights file {path}. {_REMEDY}")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_KEY])
        is_newer = header["format_version"] > FORMAT_VERSION
        if not is_newer:
            scope = Scope(**header["scope"])
            return WeightsInfo(header["features"], header["poolings"], scope, header["data"])
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or holds no tomocal Unet. {_REMEDY}") from error
    raise InputError(
        f"{path} has weights format {header['format_version']}, and this version reads up to "
        f"{FORMAT_VERSION}. Upgrade tomocal."
    )


def load_unet(path: Path) -> tuple[Unet, WeightsInfo]:
    """The float32 Unet in `path`, on the CPU."""
    info = read_info(path)
    with torch.device("cpu"):  # Early safetensors load to the default device.
        tensors = load_file(path)
    damaged = InputError(f"The weights in {path} do not match its header. {_REMEDY}")
    architecture = (info.scope.dimensions, info.features, info.poolings)
    try:
        with torch.device("meta"):  # Nothing is allocated on the word of the header alone.
            unet = Unet(*architecture)
        template = unet.state_dict()
    except RuntimeError as error:
        raise damaged from error
    if {k: v.shape for k, v in template.items()} != {k: v.shape for k, v in tensors.items()}:
        raise damaged
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"The weights in {path} are not finite. Train them again.")
    unet.to_empty(device="cpu").load_state_dict(tensors)
    return unet, info
