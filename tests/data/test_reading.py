"""Reading data as people keep it."""

import io
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.shared import case, shared
from support.tables import DOSED, LIMITED, LOG, model_of

import hlcore
from hlcore import DataError, HlcoreWarning, Model
from hlcore.data._columns import filled_covariate
from hlcore.data._rows import observed_rows
from hlcore.data._sources import KeptFile, open_table


def column(*cells, separator=",", name="value"):
    return "\n".join(
        [
            f"id{separator}time{separator}{name}",
            *(f"1{separator}{k}{separator}{cell}" for k, cell in enumerate(cells)),
        ]
    )


@pytest.mark.parametrize(
    ("file", "observations", "settings", "subjects", "counts", "left", "right"),
    [
        (
            "platcov.csv",
            {"y": {"column": "log10_viral_load", "limit_column": "log10_cens_vl"}},
            {},
            208,
            [4360],
            1203,
            0,
        ),
        (
            "uti.csv",
            {"y": {"column": "RNA"}},
            {"time": "Days.after.TI", "censored": "RNAcens", "censored_codes": {"2": "right"}},
            72,
            [362],
            26,
            7,
        ),
        ("monolix_theophylline_tab.txt", {"conc": {}}, {}, 12, [120], 0, 0),
        ("monolix_pheno_semicolon.csv", {"conc": {}}, {"amount": "DOSE"}, 59, [155], 0, 0),
        ("warfarin_monolix.csv", {"conc": {}, "pca": {}}, {}, 32, [247, 232], 0, 0),
        ("nonmem_pheno_whitespace.dta", None, {}, 59, [155], 0, 0),
        ("nonmem_402_comment_rows.csv", None, {}, 30, [360], 0, 0),
        ("nonmem_ad3tr4.csv", {"conc": {}}, {}, 100, [500], 0, 0),
        (
            "dengue_macaque_lims_dates.csv",
            {"y": {"column": "Viral Load", "transform": "log10", "lower_limit": 1}},
            {},
            8,
            [96],
            None,
            0,
        ),
        (
            "vetter2020_bom_dates_neg.csv",
            {"y": {"column": "Log copies/ml", "lower_limit": 1}},
            {},
            5,
            [74],
            3,  # two say neg, and one 0
            0,
        ),
        ("ke2022_sarscov2.xlsx", {"Nasal_CN": {}, "Saliva_Ct": {}}, {}, 60, [795, 904], 0, 0),
    ],
)
def test_public_files_are_read_to_their_counts(
    file, observations, settings, subjects, counts, left, right
):
    path = shared(f"files/{file}")
    data = hlcore.read_data(path, model_of(observations, equations=DOSED, **settings))
    if left is None:
        left = (pd.read_csv(path)["Viral Load"] == 0).sum()
    assert data.n_subjects == subjects
    assert np.bincount(data.observable[observed_rows(data)]).tolist() == counts
    assert [(data.censored == side).sum() for side in (1, -1)] == [left, right]


def test_details_of_the_public_files():
    def opened(file, *arguments, **settings):
        return hlcore.read_data(shared(f"files/{file}"), model_of(*arguments, **settings))

    uti = opened("uti.csv", {"rna": {}}, time="Days.after.TI", censored_codes={2: "right"})
    assert (uti.time.min() < 0, uti.ids[0], sum(uti.skipped.values())) == (True, "C1", 11)
    assert len(opened("platcov.csv", {"log10_viral_load": {}}).covariates["Trt"].levels) == 3
    assert len(set(opened("ke2022_sarscov2.xlsx", {"Nasal_CN": {}, "Saliva_Ct": {}}).line)) == 934
    vetter = opened(
        "vetter2020_bom_dates_neg.csv", {"y": {"column": "Log copies/ml", "lower_limit": 1}}
    ).to_frame()
    assert (vetter["dpo"] - vetter["time"]).groupby(vetter["id"]).nunique().max() == 1
    model, tidy = case("phenobarbital")
    blanks = hlcore.read_data(shared("files/nonmem_pheno_whitespace.dta"), model)
    pd.testing.assert_frame_equal(blanks.to_frame(), tidy.to_frame())


