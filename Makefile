PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
NEWEST := $(VENV)-newest
OLDEST_TESTS := batch cli dividends grid inference layouts matrices quantlib readers refine report shocks vendors

# Other people's quotes, for the benchmark. It runs without those that are absent.
DATA ?= ../shared/data
TABLES ?= $(wildcard $(DATA)/tables/kahale_spx.csv $(DATA)/tables/sx5e_andreasen_huge.csv)
CHAIN ?= $(wildcard $(DATA)/chains/gatheral_spx_ivols_2023-02-15.csv)
HELD_OUT ?= $(wildcard $(DATA)/chains/cboe_spx_*)
CBOE ?= $(wildcard $(DATA)/chains/cboe_spx_2022-06-10_quotedata.csv)

.PHONY: demo test slow optimised check manual site package oldest newest startup benchmark \
  accelerator scaling chains paper

demo: $(VENV)/.runtime
	$(BIN)/elvg demo --out xlf_surface.json --report xlf_report.html

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow and not lattices"

slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "slow and not lattices"

optimised: $(VENV)/.dev
	XLA_FLAGS= $(BIN)/pytest -n 2 --dist loadfile -m "optimised or lattices"

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

manual: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/release/test_manual.py

site: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

package: $(VENV)/.dev
	$(BIN)/pytest -n 2 tests/release/test_package.py

oldest: $(OLDEST)/.pinned
	$(OLDEST)/bin/pytest -n 2 --dist loadfile -k "not (full_spx or real_chain or adam)" \
	  $(wildcard $(OLDEST_TESTS:%=tests/*/test_%.py))

# What a new user gets: the newest Python and JAX, with the compiler settings of users.
newest: $(NEWEST)/.installed
	$(NEWEST)/bin/python -c 'import jax, sys; print("Python", sys.version, "JAX", jax.__version__)'
	XLA_FLAGS= $(NEWEST)/bin/pytest -n 2 --dist loadfile -m "not slow or newest" tests/runtime

startup: $(VENV)/.dev
	$(BIN)/python experiments/startup.py $(TABLES) $(if $(CBOE),--cboe "$(CBOE)")

benchmark: startup
	$(BIN)/python experiments/benchmark.py $(TABLES) $(if $(CHAIN),--chain "$(CHAIN)") \
	  --held-out $(HELD_OUT)

accelerator: $(VENV)/.dev
	$(BIN)/python experiments/accelerator.py $(firstword $(TABLES)) --steps

scaling: $(VENV)/.dev
	$(BIN)/python experiments/scaling.py --out docs/scaling.png

chains: $(VENV)/.dev
	$(BIN)/python experiments/chains.py $(CHAINS)

paper: $(VENV)/.dev
	$(BIN)/python experiments/paper.py $(if $(BALARAMAN),--balaraman "$(BALARAMAN)")

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[plot]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.runtime

# Each "name>=version" of pyproject.toml becomes "name==version".
$(OLDEST)/.pinned: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n 's/.*"\([A-Za-z][A-Za-z-]*\)>=\([0-9.a-z]*\)".*/\1==\2/p' $< > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check \
	  --constraint $(OLDEST)/pins.txt --editable '.[test]'
	touch $@

# micromamba brings the newest Python, or the one that NEWEST_PYTHON names, as in "python=3.14".
# Without it, this is the newest JAX that $(PYTHON) can have.
NEWEST_PYTHON ?= python
$(NEWEST)/.installed: pyproject.toml
	rm -rf $(NEWEST)
	if command -v micromamba >/dev/null; then \
	  micromamba create --quiet --yes --prefix $(abspath $(NEWEST)) --channel conda-forge \
	    "$(NEWEST_PYTHON)" pip; \
	else $(PYTHON) -m venv $(NEWEST); fi
	$(NEWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
	  --editable '.[dask]' hypothesis pytest pytest-xdist
	touch $@
