PYTHON ?= python3
# The CPU build that the tests are run on. Set TORCH=torch for the latest, with CUDA.
TORCH ?= torch==2.13.0
# What installs into the environment of a rule. `.ci/run` takes uv, which is faster.
PIP ?= $(@D)/bin/pip
INSTALL = VIRTUAL_ENV=$(@D) $(PIP) install --quiet
PARALLEL = -n 2 --dist worksteal
# These load no framework, so `test` runs them and `test-torch` does not.
WITHOUT_FRAMEWORK = common/test_locks.py paper theory transmission test_link.py \
	campaign/test_intervals.py campaign/test_reports.py campaign/test_scenario.py \
	channels/test_files.py coding/test_design.py design/test_bobs_antennas.py \
	design/test_messages.py design/test_optimize.py design/test_proven.py \
	calibration/test_statistics.py
# Without bytecode, each process that a test starts would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE
# One thread for each process of tests, in which glibc keeps the memory of large arrays for reuse.
TESTING = OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=536870912

.PHONY: run test test-torch test-slow test-slow-tf test-slow-torch docs tutorial lint
.PHONY: bench bench-tf bench-torch environments check-install check-lowest check-newest

run: .venv/installed
	.venv/bin/finsec run scenarios/quickstart.toml --out results/quickstart

test: .venv/installed
	$(TESTING) .venv/bin/pytest $(PARALLEL) -m "not slow"

test-torch: .venv-torch/installed
	$(TESTING) .venv-torch/bin/pytest $(PARALLEL) -m "not slow" \
		$(WITHOUT_FRAMEWORK:%=--ignore=tests/%)

test-slow: test-slow-tf test-slow-torch

test-slow-tf: .venv/docs-installed
	$(TESTING) .venv/bin/pytest $(PARALLEL) -m slow

test-slow-torch: .venv-torch/installed
	$(TESTING) .venv-torch/bin/pytest $(PARALLEL) -m "slow and not tensorflow" \
		$(WITHOUT_FRAMEWORK:%=--ignore=tests/%)

docs: .venv/docs-installed
	rm -rf docs/_build
	TF_CPP_MIN_LOG_LEVEL=3 .venv/bin/sphinx-build --quiet --fail-on-warning \
		--conf-dir docs/_site . docs/_build/html
	@echo Open docs/_build/html/index.html

tutorial: .venv/docs-installed
	TF_CPP_MIN_LOG_LEVEL=3 .venv/bin/python -c "import nbclient, nbformat; \
		path = 'examples/tutorial.ipynb'; \
		nbformat.write(nbclient.execute(nbformat.read(path, 4), record_timing=False), path)"

bench: bench-tf bench-torch

bench-tf: .venv/installed
	.venv/bin/pip install --quiet cvxpy
	.venv/bin/python benchmarks/run.py

bench-torch: .venv-torch/installed
	.venv-torch/bin/pip install --quiet cvxpy
	.venv-torch/bin/python benchmarks/run.py

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

check-install: .venv/installed
	$(TESTING) PYTHON=$(PYTHON) bash .ci/check-install

check-lowest:
	$(TESTING) PYTHON=$(PYTHON) TORCH="$(TORCH)" bash .ci/check-lowest

check-newest:
	bash .ci/check-newest

# One after the other, since each writes the package's metadata into the checkout.
environments:
	$(MAKE) --jobs 1 .venv/docs-installed .venv-torch/installed

# TensorFlow is named first, or uv would take an older one for the sake of the newest h5py.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) tensorflow --editable ".[tf,cluster,fast,dev]"
	touch $@

.venv/docs-installed: .venv/installed
	$(INSTALL) --editable ".[docs]"
	touch $@

.venv-torch/installed: pyproject.toml
	$(PYTHON) -m venv .venv-torch
	.venv-torch/bin/pip install --quiet "$(TORCH)"
	$(INSTALL) --editable ".[torch,cluster,fast,dev]"
	touch $@
