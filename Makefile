PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test quick lint pytest sbibm notebooks docs

# make demo ARGS="--task ma2 --num-simulations 500 --seed 1"
demo: .venv/.package
	$(BIN)/python -m sbi_signature $(ARGS)

# Side by side, since mypy alone would leave a core idle for up to a minute.
test: .venv/.sbibm
	$(MAKE) --jobs 2 lint pytest

# The tests to run after each change. They touch every layer, and leave out the slow ones: most
# fits against exact posteriors, the child processes and the docs.
QUICK := tests/test_layout.py tests/runtime tests/samplers tests/kernels/test_kernels.py \
	tests/parameters/test_maps.py tests/parameters/test_support.py tests/noise/test_laws.py \
	tests/data/test_selection.py tests/data/test_tables.py tests/runs/test_store.py \
	tests/models/test_paper.py tests/plugin/test_sizes.py tests/plugin/test_storage.py \
	tests/calibration/test_concerns.py tests/calibration/test_reports.py tests/legacy

quick: .venv/.sbibm
	$(BIN)/ruff check .
	$(MAKE) pytest ARGS="$(QUICK) --ignore tests/runtime/test_threads.py"

lint: .venv/.sbibm
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests train sbi's own networks too, whose spinning threads crawl on shared cores.
pytest: .venv/.sbibm
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile $(ARGS)

sbibm: .venv/.sbibm
	$(BIN)/python -m benchmarks.accuracy.calibration c2st $(ARGS)

notebooks: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

# The notebooks are shown with their stored outputs. Open build/site/index.html.
docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

.venv/.package: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --editable ".[dev]"
	touch $@

.venv/.docs: .venv/.package
	$(INSTALL) --editable ".[docs]"
	touch $@

# sbibm pins an old sbi, so it goes in without its dependencies. Its ODE tasks import
# diffeqtorch and julia, but Julia itself is never started.
.venv/.sbibm: .venv/.dev
	$(INSTALL) --no-warn-conflicts pyro-ppl autograd future
	$(INSTALL) --no-deps sbibm diffeqtorch julia
	touch $@
