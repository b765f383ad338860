# make lint                       everything below
# make lint TIDY_FILES='a.c b.c'  clang-tidy, which is the slow part, on these files alone

SOURCE_FOLDERS := xtypes xseg cached peers tools tests .ci
TIDY_FILES ?= $(filter %.c,$(C_FILES))
# Steps of the path analysis for each function. Clang's own 225000 take nearly four times as long.
TIDY_STEPS ?= 40000

# Files with this ending, and scripts whose first line names one of these interpreters.
scripts = $(sort $(shell find $(SOURCE_FOLDERS) -type f -name '*.$(1)'; \
	find $(SOURCE_FOLDERS) -type f ! -name '*.*' -exec awk \
		'/^.!.*[ \/]($(2))$$/ { print FILENAME } { nextfile }' {} +))
SHELL_FILES = $(call scripts,sh,sh|bash)
PYTHON_FILES = $(call scripts,py,python3)

LINTS := lint-layers lint-format lint-shell lint-python lint-tidy
.PHONY: lint lint-tools $(LINTS)

lint: $(LINTS)

$(LINTS): | lint-tools
lint-tools:
	@tools/packages --list build lint

lint-layers:
	@echo "  LINT  layers"
	@awk -f tools/layers.awk $(C_FILES)

lint-format:
	@echo "  LINT  clang-format"
	@clang-format --dry-run --Werror $(C_FILES)

lint-shell:
	@echo "  LINT  shellcheck"
	@shellcheck $(SHELL_FILES)

# As modules, because the commands in PATH may belong to another installation of Python.
lint-python:
	@echo "  LINT  black, flake8"
	@$(PYTHON) -m black --quiet --check --diff --line-length 100 $(PYTHON_FILES)
	@$(PYTHON) -m flake8 $(PYTHON_FILES)

# Each file's report is held back until it is whole, and is shown only if the file fails.
lint-tidy:
	@echo "  LINT  clang-tidy"
	@printf '%s\n' $(TIDY_FILES) | xargs -r -P $(JOBS) -I {} sh -c \
		'report=$$(clang-tidy --quiet "$$@" 2>&1) || { printf "%s\n" "$$report"; exit 1; }' \
		sh {} -- $(LANGUAGE) $(WARNINGS) -fno-caret-diagnostics \
		-Xclang -analyzer-config -Xclang max-nodes=$(TIDY_STEPS)
