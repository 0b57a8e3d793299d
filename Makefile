PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test studies lint benchmarks notebooks sanitize check-wheel

demo: $(READY)
	$(BIN)/python -m torchdmh.examples.bodyfat

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

studies: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m study

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(READY)
	$(BIN)/pip install --quiet -r requirements-benchmarks.txt
	$(BIN)/python -m benchmarks

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py

sanitize: $(READY)
	scripts/sanitize.sh $(BIN)/python

check-wheel: $(READY)
	scripts/check_wheel.sh $(BIN)/python

$(VENV)/.requirements: requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r requirements.txt
	touch $@

$(READY): $(VENV)/.requirements setup.py setup.cfg $(wildcard csrc/*)
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@