TRUTH = Model(
    parameters={
        "a": {"value": 20000, "tau": 0.5},
        "k": {"value": 0.5, "effects": {"b": {"covariate": "arm == 'Bé'", "value": 0.3}}},
    },
    observations={
        "rna": {
            "predict": "a * exp(-k * t)",
            "transform": "log10",
            "sigma": 0.2,
            "lower_limit": 50,
        },
        "cd4": {"predict": "a / 50", "transform": "sqrt", "sigma": 1},
    },
)
DESIGN = hlcore.Design(arms={"A": hlcore.Arm(4), "Bé": hlcore.Arm(4)}, visits=[0, 1.5, 4, 9, 12])
TIDY = hlcore.simulate(TRUTH, DESIGN, seed=1).to_frame().round(2)
TIDY_FIT = hlcore.fit(TRUTH, hlcore.read_data(TIDY, TRUTH))


def in_layout(frame, layout):
    if layout == "monolix":
        coded = frame.assign(
            observable=frame["observable"].map({"rna": 1, "cd4": 2}),
            censored=frame["censored"] * 1.0,
        )
        return coded.rename(
            columns={
                "id": "ID",
                "time": "TIME",
                "observable": "YTYPE",
                "value": "DV",
                "censored": "CENS",
            }
        )
    if layout == "wide":
        return (
            frame.pivot(index=["id", "time", "arm"], columns="observable", values="value")
            .reset_index()
            .rename(columns={"id": "Subject", "time": "Day", "rna": "RNA"})
        )
    return frame


def saved(frame, form, path):
    separator, decimal, encoding, ending, title, pad = form
    text = frame.to_csv(index=False, sep=separator, decimal=decimal)
    lines = [
        line.replace(separator, f" {separator} " if pad else separator)
        for line in text.splitlines()
    ]
    if title:
        lines = [
            "Viral load by patient and day",
            "",
            *lines[:5],
            "",
            "# checked",
            separator * 3,
            *lines[5:],
            "",
        ]
    path.write_bytes((ending.join(lines) + ending).encode(encoding))
    return path


FORMS = st.tuples(
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([".", ","]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.booleans(),
)


@pytest.mark.filterwarnings("ignore:The file is not Unicode")
@given(
    st.randoms(use_true_random=False),
    st.sampled_from(["tidy", "wide", "monolix"]),
    FORMS | st.sampled_from(["frame", "xlsx"]),
)
def test_order_ids_layout_and_saved_form_leave_the_fit_unchanged(
    tmp_path_factory, random, layout, form
):
    labels = random.sample(["7", "007", "7.0", "a", "A", "x-1", "1e3", "12"], 8)
    frame = in_layout(
        TIDY.assign(id=TIDY["id"].map(dict(zip(TIDY["id"].unique(), labels, strict=True)))), layout
    )
    frame = source = frame.sample(frac=1, random_state=random.randrange(1000))
    folder = tmp_path_factory.mktemp("forms")
    if form == "xlsx":
        frame.to_excel(source := folder / "d.xlsx", index=False, startrow=2)
    elif form != "frame":
        source = saved(frame, form, folder / "d.txt")
    data = hlcore.read_data(source, TRUTH)
    fit = hlcore.fit(TRUTH, data)
    assert sorted(data.ids) == sorted(labels)
    assert fit.estimates == pytest.approx(TIDY_FIT.estimates, abs=1e-9)
    assert fit.std_errors == pytest.approx(TIDY_FIT.std_errors, rel=1e-6)


@pytest.mark.filterwarnings("ignore:11 of the 12 values")
def test_limits_in_cells_and_words_for_undetected(read):
    data = read(
        column(
            "<50",
            "< 20",
            ">750000",
            "ND",
            "BLQ",
            "neg",
            "Undetectable",
            "0",
            "<LOD",
            "25",
            "51",
            "≤ 40",
        ),
        LIMITED,
    )
    assert data.value.tolist() == [50, 20, 750000, *[50] * 7, 51, 40]
    assert data.censored.tolist() == [1, 1, -1, *[1] * 7, 0, 1]


@pytest.mark.parametrize("cell", ["ND", "0", "undetectable"])
def test_undetected_with_no_limit_asks_for_one(read, cell):
    with pytest.raises(DataError, match=r"line 3, column 'value' \(subject 1\).*lower_limit"):
        read(column(100, cell), LOG)


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (['"1,234,567"', '"12,500"', "7"], ",", [1234567, 12500, 7]),
        (['"12,500"', "0.5"], ",", [12500, 0.5]),
        (["12.500", "3,25", "1.234,5"], ";", [12500, 3.25, 1234.5]),
        (["12.500", "3.25"], ";", [12.5, 3.25]),
        (["12 500", "1\u00a0234", "1'234.5", "\u22123"], "\t", [12500, 1234, 1234.5, -3]),
        (["1.234", "2"], ",", [1.234, 2]),
        (["1,5E+03", "2"], ";", [1500, 2]),
    ],
)
def test_numbers_that_have_one_meaning(read, cells, separator, values):
    assert read(column(*cells, separator=separator)).value.tolist() == values


