PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
STUDIES := accuracy paper samplers fisher_vs_posterior calibration detection realism real_light benchmark \
	cautions resilience profiles fields exact_fields weighing population maps light_curves interferometer \
	targets host jobs waiting scaling

.PHONY: install demo test test-all docs lint studies-quick

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	$(BIN)/iifit demo --overwrite

# The unit tests, and one whole run of each use.
test: install
	$(PYTEST) -m "not slow"

# The statistical tests and long whole runs, which `make test` leaves out.
# Those of one file run in one process, and so share their trained networks.
test-all: install
	$(PYTEST) -m slow --dist loadfile

docs: install
	$(BIN)/python docs/build.py
	$(BIN)/zensical build --clean --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Two at a time, each with one thread of torch, whose idle ones would spin.
studies-quick: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[benchmark]"
	work=$$(mktemp -d) && printf '%s\n' $(STUDIES) | OMP_NUM_THREADS=1 \
		xargs -P 2 -I STUDY $(BIN)/python -m validation.STUDY --quick --work $$work && rm -r $$work
