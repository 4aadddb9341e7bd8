"""Alexander's three-stage, L-stable SDIRK method (SIAM J. Numer. Anal. 14, 1977), for a block of lanes.

All its stages are implicit and the last is the result, so a jump in current needs no new algebraic state.
A control step is one step of the method, shortened while Newton's iteration or the error estimate fails.
Every decision is a lane's own, so a cell's result depends neither on its neighbours nor on its lane.
"""

from typing import NamedTuple

import numpy as np

from bfc_gym.plant.engine.machine_code import call, take_number
from bfc_gym.plant.engine.program import LANES, Region, Routine
from bfc_gym.support.jit import cached_jit, jit

_GAMMA = 0.4358665215084590
_WEIGHTS = (-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA)
_TABLEAU = np.array([(0.0, 0.0), ((1 - _GAMMA) / 2, 0.0), _WEIGHTS[:2]]) / _GAMMA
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


class _Block(NamedTuple):
    """The memory that a program works on. In each array, slot i of a lane is at i * LANES + lane."""

    addresses: np.ndarray
    regions: np.ndarray
    slots: np.ndarray
    #: The state from which the method's present step sets out.
    start: np.ndarray
    #: γh·f of each stage, for the differential states.
    slopes: np.ndarray
    #: The algebraic states of the first stage.
    first_algebraic: np.ndarray


@cached_jit
def advance(
    addresses: np.ndarray,
    regions: np.ndarray,
    states: np.ndarray,
    inputs: np.ndarray,
    jumps: np.ndarray,
    outputs: np.ndarray,
    step_s: float,
    next_row: np.ndarray,
) -> None:
    """Advance rows of `states` in place, and fill `outputs`: with NaN where the method gives up.

    Rows are taken by counting up `next_row`, which threads may share. Lanes are filled anew for each attempt,
    so that no cell waits for a harder one.
    A `step_s` of 0 gives the initial states instead. Rows marked in `jumps` start with half a step: the
    error estimate misses part of the burst of heat after a jump, and many such misses add up.
    """
    block = _new_block(addresses, regions)
    state, given = _region(block, Region.STATE), _region(block, Region.INPUTS)
    gamma_h, results = _region(block, Region.GAMMA_H), _region(block, Region.OUTPUTS)
    differential = len(_region(block, Region.BASE)) // LANES
    if states.shape[1] * LANES != len(state) or inputs.shape[1] * LANES != len(given):
        raise ValueError("The rows do not fit this cell's program.")
    # The rows in hand, each with its stride, the ticks that it has left, and its attempts so far.
    jobs, count = np.empty((2 * LANES, 4), np.int64), 0
    error, alive = np.empty(LANES), np.empty(LANES, np.bool_)
    while True:
        # First attempts meet the change in current, and take the most iterations, so they share a block.
        for _ in range(LANES if count < LANES else 0):
            row = take_number(next_row.ctypes.data)
            if row < len(states):
                _set_job(jobs, count, row, _TICKS >> jumps[row], _TICKS, 0)
                count += 1
        if not count:
            return
        first = max(count - LANES, 0)
        for lane in range(LANES):
            alive[lane], error[lane] = first + lane < count, 0.0
            row, stride, _, _ = jobs[min(first + lane, count - 1)]  # spare lanes repeat the last cell
            gamma_h[lane] = _GAMMA * step_s * stride / _TICKS
            _load(block.start, lane, states[row])
            _load(given, lane, inputs[row])
        if step_s == 0:
            _run(block, Routine.INITIAL)
            _run(block, Routine.OUTPUTS)
        else:
            _stages(block, alive)
            _estimate_error(block, error)
        used, count = count - first, first
        for lane in range(used):
            row, stride, ticks_left, attempts = jobs[first + lane]
            if alive[lane] and error[lane] <= 1:
                _store(state, lane, states[row])
                ticks_left -= stride
                stride = _lengthened(stride, error[lane], ticks_left)
            elif alive[lane] and np.isfinite(error[lane]):
                # The algebraic states are only a first guess, and these are a better one.
                _store(block.first_algebraic, lane, states[row, differential:])
                stride = _shortened(stride, error[lane])
            else:
                stride //= 2
            if not ticks_left:
                _store(results, lane, outputs[row])
            elif stride and attempts < _MAX_ATTEMPTS:
                _set_job(jobs, count, row, stride, ticks_left, attempts + 1)
                count += 1
            else:
                for i in range(outputs.shape[1]):
                    outputs[row, i] = np.nan


@jit
def _set_job(jobs: np.ndarray, i: int, row: int, stride: int, ticks_left: int, attempts: int) -> None:
    jobs[i, 0], jobs[i, 1], jobs[i, 2], jobs[i, 3] = row, stride, ticks_left, attempts


@jit
def _lengthened(stride: int, error: float, ticks_left: int) -> int:
    """The first step takes the brunt of a jump, so the second can be much longer. No sliver is left over."""
    if stride + ticks_left == _TICKS:
        stride *= 3
    elif error < 0.3:
        stride *= 2
    return ticks_left if 2 * ticks_left < 3 * stride else stride


