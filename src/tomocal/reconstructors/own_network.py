"""A user's network in the Unet's place."""

import copy
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from tomocal.errors import InputError
from tomocal.reconstructors.unet import Unet, rms

NetworkFactory = Callable[..., nn.Module]


class OwnNetwork(nn.Module):
    """`module` maps (batch, 1, [slice,] row, column) to the same shape, at an RMS near 1.

    The `name` and the `arguments` that built it are stored with its weights.
    """

    def __init__(
        self, module: nn.Module, dimensions: int, arguments: Mapping[str, Any] | None, name: str
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            kind = type(module).__name__
            raise InputError(f"A network must be a torch.nn.Module, and {kind} is not.")
        self.module, self.dimensions, self.arguments = module, dimensions, dict(arguments or {})
        self.name = name

    def forward(self, images: Tensor, scale: Tensor | None = None) -> Tensor:
        scale = rms(images) if scale is None else scale
        inputs = images / scale if isinstance(self.module, Unet) else (images / scale)[:, None]
        outputs = self.module(inputs)
        if outputs.shape != inputs.shape:
            raise InputError(
                f"{self.name} made shape {tuple(outputs.shape)} of {tuple(inputs.shape)}. "
                "A network must return the shape that it is given."
            )
        return scale * outputs.reshape(images.shape)

    def frozen(self) -> "OwnNetwork":
        return copy.deepcopy(self).eval().requires_grad_(False)


Network = Unet | OwnNetwork


def named_network(name: str) -> NetworkFactory:
    """The class or function that the user names, such as "mine.Cnn"."""
    try:
        factory: NetworkFactory = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the network {name}: {error}") from error
    return factory


def accepted(factory: NetworkFactory, offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `offered` arguments that `factory` has by name."""
    return {key: offered[key] for key in inspect.signature(factory).parameters if key in offered}
