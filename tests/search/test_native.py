import ctypes
import itertools

import numpy as np
import pytest

from socfw.expressions.graph import OPERATIONS, Expr
from socfw.search.codegen import Generator

AWKWARD = [0.0, 1.0, -1.0, 2.0, 0.5, -2.5, 3.5, 1e-300, 1e300, np.inf, -np.inf, np.nan]
TWO = "add subtract multiply divide power remainder minimum maximum less_equal less equal logical_and logical_or"


@pytest.mark.parametrize("looped", [False, True])
def test_each_compiled_operation_is_numpys(looped):
    cases = np.array(list(itertools.product(AWKWARD, repeat=2))).T
    cases, width = np.vstack([cases, np.arange(cases.shape[1])]), cases.shape[1]
    counts = {name: 3 if name == "where" else 2 if name in TWO.split() else 1 for name in OPERATIONS}
    variables = tuple(Expr("variable", value=k) for k in range(3))
    outputs = {width * (4 + k): Expr(name, variables[:count]) for k, (name, count) in enumerate(counts.items())}
    code = Generator(width * (4 + len(outputs)))
    if looped:
        code.add_loop(3, {k: width * (1 + k) for k in range(3)}, outputs)
    else:
        code.add_points([outputs], 0b111)
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(code.compiled())
    memory = np.array(code.memory)
    rows, found = memory.reshape(-1, width), np.empty((len(outputs), width))
    if looped:
        memory[3], rows[1:4] = width, cases
        function(memory.ctypes.data, 0)
        found = rows[4:]
    else:
        for j in range(width):
            memory[:3] = cases[:, j]
            function(memory.ctypes.data, 0)
            found[:, j] = rows[4:, 0]
    with np.errstate(all="ignore"):
        for row, (name, count) in zip(found, counts.items()):
            np.testing.assert_allclose(row, OPERATIONS[name](*cases[:count]), rtol=1e-14, err_msg=name)
