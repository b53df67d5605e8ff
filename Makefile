export PATH := $(CURDIR)/.venv/bin:$(PATH)
# These runs stay on one machine, which may have fewer cores than ranks, and may be a container.
export UCX_TLS ?= self,sm,tcp
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export MPIEXEC_TIMEOUT ?= 900
YIELDING := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=25
PYTHON_IN_VENV := .venv/bin/python
RANKS ?= 2

.PHONY: setup demo test test-manual test-alone test-shared test-install test-image lint bench lock

setup: .venv/.ready

.venv/.ready: pyproject.toml requirements.lock tools/make-venv
	PATH="$${PATH#*:}" tools/make-venv
	touch $@

demo: setup
	env mpirun -n $(RANKS) $(PYTHON_IN_VENV) demos/square2d.py

test: setup
	$(MAKE) --no-print-directory --jobs 3 test-manual test-alone test-shared
	env mpirun -n 2 $(PYTHON_IN_VENV) -m pytest -q -m long
	env $(YIELDING) mpirun -n 3 $(PYTHON_IN_VENV) -m pytest -q -m "not long"

# The serial run, in three parts side by side.
test-manual:
	OPENBLAS_NUM_THREADS=1 $(PYTHON_IN_VENV) -m pytest -q tests/test_docs.py
test-alone:
	OPENBLAS_NUM_THREADS=1 $(PYTHON_IN_VENV) -m pytest -q -m serial --ignore tests/test_docs.py
test-shared:
	OPENBLAS_NUM_THREADS=1 $(PYTHON_IN_VENV) -m pytest -q -m "not serial"

test-install:
	tools/test-install

test-image:
	tools/test-image

lint: setup
	$(PYTHON_IN_VENV) -m ruff check
	$(PYTHON_IN_VENV) -m ruff format --check
	$(PYTHON_IN_VENV) -m mypy
	env lint-imports --no-cache

bench: setup
	$(PYTHON_IN_VENV) -m pip install --quiet pycaputo==0.10.3
	$(PYTHON_IN_VENV) benchmarks/run.py $(ONLY)

lock:
	uv pip compile pyproject.toml --all-extras --generate-hashes --no-header --no-annotate \
		--python-version 3.12 --python-platform x86_64-manylinux_2_34 -o requirements.lock
