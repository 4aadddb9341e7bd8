"""Alexander's three-stage, L-stable SDIRK method (SIAM J. Numer. Anal. 14, 1977), for a block of lanes.

All its stages are implicit and the last is the result, so a jump in current needs no new algebraic state.
A control step is one step of the method, halved while Newton's iteration or the error estimate fails.
Every decision is a lane's own, so a lane's result does not depend on its neighbours.
"""

import numpy as np

from bfc_gym.plant.engine.interpreter import run
from bfc_gym.plant.engine.program import Program, Region, Routine
from bfc_gym.support.jit import cached_jit, jit

_GAMMA = 0.4358665215084590
_WEIGHTS = (-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA)
_TABLEAU = np.array([(0.0, 0.0, 0.0), ((1 - _GAMMA) / 2, 0.0, 0.0), (*_WEIGHTS[:2], 0.0)]) / _GAMMA
# The weights, less those of the embedded second-order method.
_ERROR = (np.array(_WEIGHTS) - (_GAMMA / (1 - _GAMMA), (1 - 2 * _GAMMA) / (1 - _GAMMA), 0.0)) / _GAMMA

# Per step, on the first outputs: volts, kelvin, SOC and the anode's volts.
_TOLERANCES = np.array([5e-4, 7e-4, 1e-5, 5e-4])
# States are volts, or fractions of their scale.
_NEWTON_TOLERANCE = 5e-6
_LARGEST_CORRECTION = 0.1
_SLOW_RATE = 0.2
_MAX_ITERATIONS = 25
_TICKS = 256  # the shortest step is 1/_TICKS of the control step
_MAX_ATTEMPTS = 200


@cached_jit
def advance(
    program: Program,
    states: np.ndarray,
    inputs: np.ndarray,
    jumps: np.ndarray,
    outputs: np.ndarray,
    step_s: float,
    lanes: tuple[int, ...],
) -> None:
    """Advance each row of `states` in place, and fill `outputs`: with NaN where the method gives up.

    A `step_s` of 0 gives the initial states instead. Rows marked in `jumps` start with half a step: the
    error estimate misses part of the burst of heat after a jump, and many such misses add up.
    """
    width, count, size = len(lanes), len(states), len(program.mass)
    block = np.empty(program.regions[-1] * width)
    constants, given = (
        _region(program, block, Region.CONSTANTS, width),
        _region(program, block, Region.INPUTS, width),
    )
    state, results = (
        _region(program, block, Region.STATE, width),
        _region(program, block, Region.OUTPUTS, width),
    )
    for i in range(len(constants)):
        for lane in range(width):
            constants[i, lane] = program.constants[i]
    start, done, stride = np.empty((size, width)), np.empty(width, np.bool_), np.empty(width, np.int64)
    for first in range(0, count, width):
        for lane in range(width):
            row = min(first + lane, count - 1)  # spare lanes repeat the last cell
            done[lane], stride[lane] = True, _TICKS // 2 if jumps[row] else _TICKS
            for i in range(len(given)):
                given[i, lane] = inputs[row, i]
            for i in range(size):
                start[i, lane] = states[row, i]
        if step_s == 0:
            run(program, Routine.INITIAL.value, block, lanes)
        else:
            _integrate(program, block, start, stride, done, step_s, lanes)
        run(program, Routine.OUTPUTS.value, block, lanes)
        for lane in range(min(width, count - first)):
            for i in range(size):
                states[first + lane, i] = state[i, lane]
            for i in range(len(results)):
                outputs[first + lane, i] = results[i, lane] if done[lane] else np.nan


@jit
def _region(program: Program, block: np.ndarray, region: Region, width: int) -> np.ndarray:
    first, end = program.regions[region.value], program.regions[region.value + 1]
    return block[first * width : end * width].reshape((end - first, width))


@jit
def _integrate(
    program: Program,
    block: np.ndarray,
    start: np.ndarray,
    stride: np.ndarray,
    done: np.ndarray,
    step_s: float,
    lanes: tuple[int, ...],
) -> None:
    """Leave the state region at the end of the control step, for the lanes marked in `done`."""
    width, size = len(lanes), len(program.mass)
    state, gamma_h = (
        _region(program, block, Region.STATE, width),
        _region(program, block, Region.GAMMA_H, width),
    )
    slopes, error, alive = np.empty((3, size, width)), np.empty(width), np.empty(width, np.bool_)
    elapsed = np.empty(width, np.int64)
    for lane in range(width):
        elapsed[lane] = 0
    for _ in range(_MAX_ATTEMPTS):
        busy = False
        for lane in range(width):
            alive[lane] = elapsed[lane] < _TICKS and stride[lane] > 0
            gamma_h[0, lane] = _GAMMA * step_s * stride[lane] / _TICKS
            busy |= alive[lane]
        if not busy:
            break
        _stages(program, block, start, slopes, alive, lanes)
        _estimate_error(program, block, slopes, error, lanes)
        for lane in range(width):
            if alive[lane] and error[lane] <= 1:
                for i in range(size):
                    start[i, lane] = state[i, lane]
                elapsed[lane] += stride[lane]
                if error[lane] < 0.3 and elapsed[lane] % (2 * stride[lane]) == 0:
                    stride[lane] *= 2
            else:
                stride[lane] //= 2
    for lane in range(width):
        done[lane] = elapsed[lane] == _TICKS
        for i in range(size):
            state[i, lane] = start[i, lane]