@pytest.mark.parametrize(("cell", "separator"), [('"1,234"', ","), ("1,234", "\t"), ("1.234", ";")])
def test_numbers_that_have_two_meanings_need_the_setting(read, cell, separator):
    with pytest.raises(DataError, match=r"line 2.*decimal"):
        read(column(cell, 5, separator=separator))
    readings = {read(column(cell, 5, separator=separator), decimal=mark).value[0] for mark in ".,"}
    assert readings == {1.234, 1234}


def test_an_unquoted_thousands_separator_is_not_a_shifted_row(read):
    with pytest.raises(DataError, match="Line 3 has more cells"):
        read(column(5, "1,234"))
    with pytest.raises(DataError, match="Line 302 has more cells"):
        read(column(*[5] * 300, "1,234"))


def test_a_long_file_is_read_alike_in_every_part(read):
    data = read(column(*[100] * 300_000, "<20", "1e3"), LIMITED)
    assert (data.value[-3:].tolist(), data.censored.sum()) == ([100, 20, 1000], 1)
    with pytest.raises(
        DataError, match="Line 262146 has more cells"
    ):  # where the parser starts a part
        read(column(*[5] * 2**18, "1,234", 5))


def test_a_short_row_between_blanks_is_refused(read):
    with pytest.raises(DataError, match="Line 3 has fewer cells"):
        read("ID TIME WT DV\n1 0 70 3\n1 1 4\n")


def dated(*dates):
    return "id,date,value\n" + "".join(f'A,"{date}",1\n' for date in dates)


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-27", "2024-03-01"),
        ("27/02/2024", "01/03/2024"),
        ("2/27/24", "3/1/24"),
        ("27.02.2024", "01.03.2024"),
        ("27-Feb-2024", "01-Mar-2024"),
        ("Feb 27, 2024", "Mar 1, 2024"),
        ("27FEB2024", "01MAR2024"),
        ("2024-02-27T08:00", "2024-03-01 08:00:00"),
        ("2/27/2024 12:30 PM", "3/1/2024 12:30"),
    ],
)
def test_dates_count_from_the_first_visit(read, dates):
    assert read(dated(*dates[::-1])).time.tolist() == [0, 3]


