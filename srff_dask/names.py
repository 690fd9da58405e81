"""The names that options take. The command line's help reads them without loading NumPy."""

PAPER_METHODS = ("sr-mc", "sr-omc", "sr-somc", "sr-okq-mc", "sr-okq-omc", "sr-okq-somc")
BASELINES = ("rff", "orf", "qmc", "ssr")
METHODS = (*PAPER_METHODS, "sr-sorf", *BASELINES)
FIT_METHODS = ("auto", *METHODS)
EFFORTS = ("none", "quick", "normal", "thorough")
