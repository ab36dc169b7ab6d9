"""A random model, and a random sequence of operations on its draws, compared with dense algebra after each.

The tests run it on a fixed seed. `make fuzz` runs it on new ones, and `make fuzz SEED=...` repeats one.

Matheron's rule is exact for whatever function it starts from, and for whatever noise it draws. So the expected values
come from the draws' own prior, and from noise draws that are pinned to a known multiple of their standard deviation.
"""

import argparse
import copy
import io
import pickle
import random
import time
import warnings

import hypothesis
import torch
from helpers import OLDEST, seeded, z_scores
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from random_models import RECIPES, Case

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils.random import GivenNormals

NUM_POINTS = 6  # at which the draws are followed, and conditioned
NUM_DRAWS = 5
SOLVERS = {
    "automatic": lambda dtype: None,
    "Cholesky": lambda dtype: pw.solvers.Cholesky(),
    "conjugate gradients": lambda dtype: pw.solvers.ConjugateGradients(
        1e-7 if dtype == torch.float64 else 1e-2, rank=3, neighbours=4
    ),
}
NUGGET_IN_FLOAT32 = torch.finfo(torch.float32).eps ** 0.375  # of an exact prior, in standard deviations
PRIORS = ["features", "own bases", "landmarks", "exact"]


def pinned(multiples):
    """A generator under which every standard normal of draw `i` is `multiples[i]`."""
    return GivenNormals(lambda shape: multiples.expand(shape).clone())


