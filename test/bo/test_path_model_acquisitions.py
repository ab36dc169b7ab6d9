"""Every acquisition class of BoTorch, given a `PathModel`, agrees with itself on the model or says what to do."""

import importlib
import inspect
import pkgutil
from functools import cache

import botorch.acquisition
import pytest
import torch
from botorch.acquisition import objective, risk_measures
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective import logei, multi_output_risk_measures
from botorch.acquisition.penalized import L2Penalty
from botorch.models import AffineFidelityCostModel, ModelList, ModelListGP, SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from helpers import seeded

import gpytorch_pathwise as pw

NUM_DRAWS = 512
NUM_REPEATS = 5
X = torch.rand(6, 2, generator=seeded(1), dtype=torch.float64)
Y = torch.stack([torch.sin(4 * X.sum(-1)), torch.cos(5 * X[:, 0])], -1)
POINTS = torch.rand(20, 2, generator=seeded(2), dtype=torch.float64)
WEIGHTS = torch.tensor([1.0, -0.5], dtype=torch.float64)
REFERENCE = Y.amin(0) - 1
BOXES = torch.stack([REFERENCE, Y.amax(0)]).view(1, 2, 1, 2)


def acquisition_classes():
    classes = {}
    for entry in pkgutil.walk_packages(botorch.acquisition.__path__, "botorch.acquisition."):
        for name, value in vars(importlib.import_module(entry.name)).items():
            if inspect.isclass(value) and issubclass(value, botorch.acquisition.AcquisitionFunction):
                classes[name] = value
    return classes


CLASSES = acquisition_classes()


@pytest.fixture(autouse=True)
def without_extension(monkeypatch):
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)  # or BoTorch spends minutes compiling it


@cache
def model_of(kind):
    if kind == "list":
        return ModelListGP(SingleTaskGP(X, Y[:, :1]), SingleTaskGP(X, Y[:, 1:]))
    transform = InputPerturbation(0.2 * POINTS[:3]) if "perturbed" in kind else None
    return SingleTaskGP(X, Y if "two" in kind else Y[:, :1], input_transform=transform).eval()


@cache
def path_models_of(kind, stratified):
    def draw(model, generator):
        if isinstance(model, ModelListGP):
            return ModelList(*[draw(member, generator) for member in model.models])
        if stratified:
            return pw.PathModel.from_model(model, NUM_DRAWS, num_features=256, generator=generator)
        return pw.PathModel(pw.sample_posterior(model, NUM_DRAWS, 256, generator=generator))

    return [draw(model_of(kind), seeded(seed)) for seed in range(NUM_REPEATS if stratified else 1)]


