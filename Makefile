PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test check benchmark scaling chains paper

demo: $(VENV)/.runtime
	$(BIN)/elvg demo --out xlf_surface.json

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.dev
	$(BIN)/python experiments/benchmark.py $(TABLES) $(if $(CHAIN),--chain "$(CHAIN)")

scaling: $(VENV)/.dev
	$(BIN)/python experiments/scaling.py --out docs/scaling.png

chains: $(VENV)/.dev
	$(BIN)/python experiments/chains.py $(CHAINS)

paper: $(VENV)/.dev
	$(BIN)/python experiments/paper.py $(if $(BALARAMAN),--balaraman "$(BALARAMAN)")

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.runtime
