PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The suite runs on two workers, so each keeps to one BLAS thread.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

.PHONY: demo test test-oldest validity install check suite docs package

demo:
	$(PYTHON) -m venv $(VENV)-demo
	$(VENV)-demo/bin/pip install -q -e ".[examples]"
	$(VENV)-demo/bin/python docs/examples/cars.py

test:
	$(MAKE) install
	$(MAKE) check suite docs package

validity:
	$(PYTEST) -m validity

# What can differ under the oldest scikit-learn: our use of its interface, and the reading of models.
# lifelines needs pandas below 3, so it is tested here alone.
OLDEST = tests/core/adapters tests/core/fitted tests/core/inputs tests/release tests/storage \
	tests/repair/test_repair.py tests/repair/test_formula.py tests/diagnosis/test_cox.py \
	tests/model_selection tests/test_contract.py tests/test_estimator_checks.py
test-oldest:
	$(MAKE) install VENV=$(VENV)-oldest PINS="scikit-learn==1.6.* lifelines"
	$(MAKE) suite VENV=$(VENV)-oldest TESTS="$(OLDEST)"

install:
	$(PYTHON) -m venv --clear $(VENV)
	$(BIN)/pip install -q -e ".[dev]" $(PINS)

check:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

suite:
	$(PYTEST) $(TESTS)

docs:
	$(PYTEST) -m manual tests/test_docs.py
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

package:
	$(BIN)/python .ci/check_package.py
