"""The settings that `gp-mpc` and `nmpc` have in common."""

from dataclasses import dataclass, field

from bfc_gym.problem.task import Task
from controllers.fail_safe import FailSafeSettings


@dataclass(frozen=True)
class SqpSettings:
    """The settings of sequential quadratic programming. Moves are shares of an input's range."""

    #: The number of knots between which each input is linear.
    knots: int = 6
    #: The number of intervals into which the horizon is divided for prediction.
    intervals: int = 12
    #: The number of first intervals that are single steps.
    single_steps: int = 4
    #: The largest number of QPs in one control step.
    iterations: int = 3
    #: The step of the finite differences.
    finite_difference_step: float = 2e-3
    #: The largest move in one iteration.
    trust_radius: float = 0.25
    #: The iteration stops when no move is larger than this.
    move_tolerance: float = 2e-4
    #: The Levenberg-Marquardt damping.
    damping: float = 0.05
    #: The penalty on one unit of slack in the first step.
    first_step_penalty: float = 300.0
    #: The same in later steps, where there is still time to correct the plan.
    later_step_penalty: float = 30.0
    #: The first step counts as feasible if its slack is below this many units.
    slack_tolerance: float = 0.1


@dataclass(frozen=True)
class DeadlineSettings:
    """The settings of the plan that loses the least capacity by a deadline."""

    #: The solver. One QP in each control step is enough, because the plan changes slowly.
    sqp: SqpSettings = SqpSettings(knots=10, intervals=28, iterations=1)
    #: The first plan's current at its start and end, over the steady current. An empty cell ages least.
    initial_pace: tuple[float, float] = (0.5, 1.5)
    #: The plan ends this much SOC above the target.
    soc_reserve: float = 0.001
    #: It also ends higher by this many standard deviations of the estimated SOC.
    soc_deviations: float = 2.5
    #: Where no charger stops at the target, the plan ends this many steps early, to approach it gradually.
    landing_steps: int = 4
    #: The weight of the capacity loss.
    loss_weight: float = 2.0
    #: The weight of the change of current after the first step, which would otherwise zigzag.
    first_change_weight: float = 1.5


@dataclass(frozen=True)
class HiddenLimitSettings:
    """The settings of a controller that keeps a plating limit which it cannot measure."""

    #: The share of charges in which the anode potential may fall below its prediction interval.
    risk: float = 0.02
    #: The temperature margin beyond the sensor's stated accuracy, in kelvin. It covers noise and lag.
    temperature_margin_k: float = 0.3
    #: How much more than the measured cell the hottest cell of a module is taken to warm, as a share.
    #: It was tuned on `module`, with seeds from 100.
    module_warming: float = 0.2
    #: The plan for the objective `"capacity_loss"`.
    deadline: DeadlineSettings = DeadlineSettings()
    #: The governor's checks for a cell or a sensor that is not like the lab's.
    fail_safe: FailSafeSettings = field(default=FailSafeSettings())

    def sensor_margin_v(self, task: Task) -> float:
        """Return the part of the voltage sensor's possible bias that the limit's tolerance does not cover."""
        return max(task.sensor_accuracy.voltage_v - task.limits.voltage_tolerance_v, 0.0)

    def sensor_margin_k(self, task: Task) -> float:
        """Return the margin for the errors of the temperature sensor."""
        return task.sensor_accuracy.temperature_k + self.temperature_margin_k

    def unmeasured_warming(self, task: Task) -> float:
        """Return how much more than the measured cell the hottest one may warm, as a share."""
        return self.module_warming if task.cells > 1 else 0.0
