//! Lines and arrays of JSON objects.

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
    table(r#"{"a": {"0": 1}, "b": {"0": 2}}"#).warns("orient='records'");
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
        ("{\"a\": 1}\n{\"a\": [1]}", "\"a\" is an object or an array"),
    ] {
        refused(text, &[], phrase);
    }
    refused(
        format!("{{\"a\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000)),
        &[],
        "recursion",
    );
}
