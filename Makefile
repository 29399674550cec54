# Each target builds the environment that it needs. PYTHON picks the interpreter: 3.11 gets PyMC 5, later ones PyMC 6.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
RUN := $(VENV)/bin/python
# Tests and benchmarks give each process one core.
SERIAL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint validate transitions bounds docs notebooks bench competitions release-check

demo: $(VENV)/has-demo
	$(RUN) examples/demo.py

test: $(VENV)/has-test
	$(SERIAL) $(RUN) -m pytest -q -n auto --dist loadfile

lint: $(VENV)/has-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

validate: $(VENV)/has-test
	$(SERIAL) $(RUN) -m pytest -q -n auto --thorough -m validation

transitions: $(VENV)/has-test
	$(SERIAL) $(RUN) -m tests.transitions

# The tests that reach other packages' internals, on the oldest and the newest versions that pyproject.toml allows.
bounds: bounds-lowest-direct bounds-highest

bounds-%: | $(RUN)
	$(RUN) -m uv venv --quiet --clear --python $(RUN) $(VENV)-$*
	$(RUN) -m uv pip install --python $(VENV)-$* --only-binary :all: --resolution $* -r pyproject.toml
	$(RUN) -m uv pip install --quiet --python $(VENV)-$* pytest
	$(SERIAL) NUMBA_CACHE_DIR=$(abspath $(VENV)-$*)/kernels $(VENV)-$*/bin/python -m pytest -q @.ci/internals.txt

docs: $(VENV)/has-docs
	$(RUN) -m sphinx -W --keep-going -q docs build/docs

notebooks: $(VENV)/has-notebooks
	$(RUN) notebooks/run.py

bench: $(VENV)/has-bench
	$(SERIAL) $(RUN) -m benchmarks.run

# Pass options of the benchmark as in `make competitions OPTIONS="--development --every 10"`.
competitions: $(VENV)/has-bench $(VENV)-peers/has-statsforecast
	$(RUN) -m benchmarks.competitions --folder build/competitions --peer-python $(abspath $(VENV)-peers)/bin/python $(OPTIONS)

# statsforecast needs an older pandas, so it gets an environment of its own.
$(VENV)-peers/has-statsforecast: | $(RUN)
	$(RUN) -m uv venv --quiet --clear --python $(RUN) $(@D)
	$(RUN) -m uv pip install --quiet --compile-bytecode --python $(@D) statsforecast
	touch $@

release-check: $(RUN)
	$(RUN) .ci/release_check.py

$(RUN):
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet uv

# Without bytecode, importing PyMC takes many seconds.
$(VENV)/has-%: pyproject.toml | $(RUN)
	$(RUN) -m uv pip install --quiet --compile-bytecode --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