def sobol(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def cells():
    return FastNondominatedPartitioning(REFERENCE, Y - 0.5)


def second_is_negative(samples):
    return samples[..., 1]


def case(name, *arguments, kind="one", q=2, wraps=False, **options):
    """An argument that is a function of no arguments is made anew for each use."""

    def made(value):
        return value() if inspect.isfunction(value) and not inspect.signature(value).parameters else value

    def build(model):
        if name not in CLASSES:
            pytest.skip("this version of BoTorch lacks the class")
        sampler = sobol(2048) if isinstance(model, SingleTaskGP) else None
        first = CLASSES["qExpectedImprovement"](model, 0.0, sampler) if wraps else model
        first = [first] if name == "MultiOutputAcquisitionFunctionWrapper" else first
        more = {key: made(value) for key, value in options.items()}
        takes_sampler = "sampler" in inspect.signature(CLASSES[name]).parameters
        if sampler is not None and takes_sampler and "Integrated" not in name:
            more.setdefault("sampler", sampler)
        return CLASSES[name](first, *map(made, arguments), **more)

    return pytest.param(name, build, kind, q, id="-".join([name, kind, *options]))


def look_ahead(name, *arguments, q=5, **options):
    return case(name, *arguments, q=q, num_fantasies=3, sampler=lambda: sobol(3), **options)


def hypervolume_look_ahead(name, *arguments, **options):
    options.update(num_fantasies=2, num_pareto=2, sampler=lambda: ListSampler(sobol(2), sobol(2, seed=1)))
    return case(name, REFERENCE, *arguments, kind="list", q=5, **options)


SCALARIZED = objective.ScalarizedPosteriorTransform(WEIGHTS)
LINEAR = objective.LinearMCObjective(WEIGHTS)
PENDING = POINTS[:2]

AGREE = [
    *[
        case(f"{log}{name}", 0.0, q=1)
        for log in ("", "Log")
        for name in ("ExpectedImprovement", "ProbabilityOfImprovement")
    ],
    *[case(f"{log}ConstrainedExpectedImprovement", 0.0, 0, {1: (None, 0.5)}, kind="two", q=1) for log in ("", "Log")],
    case("LogProbabilityOfFeasibility", {1: (None, 0.5)}, kind="two", q=1),
    case("UpperConfidenceBound", 2.0, q=1),
    case("UpperConfidenceBound", 2.0, kind="two", q=1, posterior_transform=SCALARIZED),
    case("PosteriorMean", q=1),
    case("PosteriorStandardDeviation", q=1),
    case("ScalarizedPosteriorMean", WEIGHTS),
    case("MultiOutputPosteriorMean", kind="two", q=1),
    case("ExpectedHypervolumeImprovement", REFERENCE.tolist(), cells, kind="two", q=1),
    case("qExpectedImprovement", 0.0),
    case("qExpectedImprovement", 0.0, kind="two", posterior_transform=SCALARIZED),
    case("qLogExpectedImprovement", 0.0, X_pending=PENDING),
    case("qLogExpectedImprovement", -1.0, kind="two", objective=LINEAR, constraints=[second_is_negative]),
    case("qProbabilityOfImprovement", 0.0),
    case("qLogProbabilityOfFeasibility", [second_is_negative], kind="two"),
    case("qSimpleRegret"),
    case("qUpperConfidenceBound", 2.0),
    case("qLowerConfidenceBound", 2.0),
    case("qPosteriorStandardDeviation"),
    case("qNoisyExpectedImprovement", X[:3], prune_baseline=True, cache_root=True),
    case("qLogNoisyExpectedImprovement", X[:3], prune_baseline=False, X_pending=PENDING),
    case("qLogNParEGO", X[:3], WEIGHTS.abs() / 1.5, kind="two"),
    case("qExpectedHypervolumeImprovement", REFERENCE, cells, kind="two"),
    case("qLogExpectedHypervolumeImprovement", REFERENCE, cells, kind="two", X_pending=PENDING[:1]),
    case("qNoisyExpectedHypervolumeImprovement", REFERENCE, X[:2], kind="two", prune_baseline=True),
    case("qLogNoisyExpectedHypervolumeImprovement", REFERENCE, X[:2], kind="two", X_pending=PENDING[:1]),
    case("MOMF", REFERENCE, cells, kind="two"),
    case("qExpectedUtilityOfBestOption"),
    case("PairwiseMCPosteriorVariance", objective.IdentityMCObjective()),
    case("qNegIntegratedPosteriorVariance", POINTS, X_pending=PENDING),
    case("qNegIntegratedPosteriorVariance", POINTS, kind="two", posterior_transform=SCALARIZED),
    look_ahead("qKnowledgeGradient"),
    look_ahead("qKnowledgeGradient", X_pending=PENDING),
    look_ahead("qKnowledgeGradient", kind="two", posterior_transform=SCALARIZED),
    look_ahead("qKnowledgeGradient", kind="two", objective=LINEAR, inner_sampler=lambda: sobol(NUM_DRAWS)),
    look_ahead(
        "qMultiFidelityKnowledgeGradient",
        current_value=torch.tensor(-2.0),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({1: 1.0})),
    ),
    case("qMultiStepLookahead", [1, 1], q=9, samplers=lambda: [sobol(2), sobol(3)]),
    hypervolume_look_ahead("qHypervolumeKnowledgeGradient"),
    hypervolume_look_ahead("qHypervolumeKnowledgeGradient", X_evaluation_mask=torch.tensor([[True, False]])),
    hypervolume_look_ahead("qMultiFidelityHypervolumeKnowledgeGradient", {1: 1.0}),
    case("qSimpleRegret", kind="perturbed", posterior_transform=objective.ExpectationPosteriorTransform(3)),
    case("qNoisyExpectedImprovement", X[:2], kind="perturbed", objective=risk_measures.CVaR(0.5, 3)),
    *[
        case("qSimpleRegret", kind="perturbed", objective=measure)
        for measure in (risk_measures.VaR(0.5, 3), risk_measures.WorstCase(3), risk_measures.Expectation(3))
    ],
    case(
        "qNoisyExpectedHypervolumeImprovement",
        REFERENCE,
        X[:2],
        kind="two perturbed",
        objective=multi_output_risk_measures.MultiOutputExpectation(3),
    ),
    case("FixedFeatureAcquisitionFunction", 2, [1], [0.5], q=1, wraps=True),
    case("PenalizedAcquisitionFunction", L2Penalty(X[0]), 0.1, q=1, wraps=True),
    case("PriorGuidedAcquisitionFunction", lambda points: points.mean(-1), q=1, wraps=True),
    case("MultiOutputAcquisitionFunctionWrapper", q=1, wraps=True),
]

