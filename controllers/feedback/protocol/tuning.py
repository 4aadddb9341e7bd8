"""Tunes a protocol in the lab: fit the tables, optimise the parameters, and calibrate the margins.

docs/feedback.md describes the three stages.
"""

import math
from dataclasses import replace

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.lab import Lab
from bfc_gym.problem.limits import SOC_TOLERANCE
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.task import Task
from controllers.feedback.protocol.episodes import LabEpisodes, run_episodes
from controllers.feedback.protocol.estimates import CELL_ESTIMATES, LOG_VOLTS_PER_C, TRANSIENT
from controllers.feedback.protocol.field_lab import FieldLab, lab_for_field
from controllers.feedback.protocol.rules import ChargingProtocol, DeadlineProtocol, constant_table
from controllers.feedback.protocol.settings import ProtocolSettings, TunedParameter
from controllers.toolkit.core_temperature import CoreModel

_THERMOSTAT_PARAMETERS = ("setpoint_below_k", "log_band_k")
# Keeps the normal equations solvable where no step has reached a knot.
_RIDGE = 1e-6
_EXPECTILE_ITERATIONS = 20
# A step says little about the plating limit if its current is nearly zero, has grown by this factor, or is
# within this factor of the current that lands on the target.
_LEAST_CURRENT_FRACTION = 0.01
_RAMP_FACTOR = 1.3
# Before CMA-ES, the loops' margins are set for this risk, so that the search starts near their limits.
_LEVELLING_LOOP_RISK = 0.1
# The opening is the first part of a charge. It lasts while this share of the start's transient remains.
_OPENING_TRANSIENT = 0.35
# The first knot is at this quantile of the SOC, so that there are steps on both sides of it.
_LOWEST_SOC_QUANTILE = 0.005
# The later rounds of the calibration charge at least this many cells, and the hottest ones besides.
_LEAST_RECHECKED_CELLS = 40
_HOTTEST_CELLS = 8


def tune(task: Task, lab: Lab, data: Dataset | None, settings: ProtocolSettings) -> ChargingProtocol:
    """Make the protocol for `task`. The offline data, if any, gives the fleet logs and the core's model."""
    tuner = DeadlineTuner if OBJECTIVES[task.objective].has_deadline else MinimumTimeTuner
    return tuner(task, lab, data, settings).tune()


