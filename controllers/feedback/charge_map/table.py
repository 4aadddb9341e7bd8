"""The table of a charge map, and the CSV that `bfc map` writes."""

from dataclasses import dataclass

import numpy as np

from bfc_gym.support.errors import InputError

CSV_HEADER = "SOC / %,Temperature / degC,Current / A,C-rate,Voltage Ceiling / V"
# Amperes and C-rates agree if they differ by no more than rounding to two decimals and a datasheet's
# capacity.
_RELATIVE_TOLERANCE = 0.01
_C_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class ChargeMap:
    """Each table has a row for each temperature and a column for each SOC. It has at least one current.

    Attributes:
        soc: The rising SOCs of the columns, as fractions.
        temperature_c: The rising temperatures of the rows.
        c_rate: The highest current as a C-rate, or None.
        current_a: The highest current in amperes, or None.
        voltage_v: The voltage ceiling, or None.
    """

    soc: np.ndarray
    temperature_c: np.ndarray
    c_rate: np.ndarray | None = None
    current_a: np.ndarray | None = None
    voltage_v: np.ndarray | None = None

    def c_rates_for(self, capacity_ah: float) -> np.ndarray:
        """Return the table of C-rates for a cell. A map with both units is refused unless they agree."""
        if self.current_a is None:
            assert self.c_rate is not None
            return self.c_rate
        from_amperes = self.current_a / capacity_ah
        if self.c_rate is None:
            return from_amperes
        differs = ~np.isclose(from_amperes, self.c_rate, rtol=_RELATIVE_TOLERANCE, atol=_C_RATE_TOLERANCE)
        if differs.any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                f"At {100 * self.soc[column]:g} % and {self.temperature_c[row]:g} °C, the map has both "
                f"{self.current_a[row, column]:g} A and {self.c_rate[row, column]:g}C, which differ for this "
                f"cell of {capacity_ah:.3g} Ah. Delete the column that does not hold."
            )
        return self.c_rate

    def look_up(self, table: np.ndarray, soc: float, temperature_c: float) -> float:
        """Interpolate a table bilinearly. Beyond its edges, it keeps their values."""
        position = np.interp(temperature_c, self.temperature_c, np.arange(len(table)))
        below = int(position)
        values = [np.interp(soc, self.soc, row) for row in table[below : below + 2]]
        return float(np.interp(position - below, np.arange(len(values)), values))

    def to_csv(self) -> str:
        """Return a map that has all three tables as text, with a line for each temperature and SOC."""
        assert self.c_rate is not None and self.current_a is not None and self.voltage_v is not None
        lines = [CSV_HEADER]
        for row, column in np.ndindex(self.c_rate.shape):
            point = f"{100 * self.soc[column]:g},{self.temperature_c[row]:g}"
            currents = f"{self.current_a[row, column]:.6g},{self.c_rate[row, column]:.4f}"
            lines.append(f"{point},{currents},{self.voltage_v[row, column]:.4f}")
        return "\n".join(lines) + "\n"
