"""Replays and calibrations in words and pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from evaluation.studies.calibration.replay import Replayed
from evaluation.studies.lab.outputs import aligned
from evaluation.support.text import printable

_MOST_SEGMENTS = 10


def describe_replay(report: Mapping[str, Any]) -> list[str]:
    lines = [f"{report['file']} on {report['scenario']}"]
    for each in report["segments"][:_MOST_SEGMENTS]:
        lines.append(
            f"  {each['start_s']:,.0f} to {each['end_s']:,.0f} s: from SOC {each['initial_soc']:.3f}, "
            f"in an ambient of {each['ambient_c']:.1f} °C"
        )
    if (more := len(report["segments"]) - _MOST_SEGMENTS) > 0:
        lines.append(f"  and {more:,} more segments")
    rows = [["", "Voltage RMS", "worst", "Temperature RMS", "worst"]]
    for name, errors in {"all": report, **report["phases"]}.items():
        if name == "all" or errors["voltage_rms_v"] is not None:
            volts = (_millivolts(errors[f"voltage_{kind}_v"]) for kind in ("rms", "worst"))
            kelvin = (_kelvin(errors[f"temperature_{kind}_k"]) for kind in ("rms", "worst"))
            rows.append([name.replace("_", " ").capitalize(), *volts, *kelvin])
    return [*lines, *aligned(rows), *_stops(report, "The model")]


def describe_calibration(report: Mapping[str, Any]) -> list[str]:
    numbers = [["Number", "Before", "After", ""]]
    for name, each in report["numbers"].items():
        spread = "" if each["standard_error"] is None else f"± {each['standard_error']:.2g}"
        spread += ", at its bound" * each["at_bound"]
        note = f"not determined: {each['doubt']}" if each["doubt"] else spread
        numbers.append([name, f"{each['before']:.4g}", f"{each['after']:.4g}", note])
    logs, stops = [["RMS error", "", "Before", "", "After", ""]], []
    for log in report["logs"]:
        logs.append([log["file"], "held out" if log["held_out"] else "fitted"])
        for when in ("before", "after"):
            logs[-1] += [_millivolts(log[when]["voltage_rms_v"]), _kelvin(log[when]["temperature_rms_k"])]
            stops += _stops(log[when], f"{log['file']}: {when} the fit, the model")
    capacities = "1C was {before:.4g} A, and is {after:.4g} A.".format(**report["capacity_ah"])
    return [*aligned(numbers), capacities, *aligned(logs), *stops]


def plot_replays(replays: Mapping[str, Sequence[Replayed]], title: str) -> bytes:
    """Measured over simulated, with a column for each replay, and at most four to a row."""
    from matplotlib.figure import Figure

    from evaluation.studies.lab.plots import extremes, to_png

    columns = min(len(replays), 4)
    rows = -(-len(replays) // columns)
    figure = Figure(figsize=(7 + 3 * columns, 0.5 + 7 * rows), layout="constrained")
    places = figure.subfigures(rows, columns, squeeze=False).ravel()
    for place, (name, replayed) in zip(places, replays.items(), strict=False):
        current, voltage, error, temperature = place.subplots(4, sharex=True, height_ratios=[1, 3, 1.5, 2.5])
        for each in replayed:
            trace, simulated = each.trace, {"color": "tab:orange", "lw": 2.5, "label": "simulated"}
            measured = {"color": "black", "lw": 0.9, "label": "measured"}
            for panel, values, style in (
                (current, trace.current_a, measured),
                (voltage, each.voltage_v, simulated),
                (voltage, trace.voltage_v, measured),
                (error, 1e3 * (each.voltage_v - trace.voltage_v), simulated | {"lw": 0.9}),
                (temperature, each.temperature_c, simulated),
                (temperature, trace.temperature_c, measured),
            ):
                shown = extremes(values)
                panel.plot(trace.time_s[shown] / 60, values[shown], **style)
            if each.stop:
                voltage.axvline(each.stop["time_s"] / 60, color="tab:red", ls=":")
        labels = ("Current (A)", "Voltage (V)", "Error (mV)", "Temperature (°C)")
        for panel, label in zip((current, voltage, error, temperature), labels, strict=True):
            panel.set_ylabel(label)
        current.set_title(printable(Path(name).name)[-45:], parse_math=False, fontsize="medium")
        voltage.legend(handles=voltage.get_lines()[:2], frameon=False)
        temperature.set_xlabel("Time (min)")
    return to_png(figure, title)


def _stops(replay: Mapping[str, Any], subject: str) -> list[str]:
    if not (stop := replay["stopped"]):
        return []
    return [
        f"{subject} stopped at {stop['time_s']:,.0f} s: {stop['reason']}. "
        f"The errors are over the {replay['followed_s']:,.0f} s that it followed, "
        f"of {replay['duration_s']:,.0f} s."
    ]


def _millivolts(volts: float | None) -> str:
    return "-" if volts is None else f"{1e3 * volts:.1f} mV"


def _kelvin(kelvin: float | None) -> str:
    return "-" if kelvin is None else f"{kelvin:.2f} K"
