"""Tables as people and programs write them give the clean file's numbers, or name the cause."""

import datetime
import tracemalloc

import numpy as np
import openpyxl
import pytest

from lajax.cli import files
from lajax.cli.errors import InputError

CLEAN = "time,volts\n0.5,1.25\n1.5,1234.5\n2.5,-0.002\n"
TIMES, VOLTS = [0.5, 1.5, 2.5], [1.25, 1234.5, -0.002]
SEMICOLONS = CLEAN.replace(",", ";")
SPACES = CLEAN.replace(",", "   ")
FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": SPACES,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and spaces": SPACES.replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'time,volts\n"0,5","1,25"\n"1,5","1.234,5"\n"2,5","-0,002"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaced thousands": SEMICOLONS.replace(".", ",").replace("1234", "1\xa0234"),
    "fortran": " time volts\n 5.0D-01 1.25d0\n 1.5D+00 1.2345+003\n 2.5D+00-2.0D-03\n",
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"Température\n{CLEAN}".encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": f"volts against time\n\n{SPACES}",
    "comment like a header": f"# time volts\n{SPACES}",
    "commented header": f"# 3 rows\n# {SPACES}",
    "header with other separators": SPACES.replace("time   ", "# time, "),
    "comments": CLEAN.replace("\n1.5", '  # odd\n# 1.0,7 and a 5" disk\n1.5'),
    "details": f"sep=,\nvolts,5\nexported,2024-01-02\n\n{CLEAN}",
    "units": CLEAN.replace("volts\n", "volts\ns,m3/s\n"),
    "rule": SPACES.replace("volts\n", "volts\n----  -----\n"),
    "empty rows": CLEAN.replace("\n1.5", "\n\n,\n  \n1.5") + ",\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "names": CLEAN.replace("time,volts", " TIME , Volts "),
    "footnote": CLEAN + "Measured in the cold\n",
    "other columns": 'note,volts,time\n"a,\nb",1.25,0.5\n,1234.5,1.5\n5" disk,−0.002,2.5\n',
    "names with spaces": "run id  time  volts\n1  0.5  1.25\n2  1.5  1234.5\n3  2.5  -0.002\n",
}


def data_set(project, content=None, **keys):
    if content is not None:
        project.write("data.csv", content)
    project.set("observations", **keys)
    return project.program().data_sets[0]


def paired(project, output, data=CLEAN, **keys):
    content = output.encode() if isinstance(output, str) else output
    return data_set(project, data, **keys).pair(content).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same_as_data_and_as_output(project, form):
    data = data_set(project, FORMS[form])
    assert (data.keys, data.values.tolist()) == (TIMES, VOLTS)
    assert paired(project, FORMS[form]) == VOLTS


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "utf-8"])
def test_a_code_page_is_known_by_the_name_that_it_spells(project, encoding):
    content = CLEAN.replace("volts", "ток").encode(encoding)
    assert data_set(project, content, column="ТОК").values.tolist() == VOLTS


def test_letter_case_tells_columns_apart_where_it_must(project):
    assert data_set(project, "time,r,R\n1,2,3\n", column="R").values.tolist() == [3]