@jit
def _shortened(stride: int, error: float) -> int:
    """Just after a jump, the error falls only in proportion to the step."""
    halvings = 1 + (error > 2) + (error > 4)
    return max(stride >> halvings, min(stride // 2, 1))


@jit
def _new_block(addresses: np.ndarray, regions: np.ndarray) -> _Block:
    size = (regions[Region.STATE.value + 1] - regions[Region.STATE.value]) * LANES
    differential = (regions[Region.BASE.value + 1] - regions[Region.BASE.value]) * LANES
    memory = np.empty(size + (regions[-1] + 1) * LANES)
    aligned = memory[-np.int64(memory.ctypes.data) // 8 % LANES :]
    return _Block(
        addresses,
        regions,
        aligned[size:],
        aligned[:size],
        np.empty((3, differential)),
        np.empty(size - differential),
    )


@jit
def _region(block: _Block, region: Region) -> np.ndarray:
    return block.slots[block.regions[region.value] * LANES : block.regions[region.value + 1] * LANES]


@jit
def _run(block: _Block, routine: Routine) -> None:
    call(block.addresses[routine.value], block.slots.ctypes.data)


@jit
def _load(slots: np.ndarray, lane: int, row: np.ndarray) -> None:
    for i in range(len(row)):
        slots[i * LANES + lane] = row[i]


@jit
def _store(slots: np.ndarray, lane: int, row: np.ndarray) -> None:
    for i in range(len(row)):
        row[i] = slots[i * LANES + lane]


@jit
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@jit
def _copy_lane(source: np.ndarray, target: np.ndarray, lane: int) -> None:
    for i in range(len(target) // LANES):
        target[i * LANES + lane] = source[i * LANES + lane]


@jit
def _stages(block: _Block, alive: np.ndarray) -> None:
    """Solve the three stages. A lane that fails is struck from `alive`."""
    state, base, start, slopes = (
        _region(block, Region.STATE),
        _region(block, Region.BASE),
        block.start,
        block.slopes,
    )
    _copy(start, state)
    _copy(start, base)
    _copy(start, _region(block, Region.LINEARISED_AT))
    _run(block, Routine.FACTORISE)
    for stage in range(3):
        if stage:
            first, last, weights = slopes[0], slopes[stage - 1], (_TABLEAU[stage, 0], _TABLEAU[stage, 1])
            for i in range(len(base)):
                base[i] = start[i] + weights[0] * first[i] + weights[1] * last[i]
                state[i] = base[i] + last[i]
        _newton(block, alive)
        if stage == 0:
            _copy(state[len(base) :], block.first_algebraic)
        slope = slopes[stage]
        for i in range(len(base)):
            slope[i] = state[i] - base[i]


@jit
def _newton(block: _Block, alive: np.ndarray) -> None:
    """A damped Newton iteration that keeps its factors for as long as they converge well."""
    damping, norms = _region(block, Region.DAMPING), _region(block, Region.NORM)
    previous, iterating = np.empty(LANES), np.empty(LANES, np.bool_)
    for lane in range(LANES):
        previous[lane], iterating[lane] = np.inf, alive[lane]
    for _ in range(_MAX_ITERATIONS):
        _run(block, Routine.RESIDUAL)
        _run(block, Routine.SOLVE)
        _run(block, Routine.MEASURE)
        busy = refactorise = False
        for lane in range(LANES):
            damping[lane], norm = 0.0, norms[lane]
            if iterating[lane] and not np.isfinite(norms[LANES + lane]):
                alive[lane] = iterating[lane] = False
            if not iterating[lane]:
                continue
            rate = norm / previous[lane]
            if rate < 1:
                damping[lane] = min(1.0, _LARGEST_CORRECTION / norm)
            remaining = norm * rate / (1 - rate) if 0 < rate < 0.5 else norm
            iterating[lane] = remaining > _NEWTON_TOLERANCE
            previous[lane] = np.inf if rate > _SLOW_RATE or norm > _LARGEST_CORRECTION else norm
            busy |= iterating[lane]
        _run(block, Routine.CORRECT)
        if not busy:
            return
        for lane in range(LANES):
            if iterating[lane] and previous[lane] == np.inf:
                _copy_lane(_region(block, Region.STATE), _region(block, Region.LINEARISED_AT), lane)
                refactorise = True
        if refactorise:
            _run(block, Routine.FACTORISE)
    for lane in range(LANES):
        alive[lane] &= not iterating[lane]


@jit
def _estimate_error(block: _Block, error: np.ndarray) -> None:
    """The change in the outputs, in tolerances, from the gap to the embedded method.

    The gap goes through the Newton matrix, which damps stiff modes and carries it to the algebraic states.
    This leaves the step's own outputs in their region.
    """
    state, residual, slopes = _region(block, Region.STATE), _region(block, Region.RESIDUAL), block.slopes
    correction, outputs = _region(block, Region.CORRECTION), _region(block, Region.OUTPUTS)
    for i in range(len(residual)):
        residual[i] = 0.0
    for i in range(slopes.shape[1]):
        residual[i] = _ERROR[0] * slopes[0, i] + _ERROR[1] * slopes[1, i] + _ERROR[2] * slopes[2, i]
    _run(block, Routine.SOLVE)
    kept, embedded = residual, np.empty(len(outputs))
    _copy(state, kept)
    for i in range(len(state)):
        state[i] -= correction[i]
    _run(block, Routine.OUTPUTS)
    _copy(outputs, embedded)
    _copy(kept, state)
    _run(block, Routine.OUTPUTS)
    for i in range(len(_TOLERANCES) * LANES):
        error[i % LANES] += abs(outputs[i] - embedded[i]) / _TOLERANCES[i // LANES]
