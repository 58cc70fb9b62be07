"""A residual Unet for images and volumes."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

from tomocal.errors import InputError
from tomocal.geometry import checks
from tomocal.reconstructors.frozen_convolution import FrozenConv3d

_LAYERS = {
    2: (nn.Conv2d, nn.BatchNorm2d, nn.MaxPool2d, nn.ConvTranspose2d),
    3: (nn.Conv3d, nn.BatchNorm3d, nn.MaxPool3d, nn.ConvTranspose3d),
}


class Unet(nn.Module):
    """U(x) = x + s·f(x/s), with s the RMS of x, so that U(a·x) = a·U(x) for every a > 0.

    f has `poolings` + 1 levels of two convolutions with batch norm, and doubles its `features`
    at each. Input and output are (batch, [slice,] row, column), of any size.
    """

    def __init__(self, dimensions: int = 2, features: int = 16, poolings: int = 4) -> None:
        super().__init__()
        if dimensions not in _LAYERS:
            raise InputError(f"A Unet has 2 or 3 dimensions, not {dimensions!r}.")
        self.dimensions = dimensions
        self.features = checks.count("unet.features", features)
        self.poolings = checks.count("unet.poolings", poolings)
        convolution, _, pool, transposed = _LAYERS[dimensions]
        widths = [features * 2**level for level in range(poolings + 1)]
        inputs = [1, *widths[:-1]]
        self.pool = pool(2)
        self.encoders = nn.ModuleList(map(self._block, inputs, widths))
        self.upsamplers = nn.ModuleList(transposed(2 * n, n, 2, stride=2) for n in widths[-2::-1])
        self.decoders = nn.ModuleList(self._block(2 * n, n) for n in widths[-2::-1])
        self.head = convolution(features, 1, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)  # Training starts from the identity.
        for parameter in self.parameters():
            if parameter.ndim > 1:
                parameter.data = parameter.data.to(memory_format=self._memory_format)

    def forward(self, images: Tensor, scale: Tensor | None = None) -> Tensor:
        """`scale` stands in for s, so that a crop is treated as its whole image would be."""
        scale = rms(images) if scale is None else scale
        shape = images.shape[1:]
        padding = [side for n in reversed(shape) for side in (0, -n % 2**self.poolings)]
        x = functional.pad(images / scale, padding)[:, None]
        skips = []
        for level, encoder in enumerate(self.encoders):
            x = encoder(self.pool(x) if level else x).contiguous(memory_format=self._memory_format)
            skips.append(x)
        for upsample, decoder, skip in zip(
            self.upsamplers, self.decoders, skips[-2::-1], strict=True
        ):
            x = decoder(torch.cat([upsample(x), skip], dim=1))
        return images + scale * self.head(x)[(slice(None), 0, *map(slice, shape))]

    def frozen(self) -> "Unet":
        """A faster copy for inference, with batch norm folded into the convolutions."""
        unet = copy.deepcopy(self).eval()
        for block in [module for module in unet.modules() if isinstance(module, nn.Sequential)]:
            for index in (0, 3):
                fused = fuse_conv_bn_eval(block[index], block[index + 1])  # type: ignore
                block[index] = FrozenConv3d(fused) if isinstance(fused, nn.Conv3d) else fused
                block[index + 1] = nn.Identity()
        return unet.requires_grad_(False)

    @property
    def _memory_format(self) -> torch.memory_format:
        return torch.channels_last if self.dimensions == 2 else torch.channels_last_3d

    def _block(self, inputs: int, outputs: int) -> nn.Sequential:
        convolution, norm, _, _ = _LAYERS[self.dimensions]
        layers: list[nn.Module] = []
        for width in (inputs, outputs):
            layers += [convolution(width, outputs, 3, padding=1, bias=False), norm(outputs)]
            layers.append(nn.ReLU(inplace=True))
        return nn.Sequential(*layers)


def rms(images: Tensor) -> Tensor:
    """Each image's root mean square, shaped to broadcast against it and never zero."""
    axes = tuple(range(1, images.ndim))
    # Squaring in float64 keeps very small and very large values in range.
    mean_square = images.double().square().mean(axes, keepdim=True)
    return mean_square.clamp_min(1e-70).sqrt().to(images.dtype)
