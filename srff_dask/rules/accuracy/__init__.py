"""How far features are from the kernel: exact, sampled and spectral errors, and comparisons."""