# These need the covariance matrix, the noise or the data of a GP.
REFUSED_HERE = [
    case("qAnalyticProbabilityOfImprovement", 0.0),
    case("AnalyticExpectedUtilityOfBestOption"),
    case("PairwiseBayesianActiveLearningByDisagreement"),
    case("PathwiseThompsonSampling"),
    *[
        case(f"q{fidelity}{bound}MaxValueEntropy", POINTS, q=1)
        for fidelity in ("", "MultiFidelity")
        for bound in ("", "LowerBound")
    ],
    case("qJointEntropySearch", POINTS[:2], Y[:2, :1] + 2),
    case("qPredictiveEntropySearch", POINTS[:2]),
    case("qMultiObjectivePredictiveEntropySearch", POINTS[None, :2], kind="two"),
    case("qLowerBoundMultiObjectiveJointEntropySearch", POINTS[None, :2], Y[None, :2], BOXES, kind="two"),
    case("qLowerBoundMultiObjectiveMaxValueEntropySearch", BOXES, kind="two"),
    look_ahead("qKnowledgeGradient", kind="perturbed", objective=risk_measures.Expectation(3)),
]

REFUSED_BY_BOTORCH = {
    "not a `SingleTaskGP`": [case("NoisyExpectedImprovement", X), case("LogNoisyExpectedImprovement", X)],
    "require a SaasFullyBayesian": [case("qBayesianActiveLearningByDisagreement")],
    "must have `train_inputs`": [case("ProximalAcquisitionFunction", WEIGHTS.abs(), wraps=True)],
    "requires using a ModelList": [case("qHypervolumeKnowledgeGradient", REFERENCE, kind="two")],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "build", "kind", "q"), AGREE)
def test_it_agrees_with_the_model(name, build, kind, q):
    T = torch.rand(2, q, 1 if "FixedFeature" in name else 2)

    @torch.no_grad()
    def value(model):
        values = build(model)(T)
        return values.exp() if "Log" in name else values

    expected = value(model_of(kind))
    # BoTorch's own error, with the Sobol samples that `case` gives it.
    allowance = 0.01 * expected.abs().max()
    estimates = torch.stack([value(model) for model in path_models_of(kind, stratified=True)])
    standard_error = estimates.std(0) / NUM_REPEATS**0.5
    assert ((estimates.mean(0) - expected).abs() < 5 * standard_error + allowance).all()

    # Independent draws take the same route through the class. Their distribution is tested elsewhere.
    rough = value(path_models_of(kind, stratified=False)[0])
    assert rough.shape == estimates.shape[1:] == expected.shape
    assert rough.isfinite().all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "build", "kind", "q"), REFUSED_HERE)
def test_it_is_refused_with_the_way_out(name, build, kind, q):
    with pytest.raises(pw.UnsupportedError, match="the model itself"):
        build(path_models_of(kind, stratified=False)[0])(torch.rand(3, q, 2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("message", REFUSED_BY_BOTORCH)
def test_botorch_names_the_model_that_it_needs(message):
    for parameters in REFUSED_BY_BOTORCH[message]:
        _, build, kind, _ = parameters.values
        with pytest.raises(Exception, match=message):
            build(path_models_of(kind, stratified=False)[0])


def test_no_class_is_left_out():
    cases = [*AGREE, *REFUSED_HERE, *(entry for entries in REFUSED_BY_BOTORCH.values() for entry in entries)]
    concrete = {name for name, cls in CLASSES.items() if not inspect.isabstract(cls)}
    # The first is a part of the knowledge gradient. The second, in BoTorch 0.16, only says that it has been removed.
    exempt = {"ProjectedAcquisitionFunction", "qMultiObjectiveMaxValueEntropy"}
    assert concrete - {entry.values[0] for entry in cases} <= exempt
