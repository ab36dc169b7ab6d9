PYTHON ?= python3
BIN := .venv/bin
# Each target installs only what it needs, in the versions that development uses.
INSTALL := $(BIN)/pip install -q --no-compile -c requirements-dev.txt
PYTEST := -m pytest -q -n 2 --dist worksteal
# These have installs and targets of their own.
CORE := $(addprefix --ignore ,test/ax_platform test/cuda test/paths/test_export.py test/test_install.py test/test_tutorials.py)
# The tests free and take memory all the time. Let glibc keep it.
test test-oldest: export MALLOC_TRIM_THRESHOLD_ = 1000000000
test test-oldest: export MALLOC_MMAP_THRESHOLD_ = 1000000000

.PHONY: demo docs fuzz test test-ax test-cuda test-export test-install test-oldest test-triton test-tutorials

demo: .venv/package
	$(INSTALL) matplotlib statsmodels
	$(BIN)/python tutorials/co2.py

docs: .venv/package
	$(INSTALL) -r docs/requirements.txt
	$(BIN)/mkdocs build --strict

MINUTES ?= 10
fuzz: .venv/tests
	PYTHONPATH=test $(BIN)/python test/fuzz/test_operations.py --minutes $(MINUTES) $(if $(SEED),--seed $(SEED))

test: .venv/tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python $(PYTEST) $(CORE)

test-ax: .venv/tests
	$(INSTALL) ax-platform matplotlib
	$(BIN)/python $(PYTEST) test/ax_platform

test-cuda: .venv/tests
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('Nothing was tested: there is no CUDA device, or torch is a CPU build. make test-triton runs the checks that need no GPU.')"
	$(BIN)/python -m pytest -q -k cuda $(CORE)
	$(BIN)/python -m pytest -q test/cuda
	cd benchmarks && ../$(BIN)/python speed.py --device cuda

test-export: .venv/tests
	$(INSTALL) onnx onnxruntime onnxscript
	$(BIN)/python $(PYTEST) test/paths/test_export.py

test-install: .venv/tests
	$(INSTALL) build
	$(BIN)/python $(PYTEST) test/test_install.py

test-oldest: .venv-oldest/tests
	.venv-oldest/bin/python $(PYTEST) $(CORE)

# A CUDA build of torch brings its own Triton.
test-triton: .venv/tests
	$(BIN)/python -c "import triton" 2>/dev/null || $(INSTALL) triton==3.9.0
	$(BIN)/python $(PYTEST) test/cuda

test-tutorials: .venv/tests
	$(INSTALL) jupytext matplotlib mlxtend POT statsmodels
	$(BIN)/python $(PYTEST) test/test_tutorials.py

# torch goes first and alone, so that nothing else picks its build.
.venv/package: requirements-dev.txt setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) $$(grep '^torch==' requirements-dev.txt)
	$(INSTALL) -e .
	touch $@

.venv/tests: .venv/package
	$(INSTALL) hypothesis jax jaxlib mypy numpyro pytest pytest-xdist ruff safetensors scikit-fem
	touch $@

.venv-oldest/tests: requirements-oldest.txt setup.cfg
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q --no-compile -r requirements-oldest.txt -e .
	touch $@
