"""Draw the features of a kernel's form."""

import torch
from torch import Tensor

from ..bases.basis import Monomials, TensorProduct
from ..bases.finite import DenseRoot, DiagonalRoot, KroneckerRoot, Root
from ..bases.fourier import Fourier
from ..utils.linalg import join
from .form import Features, Form, Request, Summand
from .spectra import Spectrum, convolve, stratified_tails

# Each random summand gets `num_features`, but more than this many share that total.
_MOST_BUDGETS = 8


class _Amplitudes(Root):
    """Standard deviations `(*B, P, F)`: for all draws if `P` is 1, else for each."""

    def __init__(self, deviations: Tensor) -> None:
        super().__init__()
        self.deviations = deviations.mT.unsqueeze(-2)

    @property
    def rank(self) -> int:
        return self.deviations.shape[-3]

    def forward(self, normals: Tensor) -> Tensor:
        return (normals.unflatten(-1, (-1, self.deviations.shape[-1])) * self.deviations).flatten(-2)


def fourier_features(spectrum: Spectrum, request: Request) -> Features:
    """Sine-cosine pairs at tail-stratified frequencies. Their covariance is unbiased for the kernel."""
    rng = request.rng
    tails, variances = stratified_tails(request.bases, -(-request.num_features // 2), spectrum.power or 1.0, rng)
    waves = spectrum.sample(tails, rng)
    frequencies = join([waves.frequencies, *(digits for _, digits in waves.labels)], -2).to(rng.dtype)
    labels = torch.cat([column for column, _ in waves.labels]) if waves.labels else None
    deviations = (variances * waves.ratios).sqrt().to(rng.dtype)
    return Features(Fourier(frequencies, request.origin, labels), _Amplitudes(torch.cat([deviations] * 2, -1)))


def _is_random(summand: Summand) -> bool:
    spectra = [factor for factor in summand.factors if isinstance(factor, Spectrum)]
    return len(spectra) > 1 or any(s.exact is None for s in spectra) or any(map(callable, summand.factors))


def summand_features(summand: Summand, request: Request) -> Features:
    parts: list[Features] = []
    if spectra := [factor for factor in summand.factors if isinstance(factor, Spectrum)]:
        spectrum = convolve(spectra)
        parts.append(spectrum.exact if isinstance(spectrum.exact, Features) else fourier_features(spectrum, request))
    parts += [factor(request) for factor in summand.factors if callable(factor)]
    parts += [factor for factor in summand.factors if isinstance(factor, Features)]
    one = request.origin.new_ones(1)
    if not parts:
        constant = torch.full((1, 1), len(request.origin), device=one.device)
        parts.append(Features(Monomials(constant), DiagonalRoot(one)))
    basis, roots, outputs = parts[0].basis, [part.root for part in parts], parts[0].outputs
    for part in parts[1:]:
        basis = TensorProduct(basis, part.basis)
    if summand.tasks is not None:
        roots, outputs = [*roots, DenseRoot(summand.tasks)], summand.tasks.shape[-2]
    if summand.scale is not None:  # a Kronecker factor of size 1
        roots.append(DiagonalRoot(summand.scale.clamp_min(torch.finfo(one.dtype).tiny).sqrt().unsqueeze(-1)))
    return Features(basis, roots[0] if len(roots) == 1 else KroneckerRoot(roots), outputs)


def draw_features(form: Form, request: Request) -> list[Features]:
    """Features for each summand of `form`. Independent weights on them give a prior draw."""
    random = sum(map(_is_random, form.summands))
    if random > _MOST_BUDGETS:
        share = max(request.num_features * _MOST_BUDGETS // random, min(request.num_features, 32))
        request = Request(share, request.bases, request.origin, request.rng)
    return [summand_features(summand, request) for summand in form.summands]
