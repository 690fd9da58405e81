"""scikit-learn's kernels, which ours must equal."""

from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from sklearn.metrics.pairwise import laplacian_kernel

NEW_KERNELS = [
    ("matern", 0.5),
    ("matern", 0.8),
    ("matern", 2.5),
    ("rational-quadratic", 0.7),
    ("laplacian", None),
]
KERNEL_CASES = [("gaussian", None), *NEW_KERNELS]


def sklearn_kernel(name, nu, X, Y=None, sigma=1.0):
    if name == "laplacian":
        return laplacian_kernel(X, Y, gamma=1 / sigma)
    if name == "matern":
        return Matern(sigma, nu=nu)(X, Y)
    return (RBF(sigma) if name == "gaussian" else RationalQuadratic(sigma, alpha=nu))(X, Y)