@pytest.mark.parametrize("gap", ["", "NA", "nan", "#N/A"])
def test_a_missing_value_needs_no_output_and_keeps_its_row(project, gap):
    data = f"time,volts\n9,{gap}\n1,5\n"
    assert paired(project, "time volts\n0 0\n2 4\n", data) == [2]
    assert paired(project, "volts\n7\n8\n", data, match=None) == [8]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('time,volts\n1,"1,234"\n', "line 2.*decimals or thousands"),
        ("time;volts\n0,5;1.234\n", "line 2.*decimals or thousands"),
        ("time;volts\n1;1,5\n2;2.5\n", "one decimal mark"),
        ("time,volts\n0,5,1,25\n", "line 2 has 4 cells.*quoted"),
        ("time volts sd\n1 2 3\n2 3\n3 4 5\n", "line 3 has 2 cells.*NA"),
        ("time,volts\n1,about 2\n2,3\n", "line 2.*'about 2'"),
        ("time,volts\n1,2\n2,#DIV/0!\n", "line 3.*DIV"),
        ("time,volts\n,2\n", "line 2.*cannot be paired"),
        ('time,volts\n1,"2\n2,3\n', "line 2.*never closed"),
        ("time,volt\n1,2\n", "no column 'volts'. Did you mean 'volt'"),
        ("time,volts,volts\n1,2,3\n", "several columns"),
        ("time,volts\n1,2\ntime,amps\n1,3\n", "line 3.*second table"),
        ("1,2\n3,4\n", "no header"),
        ("time,volts\n", "no rows"),
        ("", "empty"),
        ("time,volts\n01/02/2024,1\n", "day or the month"),
        ("time,volts\n13/02/2024,1\n02/14/2024,1\n", "line 3.*not a date"),
        (b"PK\x03\x04 and no more", "spreadsheet"),
    ],
)
def test_doubtful_data_are_refused_by_cause(project, content, message):
    with pytest.raises(InputError, match=message):
        data_set(project, content)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_file_can_settle_a_comma(project, mark, value):
    assert data_set(project, 'time,volts\n1,"1,234"\n', decimal=mark).values == [value]


def test_an_sd_may_be_a_column(project):
    assert data_set(project, "time,volts,SD\n1,2,0.5\n2,,\n", sd="sd").sd.tolist() == [0.5]
    with pytest.raises(InputError, match="line 2.*must be positive"):
        data_set(project, "time,volts,sd\n1,2,0\n")


@pytest.mark.parametrize(
    "date",
    [
        *("2024-01-13", "2024-01-13T00:00:00", "2024/1/13", "13/01/2024", "1/13/24"),
        *("13.01.2024 00:00", "13 Jan 2024", "13-Jan-24", '"January 13, 2024"'),
    ],
)
def test_dates_are_interpolated(project, date):
    output = "time volts\n2024-01-10 00:00 0\n2024-01-20 00:00 10\n"
    assert paired(project, output, f"time,volts\n{date},1\n") == pytest.approx([3])


def test_the_file_can_settle_a_date_and_zones_are_heeded(project):
    output = "time,volts\n2024-01-01,0\n2024-02-10,40\n"
    assert paired(project, output, "time,volts\n01/02/2024,1\n", day_first=True) == [31]
    assert paired(project, output, "time,volts\n01/02/2024,1\n", day_first=False) == [1]
    zoned = "time,volts\n2024-01-02T12:00+12:00,1\n"
    assert paired(project, output.replace(",0", "T00Z,0").replace(",4", "T00Z,4"), zoned) == [1]
    with pytest.raises(InputError, match="time zone"):
        paired(project, output, zoned)


def test_labels_are_paired_in_any_order(project):
    data = "time,volts\nZu\u0308rich ,1\n7,1\nbern,1\n7,2\n"
    assert paired(project, "time volts\n7 3\nBern 2\nGenf ***\nZürich 1\n", data) == [1, 3, 2, 3]
    with pytest.raises(InputError, match="'bern', which result.txt lacks. Did you mean 'Berne'"):
        paired(project, "time volts\n7 3\nBerne 2\nZürich 1\n", data)


def test_a_sheet_of_a_workbook(project):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title, value in (("First", 1.234), ("Second", 7)):
        sheet = book.create_sheet(title)
        for row in (
            ["A title"],
            [],
            [None, "Time", "volts"],
            [None, datetime.date(1970, 1, 2), value],
        ):
            sheet.append(row)
    book.save(project.folder / "data.xlsx")
    with pytest.raises(InputError, match="'First', 'Second'"):
        data_set(project, data="data.xlsx")
    data = data_set(project, sheet="first")
    assert (data.keys, data.values.tolist()) == ([86400], [1.234])


PAGE = "Index   time   {}\n-------------\n"
LOG = (
    "No. of Data Rows : 3\n"
    + (PAGE.format("amps") + "0\t0\t9\t\n1\t2\t9\t\n")
    + (PAGE.format("volts") + "0\t0\t0\t\n1\t2\t4\t\nWarning: step 3\n\f\n")
    + (PAGE.format("volts") + "2\t3\t6\t\n")
    + (PAGE.format("watts") + "0\t0\t9\t\n")
    + "Total time (seconds) = 0.01\n"
)