def test_day_and_month_are_never_guessed(read):
    text = dated("01/02/2024", "01/03/2024")
    with pytest.raises(DataError, match=r'date_format = "%d/%m/%Y" or "%m/%d/%Y"'):
        read(text)
    assert read(text, date_format="%d/%m/%Y").time.tolist() == [0, 29]
    assert read(text, date_format="%m/%d/%Y", time_unit="hours").time.tolist() == [0, 24]


def test_dates_count_from_a_baseline_column():
    frame = pd.DataFrame(
        {
            "id": [1, 1, 2],
            "date": pd.to_datetime(["2024-01-01", "2024-01-15", "2024-02-08"]),
            "value": 1,
        }
    )
    frame["start"] = ["2024-01-08", None, "2024-02-01"]
    assert hlcore.read_data(frame, model_of(baseline="start", time_unit="weeks")).time.tolist() == [
        -1,
        1,
        1,
    ]


def test_text_in_the_value_column_is_never_zero_and_all_bad_cells_are_listed(read):
    text = (
        'title\nid,time,value,note\nP-07,0,hemolysed,"two\nlines"\n\nP-08,x,1,\nP-09,2,inf,\n,3,1,'
    )
    with pytest.raises(DataError) as raised:
        read(text)
    lines = str(raised.value).splitlines()
    assert "4 bad cells" in lines[0]
    assert "line 3, column 'value' (subject P-07): 'hemolysed' is not a number" in lines[1]
    assert "1 other cell ('inf'), on line 7." in lines[1]
    assert [line.split(":")[0].strip() for line in lines[2:]] == [
        "line 6, column 'time' (subject P-08)",
        "line 8, column 'id'",
    ]


def test_one_cause_gives_one_line(read):
    with pytest.raises(DataError, match="100 bad cells") as raised:
        read(column(*["?", "lost"] * 50))
    _, line = str(raised.value).splitlines()
    assert "99 other cells ('lost', '?'), on line 3, 4, 5, 6, 7 and 94 more" in line
    assert line.count("[data] missing") == 1


def test_a_censoring_flag_written_as_a_decimal_is_kept(read):
    assert read("id,time,dv,cens\n1,0,5,1.0\n1,1,5,-1.0\n1,2,5,0.0\n1,3,5,.").censored.tolist() == [
        1,
        -1,
        0,
        0,
    ]


def test_a_missing_value_without_mdv_is_no_observation(read):
    data = read(column(1, ".", "", "NA", 2, -99), missing=["-99"])
    assert data.value[observed_rows(data)].tolist() == [1, 2]
    assert data.skipped == {"no value in 'value'": 4}


def test_censoring_does_not_leak_between_outputs(read):
    observations = {"rna": {"lower_limit": 50}, "cd4": {}}
    assert read(
        "id,time,dvid,dv,cens\n1,0,1,50,1\n1,0,2,30,0\n1,1,2,30,", observations
    ).censored.tolist() == [1, 0, 0]
    wide = "id,time,rna,cd4,cens\n1,0,60,30,1"
    with pytest.raises(DataError, match="which marker it censors"):
        read(wide, observations)
    assert read(wide, {"rna": {"censored_column": "cens"}, "cd4": {}}).censored.tolist() == [1, 0]
    assert read(wide.replace("cens", "rna_cens"), observations).censored.tolist() == [1, 0]


def test_limit_zero_under_a_log_leaves_the_objective_finite(read):
    rows = "id,time,dv,cens,limit\n1,0,80,0,\n1,1,50,1,{}\n1,2,200,0,\n"
    fits = [
        hlcore.fit(model_of(LOG), read(rows.format(limit), LOG))
        for limit in ("0", "", "-Inf", "30")
    ]
    assert np.isfinite(fits[0].loglik)
    assert fits[0].loglik == fits[1].loglik == fits[2].loglik != fits[3].loglik


