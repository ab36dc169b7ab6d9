"""The Gaussian pseudo-data family of inducing distributions."""

from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import VariationalStrategy
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor, nn

from ..utils import private
from ..utils.checks import Shape, as_shape
from ..utils.linalg import eye, inverse_root, jittered_cholesky


class _PseudoData(private.VariationalDistribution):
    def __init__(self, count: int, batch_shape: torch.Size, like: Tensor) -> None:
        super().__init__(count, batch_shape)
        self.register_parameter("targets", nn.Parameter(like.new_zeros(*batch_shape, count)))
        self.register_parameter("raw_noise", nn.Parameter(like.new_zeros(*batch_shape, count)))
        # On a log scale, because useful values span many orders of magnitude.
        self.register_constraint("raw_noise", GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log))

    def initialize_variational_distribution(self, prior_dist: MultivariateNormal) -> None:
        """The starting values do not depend on the prior."""


class PseudoDataStrategy(VariationalStrategy):
    """A variational strategy whose q(u) is the posterior given pseudo-observations at the inducing points.

    With pseudo-targets `y` and pseudo-noise `Lambda`, q(u) has the mean `m + K (K + Lambda)^-1 (y - m)` and the
    covariance `(K^-1 + Lambda^-1)^-1`: 2 M free parameters. Train it with GPyTorch's `VariationalELBO`. Draws
    then solve with `K + Lambda`, which is far better conditioned than `K`.

    Args:
        model: The `ApproximateGP`.
        inducing_points: `(..., M, d)`.
        batch_shape: The batch shape of the pseudo-data. By default that of `inducing_points`.
    """

    def __init__(
        self,
        model: Any,
        inducing_points: Tensor,
        learn_inducing_locations: bool = True,
        jitter_val: float | None = None,
        batch_shape: Shape | None = None,
    ) -> None:
        points = inducing_points.unsqueeze(-1) if inducing_points.dim() == 1 else inducing_points
        batch = points.shape[:-2] if batch_shape is None else as_shape(batch_shape, "batch_shape")
        data = _PseudoData(points.shape[-2], batch, points)
        super().__init__(model, points, data, learn_inducing_locations, jitter_val)

    @property
    def pseudo_targets(self) -> Tensor:
        """`(..., M)`. Assign to it to set it."""
        return private.variational_parameters(self).targets

    @pseudo_targets.setter
    def pseudo_targets(self, value: Tensor) -> None:
        private.variational_parameters(self).initialize(targets=value)

    @property
    def pseudo_noise(self) -> Tensor:
        """The variances `(..., M)`. Assign to it to set it."""
        return private.variational_parameters(self).raw_noise.exp()

    @pseudo_noise.setter
    def pseudo_noise(self, value: Tensor | float) -> None:
        data = private.variational_parameters(self)
        noise = torch.as_tensor(value, dtype=data.raw_noise.dtype, device=data.raw_noise.device)
        if not bool((noise > 0).all()):
            raise ValueError("pseudo_noise holds variances, which must be above zero.")
        data.initialize(raw_noise=noise.log())

    @property
    def variational_distribution(self) -> MultivariateNormal:
        """q(u), in the whitened coordinates of the base class."""
        prior, noise = self.model.forward(self.inducing_points), self.pseudo_noise
        gram = prior.covariance_matrix.double()
        factor = jittered_cholesky(gram + self.jitter_val * eye(gram.shape[-1], gram))[0]
        weighted = factor.mT / noise.unsqueeze(-2)
        # Reversing the order turns the upper triangular root into a lower one.
        root = inverse_root((weighted @ factor).flip(-2, -1)).flip(-2, -1)
        mean = root @ (root.mT @ (weighted @ (self.pseudo_targets - prior.mean).double().unsqueeze(-1)))
        covariance = CholLinearOperator(TriangularLinearOperator(root.to(noise.dtype)))
        return MultivariateNormal(mean.squeeze(-1).to(noise.dtype), covariance)
