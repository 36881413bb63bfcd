import numpy as np

from glarp_dask._core.jit import inner, kernel


@inner
def square(value):
    return value * value


@inner
def sum_of_squares(values):
    total = 0.0
    for value in values:
        total += square(value)
    return total


def test_inner_kernels_get_machine_code_only_inside_their_caller():
    def norm(values):
        return np.sqrt(sum_of_squares(values))

    compiled = kernel()(norm)
    compiled._cache.disable()
    assert compiled(np.array([3.0, 4.0])) == 5
    (callee,) = sum_of_squares.overloads.values()
    assert callee.fndesc.mangled_name + ":" not in callee.library.get_asm_str()
