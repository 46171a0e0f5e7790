"""The standard's namespace for NumPy, with the commonest functions taken straight to C.

At a thousand particles, NumPy's Python wrappers cost more than the work that they wrap. Only the
package's own code sees this namespace: a model gets the ordinary one.
"""

from types import ModuleType

import array_api_compat.numpy as standard
import numpy as np

from ._arrays import Array

xp = ModuleType(standard.__name__)
vars(xp).update({name: x for name, x in vars(standard).items() if not name.startswith("_")})


def _reduction(operation: np.ufunc) -> object:
    def reduce(x: Array, axis: int | None = None, **options: object) -> Array:
        return operation.reduce(x, axis, **options)

    return reduce


vars(xp).update(
    __array_namespace_info__=standard.__array_namespace_info__,
    sum=_reduction(np.add),
    max=_reduction(np.maximum),
    min=_reduction(np.minimum),
    any=_reduction(np.logical_or),
    all=_reduction(np.logical_and),
    argmax=lambda x, axis=None: x.argmax(axis),
    reshape=lambda x, shape: x.reshape(shape),
    matrix_transpose=lambda x: x.swapaxes(-2, -1),
    permute_dims=lambda x, axes: x.transpose(axes),
)