def test_a_missing_covariate_is_never_filled_silently(read):
    effects = {"b": {"covariate": "wt"}}
    with pytest.warns(
        HlcoreWarning, match=r"'wt' is missing on 1 row \(first: subject A, line 3\)"
    ):
        data = read("id,time,dv,WT\nA,0,1,70\nA,1,1,\nA,2,1,72", effects=effects)
    assert filled_covariate(data, "wt").tolist() == [70, 70, 72]
    with pytest.raises(DataError, match="no value at all for 1 subject: subject B, line 3"):
        read("id,time,dv,wt\nA,0,1,70\nB,1,1,", effects=effects)
    with pytest.raises(DataError, match=r"line 3, column 'wt' \(subject B\): '7O' is not a number"):
        read("id,time,dv,wt\nA,0,1,70\nB,1,1,7O", effects=effects)
    with pytest.raises(DataError, match="covariate of 'b' is -inf at subject A, line 2"):
        read("id,time,dv,wt\nA,0,1,0", effects={"b": {"covariate": "log(wt)"}})


@pytest.mark.parametrize(("carry", "totals"), [("forward", [1, 2, 32]), ("backward", [1, 11, 311])])
def test_covariates_carry_forward_or_backward(carry, totals):
    model = model_of(equations="d/dt(X) = a * z", carry=carry).with_fixed("a", "sigma_y")
    data = hlcore.read_data(
        pd.DataFrame({"id": 1, "time": [1, 2, 5], "value": 0, "z": [1, 10, 100]}), model
    )
    assert hlcore.fit(model, data).predictions()["individual"].tolist() == pytest.approx(totals)


def test_text_arms_are_categories_with_a_stated_reference(read):
    text = "id,time,dv,arm\n" + "".join(
        f"{k},{t},{v + t},{a}\n"
        for k, (a, v) in enumerate([("None", 1), ("low", 3), ("high", 9)])
        for t in (0, 2)
    )
    with pytest.raises(DataError, match="reference category"):
        read(text, effects={"b": {"covariate": "arm"}})
    with pytest.raises(DataError, match="Did you mean 'None'"):
        read(text, effects={"b": {"covariate": "arm", "reference": "none"}})
    with pytest.warns(HlcoreWarning, match="No row has arm equal to 'Low'"):
        read(text, effects={"b": {"covariate": "arm == 'Low'"}})
    effects = {"b": {"covariate": "arm", "reference": "None"}}
    fit = hlcore.fit(model_of(effects=effects), read(text, effects=effects))
    assert np.exp([fit.estimates[k] for k in ("a", "b_low", "b_high")]) == pytest.approx(
        [2, 2, 5], rel=1e-4
    )


def test_output_codes_and_the_filter(read):
    text = "ID,TIME,CMT,DV,SITE\n1,0,2,5,a\n1,0,3,6,a\n1,1,4,7,a\n2,0,2,oops,b\n"
    observations = {"effect": {"code": 3}, "conc": {"code": 2}}
    with pytest.raises(DataError, match=r"line 4, column 'CMT'.*code = \"4\""):
        read(text, observations)
    data = read(text, observations, filter="CMT < 4 and site != 'b'")
    assert data.to_frame()[["observable", "value"]].to_numpy().tolist() == [
        ["conc", 5],
        ["effect", 6],
    ]
    assert data.skipped == {"left out by the filter": 2}


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "empty"),
        ("id,time,value\n", {}, "no rows"),
        ("id,date,dv\n1,24-01-15,1\n1,24-02-12,1", {}, '"%d-%m-%y" or "%y-%m-%d"'),
        ("id,time,dv\n1,08:00,1", {}, "clock times"),
        ("id,time,y,dv\n1,0,1,2", {}, "Either 'dv' or 'y'"),
        ("ID,Subject,day,dv\n1,A,0,1\n2,A,1,1", {}, 'id = "Subject"'),
        ("id,time,dose,dv\n1,0,9,\n1,2,,8\n1,4,9,3", {"equations": DOSED}, 'amount = "dose"'),
        ("id,time,amt,dv,duration\n1,0,9,,5\n1,2,,8,5", {"equations": DOSED}, "no dose"),
        ("who,time,value\n1,0,1", {}, 'no id column.*id = "..."'),
        ("id,day,week,value\n1,0,0,1", {}, "'day', 'week' could be the time"),
        ("id,time,load\n1,0,1", {}, "no 'value' column"),
        ("id,time,value\n1,0,1", {"id": "Patient"}, "no column 'Patient'"),
        ("id,time,value,value\n1,0,1,2", {}, "more than one column named 'value'"),
        ("id,time,observable,value\n1,0,yy,1", {}, "'yy' is not among.*Did you mean 'y'"),
        ("id,time,value,cens\n1,0,1,2", {}, "censored_codes"),
        ("id,time,value,cens,limit\n1,0,5,1,5", {}, "limit_column"),
        ('id,time,value\n1,0,"1\n1,1,2', {}, "quotation mark on line 2"),
        ("id,time,value\n1,0,", {}, "no observation of 'y'"),
        ("id,date,value\n1,20240101,1", {}, "date_format"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 100, {}, "not text"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    ],
)
def test_what_cannot_be_read_says_why(read, text, settings, message):
    with pytest.raises(DataError, match=message):
        read(text, **settings)


