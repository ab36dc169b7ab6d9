"""Draws of a batch of Gaussian processes: `outputs(mean(x) + prior(z) + update(z))`."""

from functools import lru_cache

import torch
from torch import Tensor, nn

from .bases.basis import Basis
from .bases.evaluator import Evaluator, as_columns
from .errors import UnsupportedError
from .maps import Folding, Mix, Step
from .models.description import Process
from .paths import Paths, pad_batch
from .updates.kernel import KernelUpdate
from .updates.location_scale import LocationScale
from .updates.weighted import FeatureDraw
from .utils import private
from .utils.linalg import compact
from .utils.memory import require_memory
from .utils.random import Randomness

_folding = lru_cache(maxsize=256)(Folding)


class GaussianPaths(Paths):
    """A prior draw plus its update, between a model's input and output maps."""

    anchors: Tensor
    noise: Tensor | None

    def __init__(
        self,
        process: Process,
        sample_shape: torch.Size,
        prior: FeatureDraw | LocationScale,
        update: KernelUpdate | FeatureDraw,
    ) -> None:
        layout = process.layout
        super().__init__(process.like, sample_shape, layout.widths, layout.batch, layout.outputs, layout.ensemble)
        self.input_rank, self.latent_batch = layout.input_rank, process.batch
        self.latent_outputs = process.form.covariance.outputs
        self.steps, self.encoder = nn.ModuleList(layout.steps), process.encoder
        self.prior_draw, self.update_draw = prior, update
        self.kernel_width = len(process.origin)
        self.remembers = isinstance(prior, LocationScale)
        self.register_buffer("anchors", process.anchors)
        self.register_buffer("noise", process.noise)

    def _evaluator(self) -> Evaluator:
        evaluator = self.cache.get("evaluator")
        if evaluator is None:
            # It outlives this call, so it must not depend on the caller's grad mode.
            with torch.inference_mode(False), torch.enable_grad():
                parts = [part for part in (self.prior_draw, self.update_draw) if not isinstance(part, LocationScale)]
                terms = [term for part in parts for term in part.terms()]
                evaluator = Evaluator(terms, self.latent_batch, self.latent_outputs, self.sample_shape.numel())
            if not private.transforms_active():
                self.cache["evaluator"] = evaluator
        return evaluator

    def _latent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For `(*B, P, N, d)`, the kernel's inputs, shaped likewise, and the values `(*B, draws, N, T)`."""
        z, mean = self.encoder.forward(x)
        values = self._evaluator()(z, self.fused)
        if self.remembers:
            values = values + self.prior_draw(z)
        return z, values if mean is None else values + mean

    def _steps(self) -> list[Step]:
        return list(self.steps)  # type: ignore[arg-type]

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        if paired:
            x = pad_batch(x, self.input_rank, paired)
        seen = []
        for step in self._steps():
            seen.append((step, x))
            x = step.inputs(x)
        batch = self.latent_batch
        x = pad_batch(x if paired else x.unsqueeze(0), len(batch), True)
        count = self.sample_shape.numel() * batch.numel() * x.shape[-2] * self.latent_outputs
        folding = _folding(x.shape, batch) if x.dim() > 3 else None
        count *= 1 if folding is None else folding.repeats
        require_memory(2 * count, x, "Evaluating every draw at X", "Pass X in chunks, or index fewer draws.")
        values = self._latent(x)[1] if folding is None else folding.unfold(self._latent(folding.fold(x))[1])
        for step, x in reversed(seen):
            values = step.outputs(values, x)
        return compact(values)

    def _anchors(self, width: int) -> Tensor:
        return self.anchors if self.anchors.shape[-1] == width else super()._anchors(width)

    def _label_columns(self, width: int) -> list[int]:
        if width != self.kernel_width:  # the kernel's columns are not the user's
            return []
        found = (basis.label_columns() for basis in self.prior_draw.modules() if isinstance(basis, Basis))
        return [column for columns in found for column in columns]

    def _drop_update(self) -> None:
        update = self.update_draw
        self.update_draw = update.without_data() if isinstance(update, KernelUpdate) else FeatureDraw()

    def _absorb(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        if not isinstance(self.update_draw, KernelUpdate):
            raise UnsupportedError("Paths with update='weight_space' cannot be conditioned. Use update='kernel'.")
        if noise is None and self.noise is None:
            raise ValueError("noise is needed, since the model has no one noise level for new points. Pass noise=.")
        if x.shape[-1] == self.anchors.shape[-1]:
            self.anchors = torch.cat([self.anchors, x.detach().flatten(0, -2)])
        batch, mix = self.latent_batch, None
        for step in self._steps():
            y, noise = step.observe(y, noise, x)
            x = step.inputs(x)
            mix = step if isinstance(step, Mix) else mix
        x = pad_batch(x.unsqueeze(0), len(batch), True)
        folding = _folding(x.shape, batch)
        if folding.repeats > 1 or y.shape[-2] != x.shape[-2] or y.shape[1:-2].numel() > batch.numel():
            raise ValueError(
                f"X and y must be one set of points for each of the model's batch {tuple(self.batch_shape)}, with no "
                "further batch dimensions. For fantasies, give y one value per draw."
            )
        z, values = self._latent(folding.fold(x))
        if mix is not None:
            values = (values * mix.coefficients.unsqueeze(-2)).sum(mix.dim - 3, keepdim=True)

        def inward(tensor: Tensor) -> Tensor:
            tensor = pad_batch(tensor, len(batch), True)
            return tensor.reshape(len(tensor), *tensor.shape[-2 - len(batch) :]).movedim(0, -3)

        misfit = inward(y) - values
        variances = self.noise if noise is None else inward(noise).squeeze(-3)
        assert variances is not None
        variances = variances.expand(*variances.shape[:-2], *misfit.shape[-2:]).flatten(-2)
        self.update_draw.extend(z.squeeze(-3), as_columns(misfit), variances, mix, rng)
        self.cache = {}
