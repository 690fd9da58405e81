"""The names and limits of options. The command line's help reads them without loading NumPy."""

PAPER_METHODS = ("sr-mc", "sr-omc", "sr-somc", "sr-okq-mc", "sr-okq-omc", "sr-okq-somc")
BASELINES = ("rff", "orf", "qmc", "ssr")
METHODS = (*PAPER_METHODS, "sr-sorf", *BASELINES)
FIT_METHODS = ("auto", *METHODS, "pca", "dense")
# Each is a module of `kernels`.
KERNELS = ("gaussian", "matern", "rational-quadratic", "laplacian")
KERNEL_ALIASES = {"rbf": "gaussian"}
# One row of so many float64 features fills a whole chunk.
MOST_FEATURES = 2**20
COMPARED_METHODS = ("tuned", *METHODS, "pca")
LEARNING = ("auto", "scales", "nodes")
TASKS = ("regression", "classification", "counts")
EFFORTS = ("none", "quick", "normal", "thorough")
