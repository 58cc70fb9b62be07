"""The reconstruction method G."""

from torch import Tensor, nn

from tomocal.operators import Operator


class Reconstructor(nn.Module):
    """G(y) = refine(FBP(y)) for the geometry of `operator`; differentiable in y.

    Shapes are the operator's, with any leading batch axes.
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, projections: Tensor) -> Tensor:
        return self.refine(self.operator.fbp(projections))

    def refine(self, fbp_image: Tensor) -> Tensor:
        """Improve a filtered backprojection made with the operator's geometry."""
        raise NotImplementedError


class Fbp(Reconstructor):
    """G(y) = FBP(y)."""

    def refine(self, fbp_image: Tensor) -> Tensor:
        return fbp_image
