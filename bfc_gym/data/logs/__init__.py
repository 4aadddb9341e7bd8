"""Reading a cycler's log, from the file as it was exported to a `Dataset`.

`reader.py` runs the stages. `tables/` opens the file and finds its header, `notation/` parses labels, numbers
and times, and `meaning/` works out the units, the timeline, the current's sign, the charge and the SOC.
`resampling.py` then turns the samples into control steps.
"""

from bfc_gym.data.logs.reader import read_log

__all__ = ["read_log"]
