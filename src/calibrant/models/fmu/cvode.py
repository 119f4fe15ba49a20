"""Integrate a model-exchange FMU with SUNDIALS' CVODE (BDF), by FMPy's bindings.

FMPy's own solver class sets no inputs within a step, ignores an FMU's errors, and frees no memory.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from fmpy import sundials
from fmpy.fmi1 import FMICallException
from fmpy.sundials import libraries

from calibrant.errors import OutputError
from calibrant.models.fmu.instance import FATAL, Instance

_MAX_STEPS = 100_000  # between two halts; heuristic
_FEWEST_STEPS = 50  # in the whole simulation, as in FMPy


def _bound(library: Any, name: str, *types: Any) -> Any:
    function = getattr(library, name)
    function.argtypes = types
    return function


_set_stop_time = _bound(
    libraries.sundials_cvode, "CVodeSetStopTime", ctypes.c_void_p, ctypes.c_double
)
_free_solver = _bound(libraries.sundials_core, "SUNLinSolFree", ctypes.c_void_p)
_free_matrix = _bound(libraries.sundials_core, "SUNMatDestroy", ctypes.c_void_p)
_free_context = _bound(libraries.sundials_core, "SUNContext_Free", ctypes.c_void_p)
_clear_handlers = _bound(libraries.sundials_core, "SUNContext_ClearErrHandlers", ctypes.c_void_p)


class Integrator:
    """`set_time` gives the FMU a time, and the inputs there. With no states, it has a dummy one."""

    def __init__(
        self,
        instance: Instance,
        sizes: tuple[int, int],
        set_time: Callable[[float], None],
        span: tuple[float, float],
        tolerance: float,
    ) -> None:
        self._fmu = fmu = instance.fmu
        self._states, self._indicators = sizes
        self._set_time, self._tolerance = set_time, tolerance
        self._derivatives = (
            fmu.getDerivatives if instance.is_fmi2 else fmu.getContinuousStateDerivatives
        )
        self._error: Exception | None = None
        self._message, self._reached = "", ctypes.c_double()
        self._context = context = sundials.SUNContext()
        sundials.SUNContext_Create(sundials.SUN_COMM_NULL, ctypes.byref(context))
        self._callbacks = right_side, roots, on_error = (
            sundials.CVRhsFn(self._right_side),
            sundials.CVRootFn(self._roots),
            sundials.SUNErrHandlerFn(self._on_error),
        )
        _clear_handlers(context)
        sundials.SUNContext_PushErrHandler(context, on_error, None)
        size = max(self._states, 1)
        self._x, self._absolute = (sundials.N_VNew_Serial(size, context) for _ in range(2))
        self._x_data = sundials.NV_DATA_S(self._x)
        self._x_data[0] = 1.0
        self._memory = memory = sundials.CVodeCreate(sundials.CV_BDF, context)
        self._matrix = sundials.SUNDenseMatrix(size, size, context)
        self._solver = sundials.SUNLinSol_Dense(self._x, self._matrix, context)
        sundials.CVodeInit(memory, right_side, span[0], self._x)
        sundials.CVodeRootInit(memory, self._indicators, roots)
        sundials.CVodeSetLinearSolver(memory, self._solver, self._matrix)
        sundials.CVodeSetMaxStep(memory, (span[1] - span[0]) / _FEWEST_STEPS)
        sundials.CVodeSetMaxNumSteps(memory, _MAX_STEPS)
        sundials.CVodeSetNoInactiveRootWarn(memory)

    def restart(self, time: float) -> None:
        """Start from the FMU's states, as after an event."""
        data = sundials.NV_DATA_S(self._absolute)
        data[0] = 1.0
        if self._states:
            self._fmu.getContinuousStates(self._x_data, self._states)
            self._fmu.getNominalsOfContinuousStates(data, self._states)
        nominal = np.ctypeslib.as_array(data, (max(self._states, 1),))
        nominal[:] = self._tolerance * np.where(nominal > 0, nominal, 1.0)
        sundials.CVodeReInit(self._memory, time, self._x)
        sundials.CVodeSVtolerances(self._memory, self._tolerance, self._absolute)

    def advance(self, time: float, limit: float) -> tuple[float, bool]:
        """Integrate to a time, with no step past `limit`, and give the FMU the states there.

        Returns:
            The time reached, and whether an event indicator changed its sign there.
        """
        self._error = None
        _set_stop_time(self._memory, limit)
        flag = sundials.CVode(
            self._memory, time, self._x, ctypes.byref(self._reached), sundials.CV_NORMAL
        )
        if flag < 0:
            raise self._error or OutputError(f"the solver, CVODE, failed: {self._message}")
        self._move(self._reached.value, self._x_data)
        return self._reached.value, flag == sundials.CV_ROOT_RETURN

    def close(self) -> None:
        """Free the solver's memory."""
        sundials.CVodeFree(ctypes.byref(ctypes.c_void_p(self._memory)))
        _free_solver(self._solver)
        _free_matrix(self._matrix)
        sundials.N_VDestroy_Serial(self._x)
        sundials.N_VDestroy_Serial(self._absolute)
        _free_context(ctypes.byref(self._context))

    def _move(self, time: float, states: Any) -> None:
        self._set_time(time)
        if self._states:
            self._fmu.setContinuousStates(states, self._states)

    # An exception cannot pass through C. To CVODE, 1 asks for a smaller step, and -1 is the end.

    def _right_side(self, time: float, x: Any, slope: Any, _: Any) -> int:
        try:
            if self._states:
                self._move(time, sundials.NV_DATA_S(x))
                self._derivatives(sundials.NV_DATA_S(slope), self._states)
            else:
                sundials.NV_DATA_S(slope)[0] = 0.0
        except Exception as error:
            self._error = error
            return 1 if isinstance(error, FMICallException) and error.status < FATAL else -1
        return 0

    def _roots(self, time: float, x: Any, indicators: Any, _: Any) -> int:
        try:
            self._move(time, sundials.NV_DATA_S(x))
            self._fmu.getEventIndicators(indicators, self._indicators)
        except Exception as error:
            self._error = error
            return -1
        return 0

    def _on_error(self, _line: int, _function: Any, _file: Any, message: bytes, *_: Any) -> None:
        self._message = (message or b"").decode(errors="replace").rstrip(".")