class Draws(RuleBasedStateMachine):
    """`paths` should have the values `expected`, `(*batch, N * T, draws)`, at `points`, and there the `covariance`."""

    @initialize(
        recipe=RECIPES,
        solver=st.sampled_from(sorted(SOLVERS)),
        prior=st.sampled_from(PRIORS),
        seed=st.integers(0, 2**31),
    )
    def build(self, recipe, solver, prior, seed):
        torch.manual_seed(seed)
        self.case, self.prior = Case(recipe), prior
        self.points = self.case.points(NUM_POINTS)
        self.is_rough = "Matern-1/2" in str(recipe.kernel)
        self.has_compiled = self.has_sampled = False
        self.options = {
            "features": {"num_features": 32},
            "own bases": {"num_features": 32, "independent_bases": True},
            "landmarks": {"landmarks": self.points.to(recipe.dtype)},
            "exact": {"prior": "exact"},
        }[prior]
        self.solver = SOLVERS[solver](recipe.dtype)
        self.sampler = pw.PathSampler(self.case.model, solver=self.solver, **self.options)
        self.redraw(differentiable=False)

    def columns(self, paths, x, **options):
        values = paths(x.to(paths.like.dtype), **options).detach().double()
        return values.reshape(len(paths), *self.case.batch, -1).movedim(0, -1)

    def dense_posterior(self):
        """The gain on the data, and the posterior's mean and covariance at the points."""
        case, size = self.case, self.case.y.shape[-1]
        both = torch.cat([case.X, self.points.expand(*case.batch, -1, -1)], -2)
        joint, mean = case.covariance(both), case.mean(both)
        cross = joint[..., :size, size:]
        gain = torch.linalg.solve(joint[..., :size, :size] + case.noise.diag_embed(), cross).mT
        covariance = joint[..., size:, size:] - gain @ cross + gain @ case.root @ (gain @ case.root).mT
        mean = mean[..., size:] + (gain @ (case.y - mean[..., :size]).unsqueeze(-1)).squeeze(-1)
        self.prior_sd = joint[..., size:, size:].diagonal(dim1=-2, dim2=-1).sqrt().amax(-1)[..., None, None]
        return gain, mean, covariance

    @rule(differentiable=st.booleans())
    def redraw(self, differentiable):
        case, multiples = self.case, torch.randn(NUM_DRAWS)
        # An exact prior has no derivative in its inputs, and inducing points are parameters.
        differentiable &= self.prior != "exact" or case.recipe.family != "variational"
        gain, _, self.covariance = self.dense_posterior()
        prior = (self.sampler.rsample_prior if differentiable else self.sampler.sample_prior)(NUM_DRAWS)
        at_data, at_points = self.columns(prior, case.X), self.columns(prior, self.points)
        targets = case.y.unsqueeze(-1) + case.root.sum(-1, keepdim=True) * multiples
        self.expected = at_points + gain @ (targets - at_data - case.noise.sqrt().unsqueeze(-1) * multiples)
        self.paths = self.sampler.update(prior, pinned(multiples))
        if differentiable:  # the other operations are those of frozen draws
            self.paths.load_state_dict(self.paths.state_dict())
        self.was_float32 = case.recipe.dtype == torch.float32

    def can_reach_tolerance(self):
        """After a cast to float32, conjugate gradients rightly refuse the tolerance that was set for float64."""
        return self.paths.like.dtype == torch.float64 or getattr(self.solver, "tolerance", 1.0) > 1e-3

    @precondition(can_reach_tolerance)
    @rule(
        rows=st.lists(st.integers(0, NUM_POINTS - 1), min_size=1, max_size=3),
        noise=st.sampled_from(["none", "the model's", "one", "one for each"]),
        fantasies=st.booleans(),
        gaps=st.booleans(),
    )
    def condition(self, rows, noise, fantasies, gaps):
        case, count = self.case, len(self.paths)
        index = (torch.tensor(rows).unsqueeze(-1) * case.outputs + torch.arange(case.outputs)).flatten()
        cross = self.covariance[..., index, :]
        block = cross[..., index]
        variances = self.prior_sd.squeeze(-1).square() * (0.05 + torch.rand(block.shape[:-1]))
        is_well_posed = bool((torch.linalg.eigvalsh(block / self.prior_sd.square()) > 1e-2).all())
        if noise == "none" and is_well_posed:
            variances = torch.zeros_like(variances)
        elif noise == "the model's" and case.new_noise is not None:
            variances = case.new_noise.repeat(*[1] * len(case.batch), len(rows))
        elif noise == "one":
            variances = torch.full_like(variances, float(variances.max()))

        spread = (block.diagonal(dim1=-2, dim2=-1).clamp_min(0) + variances).sqrt().unsqueeze(-1)
        y = self.expected[..., index, :1] + spread * torch.randn(*spread.shape[:-1], count if fantasies else 1)
        seen = torch.arange(int(gaps and len(index) > 1), len(index))  # a gap takes out the first observation
        multiples = torch.randn(count)
        gain = torch.linalg.solve((block + variances.diag_embed())[..., seen, :][..., seen], cross[..., seen, :]).mT
        residuals = y - self.expected[..., index, :] - variances.sqrt().unsqueeze(-1) * multiples
        self.expected = self.expected + gain @ residuals[..., seen, :]
        self.covariance = self.covariance - gain @ cross[..., seen, :]

        y[..., : int(seen[0]), :] = torch.nan
        shape = (*case.batch, len(rows), *([] if self.paths.num_outputs is None else [case.outputs]))
        y = y.movedim(-1, 0).reshape(count, *shape) if fantasies else y.reshape(shape)
        given = {"one": float(variances.max())}.get(noise, variances.reshape(shape))
        if noise == "the model's" and case.new_noise is not None:
            given = None
        x, y = self.points[rows].to(self.paths.like.dtype), y.to(self.paths.like.dtype)
        self.paths = self.paths.condition(x, y, given, generator=pinned(multiples), nan_policy="omit")

    @rule(index=st.lists(st.integers(0, NUM_DRAWS), min_size=1, max_size=4))
    def select(self, index):
        index = [i % len(self.paths) for i in index]
        self.paths, self.expected = self.paths[index], self.expected[..., index]

    @rule(dtype=st.sampled_from([torch.float32, torch.float64, torch.bfloat16]))
    def cast(self, dtype):
        self.paths = self.paths.to(dtype)
        self.was_float32 |= dtype == torch.float32

    @rule(how=st.sampled_from(["deepcopy", "pickle"]))
    def duplicate(self, how):
        self.paths = copy.deepcopy(self.paths) if how == "deepcopy" else pickle.loads(pickle.dumps(self.paths))

    @rule(without_model=st.booleans())
    def store_and_load(self, without_model):
        file = io.BytesIO()
        torch.save(self.paths.state_dict(), file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        holds_our_code = any(type(m).__module__ in ("helpers", "random_models") for m in self.paths.modules())
        if without_model and not holds_our_code:
            self.paths = pw.Paths.from_state_dict(state)
        else:
            self.paths = self.sampler.sample(2)
            self.paths.load_state_dict(state)

    @rule()
    def evaluate_each_draw_at_its_own_points(self):
        orders = torch.stack([torch.randperm(NUM_POINTS) for _ in range(len(self.paths))])
        x = self.points[orders].view(len(orders), *[1] * len(self.case.batch), NUM_POINTS, -1)
        values = self.columns(self.paths, x, paired=True).unflatten(-2, (NUM_POINTS, -1))
        in_order = [values[..., order.argsort(), :, i] for i, order in enumerate(orders)]
        self.assert_expected(torch.stack(in_order, -1).flatten(-3, -2))

    @precondition(lambda self: self.prior != "exact" and not self.was_float32 and not self.is_rough)
    @rule()
    def differentiate(self):
        def total(x):
            return (self.paths(x) * weights).sum()

        x, direction = self.points.clone().requires_grad_(), torch.randn_like(self.points) * self.case.width
        weights = torch.randn_like(self.paths(self.points))
        slope = (torch.autograd.grad(total(x), x)[0] * direction).sum()
        # Heavy-tailed frequencies need a short step. Eigenfunctions have round-off of 1e-9, which it would magnify,
        # but they too bend sharply between landmarks that nearly coincide.
        steps = (1e-4, 1e-5, 1e-6) if self.prior == "landmarks" else (1e-7,)
        differences = [(total(x + step * direction) - total(x - step * direction)) / (2 * step) for step in steps]
        nearest = min(differences, key=lambda difference: abs(difference - slope))
        torch.testing.assert_close(slope, nearest, rtol=1e-3, atol=1e-3 * float(self.prior_sd.max()))

    @precondition(lambda self: self.prior != "exact" and not self.has_compiled and not OLDEST)
    @rule(chance=st.integers(0, 3))
    def compile(self, chance):
        self.has_compiled = True
        if chance == 3:  # it takes a second or more
            torch.compiler.reset()
            compiled = torch.compile(self.paths, backend="eager", fullgraph=True)
            values = compiled(self.points.to(self.paths.like.dtype)).double()
            self.assert_expected(values.reshape(len(self.paths), *self.case.batch, -1).movedim(0, -1))

    @precondition(lambda self: self.prior != "features" and not self.has_sampled)
    @rule(seed=st.integers(0, 2**31))
    def sample_many(self, seed):
        """These priors are unbiased, so only sampling error is allowed: 6.5 standard errors, or one entry in 1e10."""
        self.has_sampled = True
        _, mean, covariance = self.dense_posterior()
        paths = pw.sample_posterior(self.case.model, 500, solver=self.solver, generator=seeded(seed), **self.options)
        samples = self.columns(paths, self.points).movedim(-1, 0)
        assert z_scores(samples, mean, covariance).abs().max() < 6.5

    @invariant()
    def has_the_values_of_dense_algebra(self):
        self.assert_expected(self.columns(self.paths, self.points))

    def assert_expected(self, values):
        sd = self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt().unsqueeze(-1)
        # GPyTorch's own Matern-1/2 kernel, which the dense algebra calls, has half the digits between equal points.
        allowed = 0.05 * sd + 1e-3 * self.prior_sd if self.was_float32 else 1e-5 * self.prior_sd
        # An iterative solver may be off by its tolerance, which is a root mean square in noise standard deviations.
        allowed = allowed + 3 * getattr(self.solver, "tolerance", 0.0) * self.case.noise.max().sqrt()
        if self.prior == "exact" and self.case.width != 1 and self.case.recipe.dtype != self.paths.like.dtype:
            # Normalised in float64, the points are new to the prior, and each new point has a nugget of its own.
            allowed = allowed + 6.5 * 2**0.5 * NUGGET_IN_FLOAT32 * self.prior_sd
        errors = (values - self.expected).abs() / allowed
        assert errors.max() <= 1, f"the error is {errors.max():.3g} times what is allowed"


def run(seed, examples):
    """Run the machine, and take any warning from the package for a failure."""
    settings = hypothesis.settings(
        max_examples=examples,
        stateful_step_count=12,
        deadline=None,
        database=None,
        derandomize=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", module=r"gpytorch_pathwise|test_operations|__main__")
        run_state_machine_as_test(hypothesis.seed(seed)(type("Draws", (Draws,), {})), settings=settings)


def test_random_operations_on_random_models():
    run(seed=0, examples=40)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the stateful test on new seeds, until one fails or time is up.")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, help="repeat this seed alone")
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    end, rounds = time.monotonic() + 60 * arguments.minutes, 0
    while not rounds or (arguments.seed is None and time.monotonic() < end):
        seed = random.getrandbits(32) if arguments.seed is None else arguments.seed
        print(f"seed {seed}", flush=True)
        run(seed, examples=50)
        rounds += 1
    print(f"No fault in {50 * rounds} random models.")
