PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-ax

demo: .venv/installed
	$(BIN)/python tutorials/co2.py

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore test/ax_platform

test-ax: .venv/installed
	$(BIN)/pip install -q -r requirements-dev.txt ax-platform==1.3.1
	$(BIN)/pytest -q -n 2 test/ax_platform

# torch goes first and alone, so that nothing else picks its build.
.venv/installed: requirements-dev.txt setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q $$(grep '^torch==' requirements-dev.txt)
	$(BIN)/pip install -q -r requirements-dev.txt
	$(BIN)/pip install -q --no-deps -e .
	touch $@