def test_ids_that_all_look_like_numbers_are_kept_as_typed(read):
    assert read("id,time,value\n007,0,1\n7,0,1\n1.10,0,1\n1.1,0,1").ids == (
        "007",
        "7",
        "1.10",
        "1.1",
    )


@pytest.mark.parametrize("name", ["TIME", "time"])
def test_the_time_column_is_not_a_covariate(read, name):
    with pytest.raises(DataError, match="For time itself write t"):
        read("ID,TIME,DV\n1,0,1", equations=f"d/dt(X) = a * {name}")


def test_a_time_of_day_is_not_taken_for_elapsed_time(read):
    dosed = "ID,DAY,TIME,AMT,DV\n1,1,0,100,.\n1,1,2,.,80\n1,8,0,100,.\n1,8,2,.,85"
    with pytest.raises(DataError, match="'DAY' runs backwards"):
        read(dosed, equations=DOSED)
    with pytest.warns(HlcoreWarning, match="line 4 the clock goes back"):
        read(dosed, equations=DOSED, ignore=["DAY"])
    with pytest.warns(HlcoreWarning, match="'DATE' runs backwards"):
        read("ID,DATE,TIME,DV\n1,2024-01-01,10,1\n1,2024-01-02,9,2")


def test_a_filter_sees_a_baseline_that_is_given_once(read):
    text = "id,time,dv,age,bad\n1,0,5,30,\n1,1,6,,x\n1,2,7,,\n2,0,8,70,x\n2,1,9,,"
    for condition in ("age < 65", "not age >= 65"):
        assert read(text, filter=condition).value.tolist() == [5, 6, 7]
    assert read(text, filter="bad != 'x'").value.tolist() == [5, 7, 9]
    with pytest.warns(HlcoreWarning, match="'age' is missing on 2 rows"):
        read(text + "\n3,0,8,,\n3,1,9,,", filter="age < 65")


def test_more_of_the_usual_names(read):
    data = read("# ID TIME DOSE DURATION DV BQL\n1 0 100 2 . N\n1 3 . . 5 Y", equations=DOSED)
    assert (data.doses.rate.tolist(), data.censored.tolist()) == ([50, 0], [0, 1])
    wide = read("id,time,rna,cd4,result\n1,0,5,6,7", {"rna": {}, "cd4": {}})
    assert wide.value.tolist() == [5, 6]


def test_another_code_page_is_a_setting(read):
    text = "id,time,value\nŁódź,0,1".encode("cp1250")
    with pytest.warns(HlcoreWarning, match="read as Windows-1252"):
        read(text)
    assert read(text, encoding="cp1250").ids == ("Łódź",)