@jit
def _stages(
    program: Program,
    block: np.ndarray,
    start: np.ndarray,
    slopes: np.ndarray,
    alive: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """Solve the three stages. `slopes` gets γh·f of each; a lane that fails is struck from `alive`."""
    width, mass = len(lanes), program.mass
    state, base = _region(program, block, Region.STATE, width), _region(program, block, Region.BASE, width)
    linearised_at = _region(program, block, Region.LINEARISED_AT, width)
    for i in range(len(mass)):
        for lane in range(width):
            state[i, lane] = base[i, lane] = linearised_at[i, lane] = start[i, lane]
    run(program, Routine.FACTORISE.value, block, lanes)
    for stage in range(3):
        for i in range(len(mass)):
            if stage > 0 and mass[i]:
                for lane in range(width):
                    base[i, lane] = start[i, lane]
                    for earlier in range(stage):
                        base[i, lane] += _TABLEAU[stage, earlier] * slopes[earlier, i, lane]
                    state[i, lane] = base[i, lane] + slopes[stage - 1, i, lane]
        _newton(program, block, alive, lanes)
        for i in range(len(mass)):
            for lane in range(width):
                slopes[stage, i, lane] = mass[i] * (state[i, lane] - base[i, lane])


@jit
def _newton(program: Program, block: np.ndarray, alive: np.ndarray, lanes: tuple[int, ...]) -> None:
    """A damped Newton iteration that keeps its factors for as long as they converge well."""
    width, size = len(lanes), len(program.mass)
    state, correction = (
        _region(program, block, Region.STATE, width),
        _region(program, block, Region.CORRECTION, width),
    )
    linearised_at = _region(program, block, Region.LINEARISED_AT, width)
    previous, iterating = np.empty(width), np.empty(width, np.bool_)
    for lane in range(width):
        previous[lane], iterating[lane] = np.inf, alive[lane]
    for _ in range(_MAX_ITERATIONS):
        run(program, Routine.RESIDUAL.value, block, lanes)
        run(program, Routine.SOLVE.value, block, lanes)
        busy = refactorise = False
        for lane in range(width):
            if not iterating[lane]:
                continue
            norm = total = 0.0
            for i in range(size):
                norm = max(norm, abs(correction[i, lane]))
                total += correction[i, lane]  # max() alone would pass over a NaN
            if not np.isfinite(total):
                alive[lane] = iterating[lane] = False
                continue
            rate = norm / previous[lane]
            if rate < 1:
                damping = min(1.0, _LARGEST_CORRECTION / norm)
                for i in range(size):
                    state[i, lane] -= damping * correction[i, lane]
            previous[lane] = norm
            remaining = norm * rate / (1 - rate) if 0 < rate < 0.5 else norm
            iterating[lane] = remaining > _NEWTON_TOLERANCE
            if iterating[lane] and (rate > _SLOW_RATE or norm > _LARGEST_CORRECTION):
                for i in range(size):
                    linearised_at[i, lane] = state[i, lane]
                previous[lane] = np.inf
                refactorise = True
            busy |= iterating[lane]
        if not busy:
            return
        if refactorise:
            run(program, Routine.FACTORISE.value, block, lanes)
    for lane in range(width):
        alive[lane] &= not iterating[lane]


@jit
def _estimate_error(
    program: Program, block: np.ndarray, slopes: np.ndarray, error: np.ndarray, lanes: tuple[int, ...]
) -> None:
    """The change in the outputs, in tolerances, from the gap to the embedded method.

    The gap goes through the Newton matrix, which damps stiff modes and carries it to the algebraic states.
    """
    width, size = len(lanes), len(program.mass)
    state, residual = (
        _region(program, block, Region.STATE, width),
        _region(program, block, Region.RESIDUAL, width),
    )
    correction, outputs = (
        _region(program, block, Region.CORRECTION, width),
        _region(program, block, Region.OUTPUTS, width),
    )
    for i in range(size):
        for lane in range(width):
            residual[i, lane] = 0.0
            for stage in range(3):
                residual[i, lane] += _ERROR[stage] * slopes[stage, i, lane]
    run(program, Routine.SOLVE.value, block, lanes)
    for i in range(size):
        for lane in range(width):
            residual[i, lane] = state[i, lane]
            state[i, lane] -= correction[i, lane]
    run(program, Routine.OUTPUTS.value, block, lanes)
    for i in range(size):
        for lane in range(width):
            state[i, lane] = residual[i, lane]
    for i in range(len(_TOLERANCES)):
        for lane in range(width):
            residual[i, lane] = outputs[i, lane]
    run(program, Routine.OUTPUTS.value, block, lanes)
    for lane in range(width):
        error[lane] = 0.0
        for i in range(len(_TOLERANCES)):
            error[lane] += abs(outputs[i, lane] - residual[i, lane]) / _TOLERANCES[i]
