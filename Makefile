PYTHON ?= python3
BIN := .venv/bin
# The versions that development uses. Each target installs only what it needs of them.
INSTALL := $(BIN)/pip install -q -c requirements-dev.txt
PYTEST := -m pytest -q -n 2 --dist worksteal
HEAVY := --ignore test/ax_platform --ignore test/cuda --ignore test/test_install.py

.PHONY: demo test test-ax test-triton test-cuda test-oldest test-install docs

demo: .venv/package
	$(INSTALL) matplotlib statsmodels
	$(BIN)/python tutorials/co2.py

test: .venv/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python $(PYTEST) $(HEAVY)

test-ax: .venv/development
	$(INSTALL) ax-platform==1.3.1
	$(BIN)/python $(PYTEST) test/ax_platform

# What can be proved about CUDA with no GPU. A CUDA build of torch brings its own Triton.
test-triton: .venv/development
	$(BIN)/python -c "import triton" 2>/dev/null || $(INSTALL) triton==3.9.0
	$(BIN)/python $(PYTEST) test/cuda

test-cuda: .venv/development
	@$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('There is no CUDA device, or torch is a CPU build, so nothing was tested. make test-triton runs the checks that need none.')"
	$(BIN)/python -m pytest -q -k cuda --ignore test/ax_platform
	cd benchmarks && ../$(BIN)/python speed.py --device cuda

test-oldest: .venv-oldest/development
	.venv-oldest/bin/python $(PYTEST) $(HEAVY) --ignore test/test_tutorials.py

test-install: .venv/development
	$(BIN)/python -m pytest -q test/test_install.py

docs: .venv/package
	$(INSTALL) -r docs/requirements.txt
	$(BIN)/mkdocs build --strict

# torch goes first and alone, so that nothing else picks its build.
.venv/package: requirements-dev.txt setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) $$(grep '^torch==' requirements-dev.txt)
	$(INSTALL) -e .
	touch $@

.venv/development: .venv/package
	$(INSTALL) -r requirements-dev.txt
	touch $@

.venv-oldest/development: requirements-oldest.txt setup.cfg
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q --no-compile -r requirements-oldest.txt -e .
	touch $@
