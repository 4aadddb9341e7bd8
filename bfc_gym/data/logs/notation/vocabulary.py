"""The column names and units that the reader knows. To support another cycler's labels, add them here.

Names and units are regular expressions over a normalised label, in which `Test Time (s)` is `testtimes`.
A name that is only a look-ahead matches a label that is just a unit, such as `Amps`.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Unit:
    """A unit's spellings, and its conversion: `value * scale + offset` is in the project's unit."""

    spellings: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Quantity:
    """The names and the units of something that a log records."""

    #: The best name comes first. Two columns that match the same name are equally good.
    names: tuple[str, ...]
    units: Mapping[str, Unit] = field(default_factory=dict)

    def unit_spelled(self, text: str) -> str | None:
        """Return the key of the unit that `text` spells, if it spells one."""
        normalised = normalise_label(text)
        return next(
            (key for key, unit in self.units.items() if re.fullmatch(unit.spellings, normalised)), None
        )


CLOCK = "h:m:s"
C_RATE = "C-rate"

TOTAL_TIME = (
    "(total|test|prog|program|run|running|elapsed|cumulative|experiment)(time|duration)|totaltesttime"
    "|time(total|elapsed)|elapsed|test(?=sec|min|h)|testzeit|laufzeit|gesamtzeit|总时间|测试时间"
)
DATE_TIME = (
    "date(and)?time(iso)?|timestamp|(dpt|real|abs|absolute|sys|system|unix|epoch|record|clock|utc)time(stamp)?"
    "|(time|timestamp|datetime)utc|epoch|date|datum(zeit|uhrzeit)?|zeitstempel|绝对时间|系统时间|日期"
)
STEP_TIME = "step(time|duration)|step(?=sec|min)|tstep|schrittzeit|步骤时间|工步时间"

_TIME_UNITS = {
    "s": Unit("s|secs?|seconds?|sek|秒"),
    "ms": Unit("ms|msec|millis|milliseconds?", 1e-3),
    "µs": Unit("us|usec|micros|microseconds?", 1e-6),
    "ns": Unit("ns|nanoseconds?", 1e-9),
    "min": Unit("mins?|minutes?", 60),
    "h": Unit("h|hrs?|hours?|std", 3600),
    "d": Unit("d|days?", 86400),
    CLOCK: Unit("(hoursin)?(y+m+)?(d+(m+y+)?)?(h+(m+|min)|m+(?=ss))s+(ms|[fx0]+)?"),
}
_CURRENT_UNITS = {
    "A": Unit("a|amps?|amperes?|adc"),
    "mA": Unit("ma|mamps?|milliamps?|milliamperes?", 1e-3),
    "µA": Unit("ua|microamps?|microamperes?", 1e-6),
    "kA": Unit("ka", 1e3),
    C_RATE: Unit("c|crate1?"),
}
_VOLTAGE_UNITS = {
    "V": Unit("v|volts?|vdc|vvsref"),
    "mV": Unit("mv|millivolts?", 1e-3),
    "µV": Unit("uv|microvolts?", 1e-6),
}
_TEMPERATURE_UNITS = {
    "°C": Unit("(deg|degrees?|grad|o)?c(elsius)?|deg"),
    "K": Unit("(deg)?k(elvin)?", 1, -273.15),
    "°F": Unit("(deg|degrees?|o)?f(ahrenheit)?", 5 / 9, -160 / 9),
}
_AIR = "(ambient|amb|(climate|climatic|thermal)?chamber|air|oven|environment(al)?|env|umgebungs?|kammer|环境)"
_TEMPERATURE = "(temperature|temperatuu?r|temperatura|temp|温度|溫度)"
_PLACE = "(cell|surface|surf|batt?|battery|measured|case|can|skin|core|mid|middle|centre|center)"
_SENSOR = r"([at]|ch)?\d*"
_COUNTED = "(charg(e|ing)|discharg(e|ing)|chg|dchg|dischg|cha?|dis|dch|net|total|step|cumulative|accumulated)"


def _electrode_potential(electrode: str) -> str:
    """Return the pattern for an electrode's potential against a reference, given that of its names."""
    potential = "(potential|voltage|[euv])"
    return f"({potential}({electrode})|({electrode})1?{potential}??)(vs(ref(erence)?|re|li(li)?))?"


