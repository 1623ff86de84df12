//! Tests of JSON: lines and arrays of objects, their types, and tables from pandas.

use super::{refused, table, table_with, try_files};

const COLUMNS: &str = "a:Float64 b:Utf8";

#[test]
fn lines_and_arrays_give_the_same_table() {
    let (first, second) = (r#"{"a": 1, "b": "}\"[é"}"#, r#"{"b": null, "a": 2.5}"#);
    for text in [
        format!("{first}\n{second}"),
        format!("\u{feff}{first}\r\r  \r{second}\r"),
        format!("{first},\n{second},\n"),
        format!("[{first},{second}]"),
        format!(
            "[\n {first}, // one\n {}\n,]\n",
            second.replace('}', ",\n}")
        ),
    ] {
        table(text).is(COLUMNS, &["1.0|}\"[é", "2.5|~"]).warns("");
    }
    let wrapped = format!(
        r#"{{"n": 2, "other": [{{"x": "data"}}], "data": [{first}, {second}], "z": {{}}}}"#
    );
    table_with(&wrapped, &[("records", "data")]).is(COLUMNS, &["1.0|}\"[é", "2.5|~"]);
    table(&wrapped).warns("under \"data\"");
    refused(&wrapped, &[("records", "rows")], "no array");
}

#[test]
fn a_surrogate_pair_is_its_character_in_every_plane() {
    let text = r#"{"a": 1.5, "b": "\ud842\udfb7 \uD83D\uDE00 \\ud842 \"\n"}"#;
    table(text).is(COLUMNS, &["1.5|\u{20bb7} \u{1f600} \\ud842 \"\n"]);
}

#[test]
fn types_and_keys_may_show_only_late() {
    let text = "{\"a\": 1, \"s\": {\"n\": 1}}\n".repeat(20_000)
        + "{\"a\": 9.5, \"b\": \"x\", \"s\": {\"n\": 0.5}}";
    assert_eq!(table(&text).rows[20_000], "9.5|x|{n: 0.5}");
    refused(&text, &[("guess_rows", "10")], "line 20001");
    try_files(&[b"{\"a\": 1}", b"[{\"a\": 1.5, \"b\": \"x\"}]"], &[])
        .unwrap()
        .is(COLUMNS, &["1.0|~", "1.5|x"]);
}

#[test]
fn strings_among_numbers_are_numbers_if_they_can_be() {
    let column = |values: &[&str]| {
        table(
            values
                .iter()
                .map(|value| format!("{{\"a\": {value}}}\n"))
                .collect::<String>(),
        )
    };
    column(&["1", "NaN", "-Infinity"])
        .is("a:Float64", &["1.0", "NaN", "-inf"])
        .warns("");
    column(&["1", "\"2\""]).is("a:Int64", &["1", "2"]);
    column(&["1", "\"n/a\"", "\"\""])
        .is("a:Int64", &["1", "~", "~"])
        .warns("NULL");
    column(&["1", "\"many\""])
        .is("a:Utf8", &["1", "many"])
        .warns("many");
    column(&["\"1\"", "\"\""])
        .is("a:Utf8", &["1", ""])
        .warns("");
    column(&["[1, NaN]", "[]"]).is("a:List(Float64)", &["[1.0, NaN]", "[]"]);
    table("{\"cost\": 1}\n{\"Cost\": 2}").warns("not the same");
}

#[test]
fn broken_json_is_refused_by_its_line() {
    for (text, phrase) in [
        ("[{\"a\": 1},\n{\"a\": 2}", "cut short"),
        ("{\"a\": 1}\n{\"a\": 2", "line 2"),
        ("{\"a\": 1}\n{\"a\": \"x\n{\"a\": 3}", "line 2"),
        ("{\"a\": 1}\n{\"a\": 1 2}", "line 2"),
        ("{\"a\": 1}\n[1, 2]", "JSON object"),
    ] {
        refused(text, &[], phrase);
    }
    refused(
        format!("{{\"a\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000)),
        &[],
        "recursion",
    );
}

#[test]
fn a_key_of_mixed_kinds_is_text() {
    let text = r#"{"n": 1, "a": 1, "s": {"x": [1, [2]], "y": 0.1}}
        {"n": 2, "a": {"z": [1, 2.50], "b": "\"é"}, "s": null}
        {"n": 3, "a": [], "s": {"x": []}}
        {"n": 4, "a": "x"}"#;
    let found = table(text);
    found
        .warns("Column a is text")
        .warns("Column s has a part that is text");
    let rows = [
        r#"1|1|{x: [1, [2]], y: 0.1}"#,
        r#"{"z":[1,2.50],"b":"\"é"}|2|~"#,
        "[]|3|{x: [], y: ~}",
        "x|4|~",
    ];
    assert_eq!(found.rows, rows);

    table("{\"a\": 1}\n{\"a\": true}")
        .is("a:Utf8", &["1", "true"])
        .warns("true or false");
    table_with("{\"a\": [1]}\n{\"a\": [2]}", &[("types", "a VARCHAR")])
        .is("a:Utf8", &["[1]", "[2]"])
        .warns("");
}

#[test]
fn an_integer_that_loses_digits_gets_a_warning() {
    for long in [
        "9007199254740993",
        "\"9007199254740993\"",
        "18446744073709551615",
        "-123456789012345678901234567",
    ] {
        table(format!("{{\"a\": {long}}}\n{{\"a\": 0.5}}")).warns("loses its last digits");
        table(format!("{{\"a\": [{long}, 0.5]}}\n{{}}")).warns("loses its last digits");
    }
    table("{\"a\": 9007199254740993}\n{\"a\": 1}")
        .is("a:Int64", &["9007199254740993", "1"])
        .warns("");
    table("{\"a\": 123456789012345678901234567}").is("a:Utf8", &["123456789012345678901234567"]);
    table("{\"a\": 100000000000000000000000}\n{\"a\": 1e30}").warns("");
}

#[test]
fn a_table_in_one_object_is_read_as_pandas_wrote_it() {
    for text in [
        r#"{"a": {"0": 1, "1": 2.5}, "b": {"0": "x", "1": null}}"#,
        r#"{"0": {"a": 1, "b": "x"}, "1": {"a": 2.5, "b": null}}"#,
        r#"{"columns": ["a", "b"], "index": [0, 1], "data": [[1, "x"], [2.5, null]]}"#,
        r#"{"columns": ["a", "b"], "data": [[1, "x"], [2.5, null]]}"#,
        r#"{"schema": {"fields": []}, "data": [{"a": 1, "b": "x"}, {"a": 2.5, "b": null}]}"#,
    ] {
        table(text)
            .is(COLUMNS, &["1.0|x", "2.5|~"])
            .warns("")
            .notes("as pandas writes it");
        assert_eq!(table_with(text, &[("orient", "records")]).rows.len(), 1);
        assert_eq!(table(format!("{text}\n{text}")).rows.len(), 2);
        assert_eq!(table(format!("[{text}]")).rows.len(), 1);
        try_files(&[text.as_bytes(), b"{\"a\": 1}"], &[])
            .unwrap()
            .warns("some files");
    }
    table(r#"{"a": {"7": 1, "3": 2}}"#)
        .is("a:Int64 index:Int64", &["1|7", "2|3"])
        .warns("orient='columns'");

    let labelled = r#"{"a": {"x": 1, "y": 2}, "b": {"x": 3, "y": 4}}"#;
    table(labelled).warns("SET skyline.text.orient");
    table_with(labelled, &[("orient", "columns")])
        .is("a:Int64 b:Int64 index:Utf8", &["1|3|x", "2|4|y"])
        .warns("");
    table_with(labelled, &[("orient", "index")])
        .is("index:Utf8 x:Int64 y:Int64", &["a|1|2", "b|3|4"]);
    refused(labelled, &[("orient", "split")], "not a table");
    refused("[{\"a\": 1}, [1, 2]]", &[], "orient='records'");
}

#[test]
fn strings_of_a_declared_type_may_be_spelled_as_in_csv() {
    let text = r#"{"d": "1/31/2024", "n": "$1,200.50"} {"d": "2/1/2024", "n": 3} {"d": null}"#;
    table_with(text, &[("types", "d DATE, n DOUBLE")])
        .is(
            "d:Date32 n:Float64",
            &["2024-01-31|1200.5", "2024-02-01|3.0", "~|~"],
        )
        .warns("");

    let unclear = r#"{"d": "01/02/2024"}"#;
    refused(unclear, &[("types", "d DATE")], "01/02/2024");
    table_with(unclear, &[("types", "d DATE"), ("dates", "mdy")]).is("d:Date32", &["2024-01-02"]);
}

#[test]
fn strings_that_stand_for_numbers_need_no_number_beside_them() {
    table(r#"{"a": "-Infinity", "s": {"x": ["NaN", "Infinity"]}}"#).is(
        r#"a:Float64 s:Struct("x": List(Float64))"#,
        &["-inf|{x: [NaN, inf]}"],
    );
    table(r#"[{"a": "tensor(9.5)"}, {"a": "np.int64(10)"}]"#)
        .is("a:Float64", &["9.5", "10.0"])
        .warns("");
    for name in ["Ritz", "007"] {
        table(format!(r#"[{{"a": "Infinity"}}, {{"a": "{name}"}}]"#))
            .is("a:Utf8", &["Infinity", name])
            .warns("");
    }
}