class MinimumTimeTuner:
    """The three stages of the tuning. `DeadlineTuner` overrides the methods that depend on the objective."""

    protocol_class = ChargingProtocol
    #: The proportions in which hard cells are picked for their violation, their plating and their lateness.
    hard_cell_weights = (2, 6, 0)

    def __init__(self, task: Task, lab: Lab, data: Dataset | None, settings: ProtocolSettings) -> None:
        self.task = task
        self.data = data
        self.lab = lab_for_field(lab, task, data, settings.ageing)
        self.settings = settings
        self.has_plating_limit = task.limits.min_anode_potential_v is not None
        self.has_core_limit = task.limits.max_core_temperature_c is not None

    def tune(self) -> ChargingProtocol:
        """Run all stages."""
        protocol = self.unlimited_protocol()
        if self.has_plating_limit:
            protocol = protocol.scaled(np.log(self.settings.first_current_fraction / 2))
            for cells in self.settings.fitting_cells:
                protocol = self.fit_tables(protocol, cells)
            if self.cell_estimates():
                for cells in self.settings.levelling_cells:
                    protocol = self.level_risk(protocol, cells)
        return self.calibrate(self.optimise(self.for_optimising(protocol)))

    def unlimited_protocol(self) -> ChargingProtocol:
        """Return the protocol whose tables stay out of the way, at twice the largest current."""
        task = self.task
        cell_estimates = self.cell_estimates()
        unlimited = constant_table(self.settings, np.log(2 * task.limits.max_c_rate), cell_estimates)
        core_model = None
        if self.has_core_limit and self.data is not None and self.data.runs[0].core_temperature_c is not None:
            core_model = CoreModel(self.data)
        return self.protocol_class(
            task=task,
            settings=self.settings,
            current_table=unlimited,
            derated_table=unlimited,
            voltage_table=np.zeros_like(unlimited),
            temperature_range_c=(0.0, 0.0),
            lowest_soc=task.initial_soc,
            cell_ranges=np.zeros((2, cell_estimates)),
            core_model=core_model,
            parameters={name: np.array(each.initial) for name, each in self.tuned_parameters().items()},
        )

    def cell_estimates(self) -> int:
        """Return how many estimates of the cell the tables depend on. Only ageing calls for them."""
        return 0 if self.task.min_health is None else CELL_ESTIMATES

    def fit_tables(self, protocol: ChargingProtocol, cells: int) -> ChargingProtocol:
        """Charge `cells` cells, and fit the tables to the currents at which they would have plated."""
        settings = self.settings
        episodes = run_episodes(self.lab, self.for_fitting(protocol, cells), range(cells))
        measurement = episodes.measurement
        is_charging = episodes.c_rate > _LEAST_CURRENT_FRACTION * self.task.limits.max_c_rate
        is_ramping = episodes.c_rate >= _RAMP_FACTOR * measurement.c_rate
        is_landing = _RAMP_FACTOR * episodes.c_rate >= protocol.landing_ceiling(measurement)
        steady = is_charging & ~is_ramping & ~is_landing
        log_headroom = np.clip(episodes.anode_margin_v[steady] / settings.anode_v_per_log_current, -1, 1)
        log_plating_current = np.log(episodes.c_rate[steady]) + log_headroom
        voltage_v = measurement.voltage_v[steady]
        temperature_c = measurement.temperature_c[steady]
        protocol = replace(protocol, temperature_range_c=(temperature_c.min(), temperature_c.max()))
        if self.task.min_health is not None:
            # Cells in service arrive at any SOC, and `initial_soc` is only their mean.
            lowest_soc = min(
                np.quantile(measurement.soc[steady], _LOWEST_SOC_QUANTILE), self.task.initial_soc
            )
            cell = episodes.cell[steady]
            cell_ranges = np.array([cell.min(axis=0), cell.max(axis=0)])
            protocol = replace(protocol, lowest_soc=lowest_soc, cell_ranges=cell_ranges)
            if cell.size:
                log_first_volts_per_c = np.median(cell[:, LOG_VOLTS_PER_C])
                log_volts_per_c = log_first_volts_per_c + np.log(settings.first_resistance_share)
                protocol = protocol.with_parameters(log_volts_per_c=np.array([log_volts_per_c]))
        features = protocol.features(measurement, episodes.cell)[steady]

        voltage_table = _least_squares(features, voltage_v)
        mean_table = _least_squares(features, log_plating_current)
        excess_v = voltage_v - features @ voltage_table
        residuals = log_plating_current - features @ mean_table
        # A cell whose voltage is higher than usual plates at a lower current.
        derating_per_v = max(-(excess_v @ residuals) / (excess_v @ excess_v), 0.0)
        derated_residuals = residuals + derating_per_v * excess_v
        soc_features = features * protocol.constant_table(1.0)
        return replace(
            protocol,
            current_table=mean_table + _expectile(soc_features, residuals, settings.current_expectile),
            derated_table=mean_table
            + _expectile(soc_features, derated_residuals, settings.derated_expectile),
            voltage_table=voltage_table,
        ).with_parameters(derating_per_v=np.full_like(protocol.parameters["derating_per_v"], derating_per_v))

    def level_risk(self, protocol: ChargingProtocol, cells: int) -> ChargingProtocol:
        """Move each knot, and the opening, until a fraction `risk` of the cells plate there.

        Without this, the calibration would slow the whole charge for the sake of its riskiest part.
        """
        settings = self.settings
        episodes = run_episodes(self.lab, self.for_fitting(protocol, cells), range(cells))

        def log_change(is_selected: np.ndarray) -> float:
            margins_v = np.full(cells, np.inf)
            np.minimum.at(margins_v, episodes.episode[is_selected], episodes.anode_margin_v[is_selected])
            if not is_selected.any():
                return 0.0
            margin_v = np.quantile(margins_v[np.isfinite(margins_v)], settings.risk)
            return float(np.clip(margin_v / settings.anode_v_per_log_current, *settings.levelling_log_range))

        def by_knot(knots: int, is_selected: np.ndarray) -> np.ndarray:
            nearest = protocol.hat_functions(episodes.measurement, knots).argmax(axis=1)
            return np.array([log_change(is_selected & (nearest == knot)) for knot in range(knots)])

        in_opening = episodes.cell[:, TRANSIENT] > _OPENING_TRANSIENT
        table_change = by_knot(settings.soc_knots, ~in_opening)
        opening_trim = protocol.parameters["opening_trim"]
        # The change of the tables moves the opening too.
        knots = len(opening_trim)
        moved = np.interp(np.linspace(0, 1, knots), np.linspace(0, 1, settings.soc_knots), table_change)
        opening_change = by_knot(knots, in_opening) - moved
        protocol = protocol.scaled(table_change).with_parameters(opening_trim=opening_trim + opening_change)
        return self.with_loop_margins(protocol, episodes, int(_LEVELLING_LOOP_RISK * cells))

    def optimise(self, protocol: ChargingProtocol) -> ChargingProtocol:
        """Run CMA-ES on a few typical cells, and on those of a large pool that come nearest to failing."""
        from cmaes import CMA

        settings = self.settings
        steps = {name: each.step for name, each in self.tuned_parameters().items() if each.step > 0}
        if not self.task.thermal.exists:
            steps = {name: step for name, step in steps.items() if name not in _THERMOSTAT_PARAMETERS}
        *splits, dimension = np.cumsum([len(protocol.parameters[name]) for name in steps])

        def decode(points: np.ndarray) -> ChargingProtocol:
            """Return the protocol at one point of the search space, or at one point for each episode."""
            parts = zip(steps, np.split(points, splits, axis=-1), strict=True)
            return protocol.with_parameters(
                **{name: protocol.parameters[name] + steps[name] * part for name, part in parts}
            )

        optimiser = CMA(np.zeros(dimension), sigma=1.0, seed=0, population_size=settings.population)
        generations = math.ceil(settings.generations / math.sqrt(self.task.cells))
        for generation in range(generations):
            if generation % math.ceil(generations / settings.pool_screenings) == 0:
                pool = run_episodes(self.lab, decode(optimiser.mean), range(settings.pool_cells))
                seeds = [*range(settings.typical_cells), *self.hardest(pool, settings.hard_cells)]
            candidates = np.array([optimiser.ask() for _ in range(settings.population)])
            protocols = decode(candidates.repeat(len(seeds), axis=0))
            episodes = run_episodes(self.lab, protocols, seeds * settings.population)
            optimiser.tell(list(zip(candidates, self.fitness(episodes).tolist(), strict=True)))
        return decode(optimiser.mean)

    def calibrate(self, protocol: ChargingProtocol) -> ChargingProtocol:
        """Adjust the margins until only a fraction `risk` of some fresh cells fail."""
        settings = self.settings
        seeds = settings.pool_cells + np.arange(settings.calibration_cells)
        allowed_failures = int(settings.risk * len(seeds))
        for _ in range(settings.calibration_rounds):
            episodes = run_episodes(self.lab, protocol, seeds.tolist())
            protocol = self.with_margins(protocol, episodes, allowed_failures)
            hardest = self.hardest(episodes, max(_LEAST_RECHECKED_CELLS, 4 * allowed_failures))
            if self.calibrates_loops():
                protocol = self.with_loop_margins(protocol, episodes, allowed_failures)
                hardest += np.argsort(episodes.temperature_excess_k)[-_HOTTEST_CELLS:].tolist()
                hardest += np.argsort(episodes.voltage_excess_v)[-_HOTTEST_CELLS:].tolist()
            if self.task.thermal.exists:  # the heater may overheat no cell at all
                hardest += np.argsort(episodes.temperature_excess_k)[-_HOTTEST_CELLS:].tolist()
                excess_k = max(episodes.temperature_excess_k.max(), 0.0)
                setpoint_below_k = protocol.parameters["setpoint_below_k"] + excess_k
                protocol = protocol.with_parameters(setpoint_below_k=setpoint_below_k)
            seeds = seeds[np.unique(hardest)]
        return protocol

    def calibrates_loops(self) -> bool:
        """Return whether the cells differ too much for CMA-ES to have set the loops' margins on a few."""
        return isinstance(self.lab, FieldLab) or self.has_core_limit

    def with_loop_margins(
        self, protocol: ChargingProtocol, episodes: LabEpisodes, allowed_failures: int
    ) -> ChargingProtocol:
        """Return the protocol with as much more margin to the voltage and the temperature as is needed."""
        allowed = round(self.settings.other_risk_share * allowed_failures)
        excess_v = np.sort(episodes.voltage_excess_v)[-allowed - 1]
        excess_k = np.sort(episodes.temperature_excess_k)[-allowed - 1]
        return protocol.with_parameters(
            voltage_margin_v=protocol.parameters["voltage_margin_v"] + max(excess_v, 0.0),
            temperature_margin_k=protocol.parameters["temperature_margin_k"] + max(excess_k, 0.0),
        )

    def hardest(self, episodes: LabEpisodes, count: int) -> list[int]:
        """Return the indices of about `count` episodes that came nearest to failing."""
        tie_break = 1e-6 * episodes.objective / episodes.objective.max()
        rankings = (episodes.violation + tie_break, episodes.plating_excess_v, episodes.soc_shortfall)
        indices = []
        for ranking, weight in zip(rankings, self.hard_cell_weights, strict=True):
            indices += np.argsort(-ranking)[: count * weight // sum(self.hard_cell_weights)].tolist()
        return indices

    def fitness(self, episodes: LabEpisodes) -> np.ndarray:
        """Return what CMA-ES minimises, for each candidate: the log of its objective, plus penalties."""
        settings = self.settings
        objective = episodes.objective.reshape(settings.population, -1)
        violation = episodes.violation.reshape(settings.population, -1)
        fitness = np.log(objective[:, : settings.typical_cells]).mean(axis=1)
        fitness += settings.violation_weight * np.sqrt(violation).sum(axis=1)
        if self.has_plating_limit:
            # The mean of the pool's worst 2 × `risk` estimates the quantile that the calibration will set.
            tail = max(1, round(2 * settings.risk * settings.pool_cells))
            excess_v = np.sort(episodes.plating_excess_v.reshape(settings.population, -1))[:, -tail:]
            fitness += self.plating_penalty(excess_v.mean(axis=1) / settings.anode_v_per_log_current)
        return fitness

    # What depends on the objective.

    def tuned_parameters(self) -> dict[str, TunedParameter]:
        """Return the parameters of the control law."""
        return self.settings.parameters | (self.settings.ageing_parameters if self.cell_estimates() else {})

    def for_fitting(self, protocol: ChargingProtocol, cells: int) -> ChargingProtocol:
        """Return the protocol that charges the cells to which the tables are fitted."""
        return protocol

    def for_optimising(self, protocol: ChargingProtocol) -> ChargingProtocol:
        """Return the protocol from which CMA-ES starts, given the one with the fitted tables."""
        return protocol

    def plating_penalty(self, log_excess: np.ndarray) -> np.ndarray:
        """Return the penalty for currents that are exp(`log_excess`) times those at which cells plate."""
        # The calibration scales the currents by that factor, so a margin gains as much as an excess costs.
        # The square keeps the search near the limit, where that holds.
        return log_excess + 3 * log_excess**2

    def with_margins(
        self, protocol: ChargingProtocol, episodes: LabEpisodes, allowed_failures: int
    ) -> ChargingProtocol:
        """Return the protocol with which only `allowed_failures` of the episodes should have failed."""
        if not self.has_plating_limit:
            return protocol
        margin_v = -np.sort(episodes.plating_excess_v)[-allowed_failures - 1]
        if self.task.min_health is not None:
            margin_v -= self.settings.ageing_margin_v
        log_factor = margin_v / self.settings.anode_v_per_log_current
        return protocol.scaled(min(log_factor, self.settings.largest_log_increase))


class DeadlineTuner(MinimumTimeTuner):
    """The tuning for a deadline. No cell may plate, and the risk is that of being late."""

    protocol_class = DeadlineProtocol
    hard_cell_weights = (1, 2, 5)

    def tuned_parameters(self) -> dict[str, TunedParameter]:
        return super().tuned_parameters() | self.settings.deadline_parameters

    def for_fitting(self, protocol: ChargingProtocol, cells: int) -> ChargingProtocol:
        # The tables describe the fastest charge, at every temperature that the thermostat might be set to.
        return protocol.with_parameters(
            start_fraction=np.zeros(1),
            log_pace=np.full_like(protocol.parameters["log_pace"], 5.0),
            setpoint_below_k=np.linspace(*self.settings.fitting_setpoints_below_k, cells)[:, None],
        )

    def for_optimising(self, protocol: ChargingProtocol) -> ChargingProtocol:
        # The derating was fitted to the voltages of fast charges, and does not carry over to a slow one.
        return protocol.with_parameters(derating_per_v=np.zeros_like(protocol.parameters["derating_per_v"]))

    def fitness(self, episodes: LabEpisodes) -> np.ndarray:
        # The calibration makes up for missing SOC with a reserve, of which each percent costs about half a
        # percent of the objective. Up to one percent of spare SOC is credited at the same rate.
        shortfall = episodes.soc_shortfall.reshape(self.settings.population, -1).max(axis=1)
        lateness_penalty = 0.5 * np.maximum(shortfall, -0.01) + 50 * np.maximum(shortfall, 0) ** 2
        return super().fitness(episodes) + lateness_penalty

    def plating_penalty(self, log_excess: np.ndarray) -> np.ndarray:
        # A margin gains nothing here, so the penalty only starts at 2 % below the plating current.
        return np.maximum(log_excess + 0.02, 0)

    def with_margins(
        self, protocol: ChargingProtocol, episodes: LabEpisodes, allowed_failures: int
    ) -> ChargingProtocol:
        log_factor = -episodes.plating_excess_v.max() / self.settings.anode_v_per_log_current
        allowed_late = math.ceil(allowed_failures / 2)
        shortfall = np.sort(episodes.soc_shortfall)[-allowed_late - 1] + 2 * SOC_TOLERANCE
        soc_reserve = protocol.parameters["soc_reserve"] + max(shortfall, 0.0)
        return protocol.scaled(min(log_factor, 0.0)).with_parameters(soc_reserve=soc_reserve)


def _least_squares(features: np.ndarray, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    weighted = features.T * weights
    return np.linalg.solve(weighted @ features + _RIDGE * np.eye(len(weighted)), weighted @ values)


def _expectile(features: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Return the coefficients of an expectile regression, by iteratively reweighted least squares."""
    coefficients = np.zeros(features.shape[1])
    for _ in range(_EXPECTILE_ITERATIONS):
        weights = np.where(values > features @ coefficients, level, 1 - level)
        coefficients = _least_squares(features, values, weights)
    return coefficients