def _directed_current(direction: str) -> str:
    """Return the pattern for a current in one direction, given the pattern of the words for it."""
    current = "(current|curr?|i|strom|电流)"
    return f"(cell|battery|batt?)?(({direction}){current}|{current}({direction})|({direction})(?=m?a(mp|$)))"


QUANTITIES: Mapping[str, Quantity] = {
    "time": Quantity(
        (
            TOTAL_TIME,
            "(rel|relative)?time|zeit|temps|tiempo|tempo|tijd|时间|時間",
            DATE_TIME,
            "t|duration|(?=sec|millis|hours|minutes)",
            STEP_TIME,
        ),
        _TIME_UNITS,
    ),
    "current": Quantity(
        (
            "(cell|battery|batt?|measured|actual)?current(measured|actual)?"
            "|stroo?m|stromstarke|courant|intensite|corri?ente|电流|電流",
            "cur|curr|i(m|cell|batt?|meas|raw)??|(?=m?amp)",
            r"(current|i)\d+",
            "(?=crate|m?a$)",
        ),
        _CURRENT_UNITS,
    ),
    # Some logs have these two in place of a signed current.
    "charge_current": Quantity(
        (_directed_current("charg(er?|ing)|chg|chrg|cha?|in|lade|充电"),), _CURRENT_UNITS
    ),
    "discharge_current": Quantity(
        (_directed_current("discharg(e|ing)|d(is)?chg|dischrg|dis(ch)?|dch|dsg|out|load|entlade|放电"),),
        _CURRENT_UNITS,
    ),
    "voltage": Quantity(
        (
            "(cell|terminal|measured|actual)?voltage(measured|actual)?|ecell|eweece"
            "|spann[ui]ng|tensione?|voltaje|电压|電圧|電壓",
            "(battery|batt?)voltage|(cell)?potential|ewe|workingelectrode"
            "|vol|vf|[uv](cell|batt?|meas|raw)?|(?=m?volt)",
            r"(cell)?(voltage|u|v)\d+|e|(?=mv$)",
        ),
        _VOLTAGE_UNITS,
    ),
    "temperature": Quantity(
        (
            f"((cell)?surface|cell|battery|batt?|skin|can|([xv]|volume)averagedcell){_TEMPERATURE}{_SENSOR}"
            f"|({_TEMPERATURE}|t){_PLACE}{_SENSOR}|zell(en)?temperatur",
            f"(aux|auxiliary|log|measured)?{_TEMPERATURE}{_SENSOR}",
            rf"(aux)?(t|tc|thermocouple|thermistor)\d+|aux(t|tu\d+t)|辅助(通道)?{_TEMPERATURE}\d*",
            f"(max|maximum|avg|average|mean)({_TEMPERATURE}|t)|evtemp|t",
        ),
        _TEMPERATURE_UNITS,
    ),
    "ambient": Quantity(
        (f"(aux)?{_AIR}({_TEMPERATURE}|t)?\\d*|(aux)?({_TEMPERATURE}|t){_AIR}\\d*",), _TEMPERATURE_UNITS
    ),
    "soc": Quantity(
        ("(cell|battery)?(soc|stateofcharge)",),
        {"fraction": Unit("1|fraction"), "%": Unit("%|pct|percent", 0.01)},
    ),
    "anode_potential": Quantity(("anodepotential",), _VOLTAGE_UNITS),
    # A three-electrode log may have these two in place of the voltage.
    "working_potential": Quantity(
        (_electrode_potential("we|working(electrode)?|cathode|pos(itive)?(electrode)?"),), _VOLTAGE_UNITS
    ),
    "counter_potential": Quantity(
        (_electrode_potential("ce|counter(electrode)?|anode|neg(ative)?(electrode)?"),), _VOLTAGE_UNITS
    ),
    # These two show how much charge moved between two rows.
    "step_time": Quantity((STEP_TIME,), _TIME_UNITS),
    "counter": Quantity(
        (
            f"{_COUNTED}?(capacity|cap|q|charge|throughput|ah|amphours?|kapazitat|ladung){_COUNTED}?|qqo"
            f"|{_COUNTED}(?=m?ah)|ahaccu|(?=m?ah|amphr)|(充电|放电)?容量",
        ),
        {"Ah": Unit("ah|ahr|amp(ere)?(hours?|hrs?)"), "mAh": Unit("mah|mahr|milliamperehours?", 1e-3)},
    ),
    # The cycler's state gives the direction of an unsigned current.
    "state": Quantity(
        ("md|status|step(type|name|mode)|(work)?mode|command|instructionname|工步类型|状态", "state")
    ),
    # More than one channel means that the table holds several cells.
    "channel": Quantity(("channel(id|index|number|no)?|cell(id|name)?|batteryid",)),
    # An exported dataset carries these two, so that it reads back with no options.
    "capacity": Quantity(("nominalcapacity(?=m?ah)",), {"Ah": Unit("ah"), "mAh": Unit("mah", 1e-3)}),
    "control_step": Quantity(("controlstep(?=s)",), {"s": _TIME_UNITS["s"]}),
}