def test_a_subject_with_no_observation_is_named(read):
    with pytest.warns(HlcoreWarning, match="no observation: B"):
        assert read("id,time,value\nA,0,1\nB,0,\nC,0,2").ids == ("A", "C")


def test_a_workbook_with_two_data_sheets_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as writer:
        pd.DataFrame({"about": ["nothing"]}).to_excel(writer, sheet_name="notes")
        for value in (1, 2):
            pd.DataFrame({"id": ["007"], "time": 0, "value": value}).to_excel(
                writer, sheet_name=f"run {value}", index=False
            )
    with pytest.raises(DataError, match='sheet = "run 1"'):
        hlcore.read_data(tmp_path / "d.xlsx", model_of())
    data = hlcore.read_data(tmp_path / "d.xlsx", model_of(sheet="run 2"))
    assert (data.ids, data.value.tolist()) == (("007",), [2])


def test_input_past_the_limits_is_refused(tmp_path, read):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate((1 << 30) + 1)
    with pytest.raises(DataError, match="limit of 1,024 MiB"):
        hlcore.read_data(tmp_path / "huge.csv", model_of())
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("sheet.xml", "w") as member,
    ):
        for _ in range(257):
            member.write(bytes(1 << 20))
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read(packed.getvalue())


def test_the_tidy_form_reads_back_and_the_input_is_unchanged():
    model = hlcore.library_model("pk_two_compartment")
    frame = hlcore.simulate(model, hlcore.library_design("pk_two_compartment"), seed=1).to_frame()
    before = frame.copy()
    data = hlcore.read_data(frame, model)
    pd.testing.assert_frame_equal(data.to_frame(), before)
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[1, "value"] = -1
    assert data.value[1] > 0


def test_check_shows_what_was_understood_and_warns_of_units():
    frame = TIDY.assign(
        note="x", value=np.where(TIDY["observable"] == "cd4", TIDY["value"] / 1000, TIDY["value"])
    )
    frame.loc[1, "value"] = np.nan
    text = hlcore.check_data(TRUTH, hlcore.read_data(frame, TRUTH))
    for phrase in (
        "categories: A, Bé",
        "not used",
        "8 subjects, 79 observations",
        "Skipped: 1 (no value",
        "Warning: cd4: the data are about 0.",
    ):
        assert phrase in text
    assert "Warning: rna" not in text


def test_a_kept_file_is_parsed_once_and_no_reading_marks_another(tmp_path):
    (path := tmp_path / "trial.csv").write_text("id,day,rna\nA,0,900\nA,1,none\nB,0,70\nB,1,5\n")
    kept, model = KeptFile(path), hlcore.library_model("biexponential")
    lenient = replace(model, data=replace(model.data, missing=("none",), filter="day < 9"))
    strict = replace(model, data=replace(model.data, filter="day > 0"))
    for _ in range(2):
        with pytest.raises(DataError, match="have 1 bad cell"):
            hlcore.read_data(kept, strict)
        data = hlcore.read_data(kept, lenient)
        assert (list(data.ids), data.n_observations) == (["A", "B"], 3)
        path.unlink(missing_ok=True)


def test_what_twins_of_a_table_share_follows_their_own_rows_and_missing_codes(tmp_path):
    (path := tmp_path / "trial.csv").write_text("id,day,rna\nA,0,x\nB,1,y\n")
    kept, settings = KeptFile(path), hlcore.library_model("biexponential").data
    whole, shorter, coded = (open_table(kept, settings) for _ in range(3))
    assert whole.labels("rna")[1] == ["x", "y"]
    coded.missing = ("y",)
    assert coded.labels("rna")[1] == ["x"]
    shorter.drop(np.array([True, False]), "unwanted")
    assert shorter.labels("rna")[1] == ["y"]
    assert whole.labels("rna")[1] == ["x", "y"]
