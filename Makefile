PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Servers for the tests of real services are installed here.
export SRFF_TOOLS ?= $(CURDIR)/.tools
# These two pin OpenBLAS to an old kernel on some machines, which distorts every ratio.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python

# Some tests of every layer, none of which starts many processes or tunes at length.
QUICK := preprocessing execution released test_imports.py \
	compute/test_feature_forms.py compute/test_pairs.py theory/kernels/test_values.py \
	theory/quadrature/test_hadamard.py theory/quadrature/test_radial.py \
	theory/quadrature/test_spherical.py io/test_csv_forms.py io/test_parquet.py \
	io/containers/test_labels.py io/files/test_specifications.py dataset/test_encoding.py \
	rules/learning rules/test_construction.py rules/test_rule.py rules/test_learned_rules.py \
	rules/test_losses.py rules/accuracy/test_error.py store/test_destination.py \
	store/test_format_1.py jobs/test_featurize.py jobs/test_kept.py jobs/test_resuming.py \
	drift/test_monitoring.py models/test_passes.py models/test_quantiles.py \
	models/test_raw_tables.py sklearn/test_inputs.py cli/test_prepare.py

.PHONY: demo quick test lint soak s3-test cluster-test kubernetes-test slurm-test package-test torch-test benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q srff_dask
	touch $@

demo: $(VENV)/installed-demo
	$(BIN)/python examples/demo.py

quick: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(addprefix tests/,$(QUICK))

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(SRFF_TOOLS)/s3/bin/minio:
	tests/install_tools.sh $(SRFF_TOOLS)/s3 minio-server

# Each of the test processes starts a MinIO of its own on loopback. Most of their time is waiting.
s3-test: $(VENV)/installed-dev $(SRFF_TOOLS)/s3/bin/minio
	$(BIN)/python -m pytest -v -n 3 --dist worksteal tests/s3/real_*.py

# Linux, as root. Every server runs in namespaces that have no route out, and ends with them.
cluster-test: $(VENV)/installed-dev $(SRFF_TOOLS)/s3/bin/minio
	tests/cluster/isolated.sh $(BIN)/python -m pytest -v tests/cluster/real_hosts.py

$(SRFF_TOOLS)/kubernetes/bin/kubelet:
	tests/install_tools.sh $(SRFF_TOOLS)/kubernetes 'kubernetes-server=1.34' \
		'kubernetes-client=1.34' 'kubernetes-node=1.34' etcd crun buildah

# These are unpacked and not installed, which would start a service of the system's.
$(SRFF_TOOLS)/debian/usr/bin/containerd:
	mkdir -p $(SRFF_TOOLS)/debian
	apt-get update -qq
	cd $(SRFF_TOOLS)/debian && apt-get download netavark containernetworking-plugins containerd \
		&& for package in *.deb; do dpkg-deb --extract $$package . && rm $$package || exit; done

# Debian 12, as root, with a CPython 3.13 on PATH or in pyenv.
kubernetes-test: $(VENV)/installed-dev $(SRFF_TOOLS)/s3/bin/minio \
		$(SRFF_TOOLS)/kubernetes/bin/kubelet $(SRFF_TOOLS)/debian/usr/bin/containerd
	$(BIN)/python -m tests.cluster.images $(SRFF_TOOLS)/images
	tests/cluster/isolated.sh $(BIN)/python -m pytest -v -rP --show-capture=stdout \
		tests/cluster/real_kubernetes.py; status=$$?; rm -r $(SRFF_TOOLS)/images; exit $$status

# Debian or Ubuntu. The test starts daemons of its own, and uses none of the system's.
slurm-test: $(VENV)/installed-dev
	@for program in slurmctld slurmd sbatch munged; do \
		PATH="$$PATH:/usr/sbin" command -v $$program >/dev/null && continue; \
		apt="$$([ "$$(id -u)" = 0 ] || echo sudo) env DEBIAN_FRONTEND=noninteractive apt-get"; \
		$$apt update && $$apt install --yes --no-install-recommends \
			slurmctld slurmd slurm-client munge; exit; \
	done
	$(BIN)/python -m pytest -v -rP --show-capture=stdout tests/cluster/real_slurm.py

# PYTHONS may list interpreters. Otherwise 3.11 and 3.13 come from PATH, then from pyenv.
package-test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -v -rP --show-capture=stdout tests/packaging/installs.py

# PyTorch is large, so its tests stay apart from the others.
torch-test: $(VENV)/installed-dev $(VENV)/installed-torch-test
	$(BIN)/python -m pytest -n 2 --dist worksteal tests/pytorch/torch_*.py

soak: $(VENV)/installed-dev
	$(BIN)/python -m tests.survival.soak 1000
	$(BIN)/python -m tests.survival.nights 500

benchmarks: $(VENV)/installed-dev $(VENV)/installed-torch-test
	for name in command throughput uploads nightly feeding reading data_loader transform scale \
			reduction ridge accuracy kernels spectra compact tradeoffs categories models \
			raw_tables text explanations ablation drift monitoring windows pca; do \
		$(BENCH) -m benchmarks.$$name || exit; \
	done