_NOT_A_READING = (
    "set|limit|target|control|ctrl|range|start|(?<!ive|pos|neg)end|final|avg|average|mean|max|min(?!us)|delta"
    "|diff|rate"
)
#: The `Column.name` of a column that matched only `LOOSE_NAMES`.
LOOSE_MATCH = "loosely"
# A temperature needs no unit, since its magnitude shows it. This is matched against the label's words.
TEMPERATURE_WORD = (
    rf"(\b|log|aux|{_PLACE})(temp|temperature?|thermocouple)(\b|{_PLACE}|pos|neg)"
    rf"|^tc? ({_PLACE}|pos|neg|plus|minus|tab)\b"
)
# Of several sensors, the one at the middle of the cell is best. The leads affect those at its ends.
AT_THE_MIDDLE = "mid|cent(re|er)"
AT_AN_END = "pos|neg|plus|minus|tab|terminal|anode|cathode|top|bottom"
#: The last resort: a label matches if it has a known unit, contains the first pattern, and not the second.
LOOSE_NAMES = {
    "current": ("current", f"{_NOT_A_READING}|charg(e|ing)current|chg|density|aux|leak|reaction"),
    "voltage": (
        "voltage|potential",
        f"{_NOT_A_READING}|aux|ocv|opencircuit|overpot|electro|anode|cathode|negative|positive|ref|cutoff|nominal",
    ),
    "temperature": (
        f"temp|thermo|ntc|degc|^k[0-9]|^t({AT_AN_END})|^(aux|analogin)(?!.*(cap|charg))",
        f"{_NOT_A_READING}|amb|chamber|room|env|oven|climat|air|station|circuit|board|cpu|cool|inlet|outlet"
        "|umgebung|kammer|initial|环境|flag|status|alarm|error|fault|coef|rise|slope|gradient|dtemp|index|count|unit|enable",
    ),
}
REQUIRED = ("time", "current", "voltage")
TEXTUAL = ("state", "channel")
ELECTRODES = ("working_potential", "counter_potential")
#: What `Ts` (surface), `Ta` (air) and `Tf` (fluid) are read as. With any other subscript, it is just `T`.
TEMPERATURE_SUBSCRIPTS = {"s": "thermocouple 0", "a": "air", "f": "air"}

DISCHARGING_STATES = "d|.*(dchg|dch|disch|dischg|dsg|entlad|放电).*|cc?d|dis"
CHARGING_STATES = "c|.*(chg|chrg|charg|laden|充电).*|cha|ccc"

#: The label in PyBaMM's own export, where a positive current discharges.
PYBAMM_CURRENT = "Current [A]"


def normalise_label(label: str) -> str:
    """Return `label` in lower case, without accents, punctuation or the artefacts of a wrong encoding."""
    text = unicodedata.normalize("NFKD", label).lower().replace("μ", "u")
    text = re.sub("(?:[?\ufffd]|i\u0308¿1⁄2)(?=[av]\\b)", "u", text)  # a lost µ
    text = re.sub("[δ∆?\ufffd](?=t\\b)", "delta", text)
    text = re.sub("a[\u0302\u0303]|i\u0308¿1⁄2", "", text)  # UTF-8 that was read as Windows-1252
    return re.sub("[^a-z0-9%|\u4e00-\u9fff]", "", text)