@pytest.mark.parametrize(
    ("output", "keys"),
    [
        (LOG, {}),
        ("time volts\n3 6\n2 4\n0 0\n", {}),
        ("time volts\n0.5000001 1.0000002\n2.4999999 4.9999998\n", {}),
        ("time volts\n0 0\n2 4\n3 6\n4 ******\n", {}),
        ("Solved 2 steps\n0 9 0\n3 9 6\nDone\n", {"output_column": 3}),
        ("0,0;0\n3,0;6\n", {"output_column": 2}),
        ("t v\n0 0\n3 6\n", {"output_column": 2}),
        ("n time v\n1 0 0\n2 3 6\n", {"output_column": 3}),
        ("n t volts\n1 0 0\n2 3 6\n", {"output_match": "t"}),
        ("time a time volts\n7 7 0 0\n8 8 3 6\n", {}),
        ("1\n3\n5\n", {"output_column": 1, "match": None}),
    ],
)
def test_outputs_as_programs_print_them(project, output, keys):
    assert paired(project, output, **keys) == pytest.approx([1, 3, 5])


@pytest.mark.parametrize(
    ("output", "keys", "message"),
    [
        ("time volts\n0 0\n2 4\n", {}, "line 4.*'2.5'.*outside the range.*0 to 2.*extrapolate"),
        ("time volts\n0 0\n3 ********\n", {}, "line 3.*Fortran"),
        ("time volts\n0 0\n3.0********\n", {}, "line 3.*Fortran"),
        ("time volts\n0 0\n3 -nan\n", {}, "line 3.*not a finite"),
        ("time volts\n0 0\n3 6\n4", {}, "line 4.*cut off"),
        ("time volts\n0 1.000e-01\n3 6.000e-0", {}, "line 3.*cut off"),
        ("time volts\n0 1.000e-01\n3 6.0", {}, "line 3.*cut off"),
        ("volts\n1\n2\n", {"match": None}, "2 rows.*has 3.*cut off"),
        ("time volts\n0 0\n3 6\n0 1\n3 7\n", {}, "rises and falls"),
        ("time volts\n0 0\n1.5 6\n1.5 1\n3 7\n", {}, "another value"),
        ("n t v\n1 0 0\n2 3 6\n", {"output_column": 3}, "output_match"),
        ("time volts\n0.6 0\n1e9 6\n", {}, "'0.5'.*outside the range"),
        ("1,5\n2,5\n3,5\n", {"output_column": 1, "match": None}, "decimal comma"),
        ("0 0\n3 6\n", {"output_column": 3}, "no column 3"),
    ],
)
def test_bad_outputs_are_refused_by_cause(project, output, keys, message):
    with pytest.raises(InputError, match=message):
        paired(project, output, **keys)


def long_table(num_rows):
    rows = (f"{time:.8e} {2 * time:.8e}\n" for time in np.linspace(0, 3, num_rows).tolist())
    return ("time volts\n" + "".join(rows)).encode()


def test_a_million_rows(project):
    assert paired(project, long_table(1_000_000)) == pytest.approx([1, 3, 5])


def test_memory_stays_within_the_stated_multiple_of_the_size(project):
    data, content = data_set(project, CLEAN), long_table(20_000)
    tracemalloc.start()
    try:
        data.pair(content)
        assert tracemalloc.get_traced_memory()[1] < 12 * len(content)
    finally:
        tracemalloc.stop()


def test_a_table_past_the_limits_is_refused_unparsed(tmp_path):
    path = tmp_path / "huge"
    path.write_bytes(b"\n" * (files.MAX_LINES + 1))
    with pytest.raises(InputError, match="5,000,001 lines"):
        files.content_of(path, "huge")
    with path.open("wb") as sparse:
        sparse.truncate(50 * files.MAX_BYTES)
    with pytest.raises(InputError, match="10,000 MB.*limits are 200 MB"):
        files.content_of(path, "huge")
