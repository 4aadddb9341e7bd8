"""The same measurements give the same log in each cycler's export format."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from bfc_gym import InputError, read_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

START = datetime(2024, 2, 1, 23, 50)  # the log runs past midnight, on a date that reads both ways


def clock(seconds):
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}:{seconds % 60:06.3f}"


def fields(time_s, current_a, voltage_v, temperature_c):
    way = int(np.sign(current_a))
    return {
        "s": time_s,
        "ms": 1000 * time_s,
        "min": time_s / 60,
        "h": time_s / 3600,
        "clock": clock(time_s),
        "late_clock": clock((85500 + time_s) % 86400),
        "step_s": time_s % 400 or min(time_s, 400),
        "step_clock": clock(time_s % 400 or min(time_s, 400)),
        "date": START + timedelta(seconds=time_s),
        "unix": 1.7e9 + time_s,
        "serial": 45323.9 + time_s / 86400,
        "A": current_a,
        "mA": 1000 * current_a,
        "uA": 1e6 * current_a,
        "minus_A": -current_a,
        "abs_A": abs(current_a),
        "letter": "RCD"[way],
        "word": ("Rest", "CC_Chg", "CC_DChg")[way],
        "V": voltage_v,
        "mV": 1000 * voltage_v,
        "C": temperature_c,
        "K": temperature_c + 273.15,
        "F": temperature_c * 1.8 + 32,
    }


# The lines above the data, and the form of a row.
DIALECTS = {
    "bdf": (
        "Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature / degC",
        "{s},{V},{A},20,{C}",
    ),
    "bdf machine names": (
        "test_time_second,voltage_volt,current_ampere,temperature_t1_celsius",
        "{s},{V},{A},{C}",
    ),
    "pybamm": (
        "Time [s],Current [A],Battery voltage [V],Voltage [V],X-averaged cell temperature [K],Cycle,Step",
        "{s},{minus_A},{V},{V},{K},0,0",
    ),
    "arbin": (
        "Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),dV/dt (V/s),Aux_Temperature_1 (C)",
        '"\t{date:%m/%d/%Y %H:%M:%S}",{s},{step_s},{A},{V},0,{C}',
    ),
    "arbin without units": (
        "Step_Time,Test_Time,DateTime,Current,Voltage,Temperature",
        "{step_s},{s},{unix},{A},{V},{C}",
    ),
    "basytec": (
        "~Resultfile\n~Battery: cell\n~\n~Time[h]\tt-Step[h]\tCommand\tU[V]\tI[A]\tAh[Ah]\tT1[°C]\tState",
        "{h}\t0\tPause\t{V}\t{A}\t0\t{C}\t1",
    ),
    "basytec with spaces": ("~Resultfile\n~Time[h] DataSet U[V] I[A] T1[°C]", "{h} 1 {V} {A} {C}"),
    "biologic": (
        "EC-Lab ASCII FILE\nNb header lines : 4\n\nmode\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA\tTemperature/°C\t",
        "1\t{s:.8E}\t0\t{V:.7E}\t{mA:.7E}\t{C}",
    ),
    "biologic with a lost µ": ("time/s\tEcell/V\tI/?A\tTemperature/\ufffdC", "{s}\t{V}\t{uA}\t{C}"),
    "biologic in mA": ("time/s\tEcell/V\tI/mA\tTemperature/Â°C", "{s}\t{V}\t{mA}\t{C}"),
    "bitrode": (
        '"Total Time, S","Step time, S","Current, A","Voltage, V","Temperature A1, °C","Mode"',
        "{s},{step_s},{A},{V},{C},REST",
    ),
    "digatron": (
        "Nominal Voltage, 3.7\n\0\nStep,Prog Time,Step Time,Voltage,Current,Temperature,\n,,,[V],[mA],[C],",
        "1,{clock},{step_clock},{V},{mA},{C},",
    ),
    "gamry": (
        "EXPLAIN\nTIME\tLABEL\t12:00:00\tTime\nCURVE\tTABLE\n"
        "\tPt\tT\tVf\tIm\tVu\tTemp\n\t#\ts\tV vs. Ref.\tA\tV\tdeg C",
        "\t1\t{s}\t{V}\t{A}\t0\t{C}",
    ),
    "landt": ("Record,TestTime,Voltage/V,Current/uA,AuxTemp/°C,SysTime", "1,0-{clock},{V},{uA},{C},{date}"),
    "maccor unsigned": (
        "Today's Date\t10/10/2019\nRec#\tTestTime\tStepTime\tAmp-hr\tAmps\tVolts\tState\tTemp 1",
        "1\t  0d {clock}\t  0d {step_clock}\t0\t{abs_A}\t{V}\t{letter}\t{C}",
    ),
    "maccor in unlabelled minutes": (
        "Rec\tTestTime\tCurrent\tVoltage\tMD\tDPT Time\tTemp 1",
        "1\t{min}\t{abs_A}\t{V}\t{letter}\t{date:%d-%b-%y %I:%M:%S %p}\t{C}",
    ),
    "neware": (
        "DataPoint,Step Type,Time,Cumulative Time,Current(mA),Voltage(mV),Date,V1(V),Aux. ΔT(℃),T2(℃),T1(℃)",
        "1,{word},{step_clock},{clock},{mA},{mV},{date},0,1.5,24,{C}",
    ),
    "neware with a clock for each step": (
        "Record Index,Status,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time,Temperature(C)",
        "1,{word},{mA},{V},{step_clock},{date},{C}",
    ),
    "novonix": (
        "[Summary]\nCell: 1\n[Data]\n"
        "Run Time (h),Current (A),Potential (V),Circuit Temperature (°C),Temperature (°C)",
        "{h},{A},{V},30,{C}",
    ),
    "pec": (
        "Test:,1\nCell,Total Time (Hours in hh:mm:ss.xxx),"
        "Voltage (mV),Current (mA),Temp (°C),Station Temperature (°C),",
        "1,{clock},{mV},{mA},{C},,",
    ),
    "names of no known maker": (
        "Time (s),Set current (A),WE(1).Current (mA),WE(1).Potential (V),Chamber Temp (C),Temp. Mid (K)_1",
        "{s},1,{mA},{V},20,{K}",
    ),
    "german": ("Zeit [min];Strom [A];Spannung [V];Temperatur [°C]", "{min};{A};{V};{C}"),
    "french": ("Temps (s);Tension (V);Intensité (A);Température (°C)", "{s};{V};{A};{C}"),
    "italian": ("Tempo (s);Tensione (V);Corrente (A);Temperatura (°C)", "{s};{V};{A};{C}"),
    "japanese": ("時間(s),電圧(V),電流(A),Temp1[Deg]", "{s},{V},{A},{C}"),
    "a sensor named by its place": ("millis,v_raw_V,i_raw_A,T_amb [°C],T_case [°C]", "{ms},{V},{A},20,{C}"),
    "a sensor on an auxiliary input": (
        "Time (s),Working Electrode (V),Current (A),Aux 1 [V],Aux charge [C],Aux 2 [C]",
        "{s},{V},{A},1,9,{C}",
    ),
    "upper case": ("TIME (MS)|CURRENT (MA)|VOLTAGE (MV)|TEMPERATURE (F)", "{ms}|{mA}|{mV}|{F}"),
    "symbols": ("T,t,I,V", "{K},{s},{A},{mV}"),
    "data frame with its index": (",time_s,current_a,voltage_v,temperature_c", "7,{s},{A},{V},{C}"),
    "two header rows": (
        "Step,Test,Cell,Cell,Cell\nTime (s),Time (s),Current (A),Voltage (V),Temp (C)",
        "0,{s},{A},{V},{C}",
    ),
    "a title above the time": (
        "Cell 7,,,,\nTest Time (s),Step Time (s),Current (A),Voltage (V),Ts",
        "{s},{step_s},{A},{V},{C}",
    ),
    "units in the cells": ("time,current,voltage,temp", "{s} s,{mA} mA,{V}V,{C} °C"),
    "aligned with spaces": (
        "Test Time (s)   Current (A)   Voltage (V)   Temp (C)",
        "{s:10}{A:14}{V:14}{C:12}",
    ),
    "only step time": ("Step Time (s),Current (A),Voltage (V),Temp (C)", "{step_s},{A},{V},{C}"),
    "iso dates": ("timestamp,current_A,voltage_V,temp_C", "{date:%Y-%m-%dT%H:%M:%S}+01:00,{A},{V},{C}"),
    "day first": ("Date Time;I (A);U (V);T (°C)", "{date:%d.%m.%Y %H:%M:%S};{A};{V};{C}"),
    "month first": ("Date/Time,I (A),U (V),T (°C)", "{date:%m/%d/%Y %I:%M:%S %p},{A},{V},{C}"),
    "date and time apart": ("Date,Time,I (A),U (V),T (°C)", "{date:%d/%m/%Y},{late_clock},{A},{V},{C}"),
    "unix milliseconds": ("timestamp,I (A),U (V),T (°C)", "{unix:.0f}000,{A},{V},{C}"),
    "microseconds": ("Time (µs),I (A),U (V),T (°C)", "{ms:.0f}000,{A},{V},{C}"),
    "serial dates": ("Date Time,I (A),U (V),T (°C)", "{serial},{A},{V},{C}"),
}


def written(samples, dialect):
    header, row = DIALECTS.get(dialect, dialect)
    return header, [row.format(**fields(*values)) for values in np.column_stack(samples).tolist()]


def assert_reads(path, samples, **options):
    log = read_log(path, **options)
    found = (log.time_s, log.current_a, log.voltage_v, log.temperature_c)
    np.testing.assert_allclose(found, samples, atol=1e-5)
    assert len(log.segments) == 1
    return log


def save(tmp_path, header, rows, encoding="utf-8", end="\n"):
    (tmp_path / "log.txt").write_bytes("\n".join([header, *rows, ""]).replace("\n", end).encode(encoding))
    return tmp_path / "log.txt"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_cyclers_format_reads_the_same(tmp_path, samples, dialect):
    assert_reads(save(tmp_path, *written(samples, dialect)), samples)


@pytest.mark.parametrize("dialect", ["biologic", "german", "basytec with spaces", "maccor unsigned"])
def test_decimal_commas(tmp_path, samples, dialect):
    header, rows = written(samples, dialect)
    assert_reads(save(tmp_path, header, [row.replace(".", ",") for row in rows]), samples)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_groups_of_thousands(tmp_path, samples, marks):
    header, rows = written(samples, ("t/ms;I/mA;U/mV;T/C", "{ms:,.0f};{mA:,.0f};{mV:,.1f};{C}"))
    rows = [row.translate(str.maketrans(",.", marks)) for row in rows]
    assert_reads(save(tmp_path, header, rows), samples)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")]
)
def test_encodings_and_line_ends(tmp_path, samples, encoding, end):
    assert_reads(save(tmp_path, *written(samples, "german"), encoding, end), samples)


def test_chinese_labels_in_gbk(tmp_path, samples):
    dialect = ("总时间,电流(mA),电压(V),温度(℃)", "{clock},{mA},{V},{C}")
    assert_reads(save(tmp_path, *written(samples, dialect), "gbk"), samples)


def test_cycle_and_step_rows_of_a_nested_table_are_not_records(tmp_path, samples):
    header = "Cycle,Capacity\n,Step,Type,Step Time,Capacity(Ah),Energy(Wh)\n"
    header += ",,Point,Total Time,Current(A),Voltage(V),T1(?)"
    _, rows = written(samples, ("", ",,1,{clock},{A},{V},{C}"))
    rows[200:200] = ["1,0.5", ",2,CC Chg,00:06:40,0.27,3.9,26"]
    assert assert_reads(save(tmp_path, header, rows), samples).warnings == []


def test_empty_rows_and_repeated_headers_give_no_warning(tmp_path, samples):
    header, rows = written(samples, "german")
    rows[300:300] = ["", ";;;", "   ", header]
    assert assert_reads(save(tmp_path, header, ["", *rows, ""]), samples).warnings == []


def test_a_table_of_steps_above_the_records_is_skipped(tmp_path, samples):
    header, rows = written(samples, "german")
    preamble = "Step;Time;Current;Voltage\n1;400;0;4.2\n2;400;2.5;4.2\n\n"
    assert_reads(save(tmp_path, preamble + header, rows), samples)


def test_an_unknown_column_is_refused_and_the_labels_are_listed_unbroken(tmp_path, samples):
    path = save(tmp_path, *written(samples, ("Step no,Time (s),Probe one (V),Current (A)", "1,{s},{V},{A}")))
    with pytest.raises(InputError, match=r"--voltage-column.*'Probe one \(V\)'"):
        read_log(path)


def test_every_detection_can_be_overridden(tmp_path, samples):
    _, rows = written(samples, ("", "{K}~{minus_A}~{h}~{mV}"))
    columns = {"temperature_column": 1, "current_column": 2, "time_column": 3, "voltage_column": 4}
    units = {"temperature_unit": "kelvin", "current_unit": "a", "time_unit": "hours", "voltage_unit": "mV"}
    path = save(tmp_path, rows[0], rows[1:])
    assert_reads(path, samples, header_line=0, delimiter="~", positive="discharge", **columns, **units)


def test_a_named_column_keeps_its_unit(tmp_path, samples):
    path = save(tmp_path, *written(samples, ("Uhr [h],Shunt (mA),Klemme_mV,Fühler/K", "{h},{mA},{mV},{K}")))
    names = {"time_column": "uhr", "current_column": "Shunt (mA)", "voltage_column": "klemme mv"}
    assert_reads(path, samples, **names, temperature_column="Fühler")


def workbook(tmp_path, sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    return tmp_path / "log.xlsx"


LABELS = ["Test_Time(s)", "Current(A)", "Voltage(V)", "Aux_Temperature_1(C)"]


def test_workbook_whose_records_continue_in_a_second_sheet(tmp_path, samples):
    rows = np.column_stack(samples).tolist()
    sheets = {
        "Empty": [],
        "Info": [["Channel", 1]],
        "Statistics": [["Cycle", *LABELS[:3]], [1, 1600, 0, 3.6]],
        "Channel_1": [LABELS, *rows[:500]],
        "Channel_1_2": [LABELS, *rows[500:]],
    }
    assert assert_reads(workbook(tmp_path, sheets), samples).layout["sheet"] == "Channel_1, Channel_1_2"


def test_workbook_with_each_row_in_one_cell(tmp_path):
    with pytest.raises(InputError, match=r"single cell\. Save it as CSV"):
        read_log(workbook(tmp_path, {"A": [[",".join(LABELS)], ["0,0,3.6,25"], ["1,0,3.6,25"]]}))


def test_workbook_of_two_cells_needs_a_choice(tmp_path, samples):
    rows = np.column_stack(samples).tolist()
    path = workbook(tmp_path, {"A": [LABELS, *rows[:100]], "B": [LABELS, *rows]})
    with pytest.raises(InputError, match="'A' and 'B' are separate tests"):
        read_log(path)
    assert_reads(path, samples, sheet="b")


@pytest.mark.parametrize("origin", [START, timedelta(hours=23, minutes=50)])
def test_workbook_with_typed_times_and_a_sheet_of_temperatures(tmp_path, samples, origin):
    rows = np.column_stack(samples).tolist()
    records = [[None, origin + timedelta(seconds=t), str(a), v] for t, a, v, _ in rows]
    sheets = {
        "record": [[], [None, "Title"], [None, "Time", "Current(A)", "Voltage(V)"], *records],
        "auxTemp": [["DataPoint", "T1"], *([i, row[3]] for i, row in enumerate(rows))],
    }
    assert_reads(workbook(tmp_path, sheets), samples)
