//! Tests of the layout of CSV: separators, quotes, titles, headers and footers.

use super::{CLEAN, refused, table, table_with, try_files};

#[test]
fn a_clean_file_needs_no_guess() {
    assert_eq!(table(CLEAN).is_clean().guesses, []);
}

#[test]
fn ordinary_ways_of_saving_give_the_clean_table() {
    let quoted = format!(
        "\"{}\"",
        CLEAN.trim().replace(',', "\",\"").replace('\n', "\"\n\"")
    );
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    for text in [
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', "^"),
        CLEAN.replace(',', "\x01"),
        CLEAN.replace(',', ", "),
        CLEAN.replace(',', " ; "),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\r\n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace('\n', "\n  \n"),
        CLEAN.replace("2,1", "# a remark\n2,1"),
        CLEAN.replace("2,1", &format!("\u{feff}{header}\n2,1")),
        CLEAN.trim().to_owned(),
        quoted.replace(',', ", "),
        quoted,
        format!("{header}\n{}", rows.replace('\n', ",\n")),
        format!("{header},\n{rows}"),
        format!("{CLEAN},,\n,,\n\x1a"),
        format!("sep=;\r\n{}", CLEAN.replace(',', ";")),
        format!("\"sep=,\"\n{CLEAN}"),
        format!("Offers for May\n\n{CLEAN}"),
        format!("Offers for May\n{CLEAN}"),
        format!("Offers,,\n,,\n{CLEAN}"),
        format!("# Exported: today, by us, at noon\n# Source: here\n{CLEAN}"),
        format!("```csv\n{CLEAN}```\n"),
    ] {
        table(text).is_clean().warns("");
    }
}

#[test]
fn what_may_have_been_data_is_left_out_with_a_warning() {
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    for (text, phrase) in [
        (
            format!("Exported,2024-05-01\nRows,3\n\n{CLEAN}"),
            "starts in line 4",
        ),
        (
            format!("Exported,2024-05-01,\nRows,3,\n,,\n{CLEAN}"),
            "starts in line 4",
        ),
        (format!("Offer,,Place\n{CLEAN}"), "starts in line 2"),
        (format!("{header}\n,EUR,\n{rows}"), "units"),
        (format!("{CLEAN},1189.75,Total\n"), "totals and left out"),
        (
            format!("{CLEAN}Total,1189.75,\nAverage,396.58,\n"),
            "totals and left out",
        ),
        (
            format!("{CLEAN}Total (3 items),1189.75,x\n"),
            "totals and left out",
        ),
        (format!("{CLEAN}6,1189.75,\n"), "totals and left out"),
        (
            format!("{CLEAN}Sum,1190\n\nSource: us\n"),
            "totals and left out",
        ),
        (format!("{CLEAN}(3 rows)\n"), "a remark"),
        (format!("{CLEAN},,\nPrices in euros,,\n"), "a remark"),
        (CLEAN.replace(',', "   "), "spaces"),
    ] {
        table(text).is_clean().warns(phrase);
    }
}

#[test]
fn rows_that_only_resemble_titles_or_totals_are_kept() {
    let columns = "name:Utf8 a:Int64";
    table("name,a\nShell,5\nBP,7\nTotal,9\n")
        .is(columns, &["Shell|5", "BP|7", "Total|9"])
        .warns("may be a line of totals");
    table("name,a\nx,1\ny,2\nz,3\n")
        .is(columns, &["x|1", "y|2", "z|3"])
        .warns("");
    table("name,a\n#fff,1\n#000,2\nlast,\n")
        .is(columns, &["#fff|1", "#000|2", "last|~"])
        .warns("");
    table("name,a\nx,\ny,NA\nz,3\n")
        .is(columns, &["x|~", "y|~", "z|3"])
        .warns("");
    table("name,a\nx,unknown\ny,2\nz,3\n")
        .is("name:Utf8 a:Utf8", &["x|unknown", "y|2", "z|3"])
        .warns("unknown");
    table("name,a\nx,1\ny,2\nTotal Recall,4\n").warns("");
    table("name,a\nx,1\ny,2\nAll,3\n")
        .is(columns, &["x|1", "y|2", "All|3"])
        .warns("totals");
    table("name,a\nTotal,3\nx,1\ny,2\n").warns("line 2");
    table("id,a\n1,5\n2,6\n3,\n").warns("");
    table(",a\nx,1\n").is(":Utf8 a:Int64", &["x|1"]);
    table("name,b,a\nx,p,1\ny,q,2\nSubtotal,,3\nz,r,5\n").warns("line 4");
    table_with("name,a\nx,1\ny,2\nTotal,3\n", &[("footer", "0")])
        .is(columns, &["x|1", "y|2", "Total|3"])
        .warns("");
    table_with("name,a\nx,1\ny,2\nz,3\n", &[("footer", "2")]).is(columns, &["x|1"]);
}

#[test]
fn a_first_line_of_data_is_not_lost() {
    let numbered = "column_1:Int64 column_2:Float64";
    table("1,9.5\n2,3\n")
        .is(numbered, &["1|9.5", "2|3.0"])
        .notes("column_1");
    table("1;9,5\n2;3,5\n").is(numbered, &["1|9.5", "2|3.5"]);
    table("# x,y,z\n1,9.5\n").is(numbered, &["1|9.5"]);
    table("Oslo,5\nRome,6\n")
        .is("column_1:Utf8 column_2:Int64", &["Oslo|5", "Rome|6"])
        .warns("for a row");
    table("land,2022,2023\nNO,5,6\n")
        .is("land:Utf8 2022:Int64 2023:Int64", &["NO|5|6"])
        .warns("for the header");
    table("Source,WDI\n\nland,2022,2023\nNO,5,6\n")
        .is("land:Utf8 2022:Int64 2023:Int64", &["NO|5|6"])
        .warns("line 3");
    table("Cities,,\na,b,c\nx,y,z\n")
        .is("a:Utf8 b:Utf8 c:Utf8", &["x|y|z"])
        .warns("Cities");
    table(",0,1\n0,1.5,2.5\n").is(":Int64 0:Float64 1:Float64", &["0|1.5|2.5"]);
    table("a,x\nb,x\n").warns("may be a row");
    table_with("a,x\nb,x\n", &[("header", "false")])
        .is("column_1:Utf8 column_2:Utf8", &["a|x", "b|x"])
        .warns("");
    table_with("1,2\n3,4\n", &[("header", "true")])
        .is("1:Int64 2:Int64", &["3|4"])
        .warns("");
    table_with(format!("a,b,c\n{CLEAN}"), &[("skip", "1")])
        .is_clean()
        .warns("");
}

#[test]
fn columns_get_different_names() {
    table("a,a,a_2,,b\n1,2,3,4,\n")
        .is(
            "a:Int64 a_3:Int64 a_2:Int64 column_4:Int64 b:Null",
            &["1|2|3|4|~"],
        )
        .warns("a_3");
    table("\"a\",\"b\"\n\"1\",5,6\n\"2\",7,8\n").is(":Int64 a:Int64 b:Int64", &["1|5|6", "2|7|8"]);
    table("a,b\n").is("a:Null b:Null", &[]).warns("");
}

#[test]
fn one_column_is_not_split() {
    table("cost\n1,5\n22,25\n").is("cost:Float64", &["1.5", "22.25"]);
    table("city\nNew York\nSan Jose\n").is("city:Utf8", &["New York", "San Jose"]);
    table("tags\na|b\nc|d\n").is("tags:Utf8", &["a|b", "c|d"]);
    table("n\n1\n\"\"\n2\n").is("n:Int64", &["1", "~", "2"]);
    table("id,tags\n1,a;b;c\n2,d;e;f\n")
        .is("id:Int64 tags:Utf8", &["1|a;b;c", "2|d;e;f"])
        .warns("");
    table("cost, net;n\n1,5;3\n2,5;4\n").is("cost, net:Float64 n:Int64", &["1.5|3", "2.5|4"]);
}

#[test]
fn quotes_never_swallow_rows() {
    let columns = "t:Utf8 n:Int64";
    table("t,n\n\"a,\n\"\"b\"\"\",1\n\" c \",2\n5\" d,3\n\"C:\\\",4\n")
        .is(columns, &["a,\n\"b\"|1", " c |2", "5\" d|3", "C:\\|4"])
        .warns("");
    table("t,n\n\"Big,1\n\"x\",2\n")
        .is(columns, &["\"Big|1", "x|2"])
        .warns("line 2");
    table("t,n\n\"Big\" inn,1\n")
        .is(columns, &["\"Big\" inn|1"])
        .warns("quote");
    table("t,n\n\"a \\\"b\\\", c\",1\nd,2\n")
        .is(columns, &["a \"b\", c|1", "d|2"])
        .warns("");
    table("'t','n'\n'a, b',1\n'c',2\n")
        .is(columns, &["a, b|1", "c|2"])
        .warns("single quotes");
    table("t,n\n's Hertogenbosch,1\nit's,2\n").is(columns, &["'s Hertogenbosch|1", "it's|2"]);
    refused("t,n\nx,1\n\"Big,2\ny,3\n", &[], "line 3");
    table_with("t,n\n\"Big,2\ny,3\n", &[("quote", "")]).is(columns, &["\"Big|2", "y|3"]);
}

#[test]
fn two_stray_quotes_that_make_valid_csv_get_a_warning() {
    let inches = "id,name,cost\n1,\"Big inn,9\n2,Lodge,5\n\n3,Screen 12\",7\n4,Hut,8\n";
    for text in [
        inches.to_owned(),
        inches.replace(',', "\t").replace('\n', "\r\n"),
    ] {
        table(&text).warns("line 2 makes one value of 3 lines");
        assert_eq!(table_with(&text, &[("quote", "")]).warns("").rows.len(), 4);
        table_with(&text, &[("quote", "\"")]).warns("");
    }
    // Ditto marks, in the first and in the last column.
    table("city,n\nOslo,1\n\",2\n\",3\nRome,4\n").warns("line 3");
    table("n,city\n1,Oslo\n2,\"\n3,\"\n4,Rome\n").warns("line 3");

    table("id,address\n1,\"Main St 1\nOslo, Norway\"\n").warns("");
    table("id,note,n\n1,\"a, b\nc, d\",2\n").warns("");
}

#[test]
fn rs_tables_have_a_first_column_without_a_name() {
    let (columns, rows) = (":Int64 city:Utf8 cost:Float64", ["1|Oslo|9.5", "2|Rome|~"]);
    table("\"city\" \"cost\"\n\"1\" \"Oslo\" 9.5\n\"2\" \"Rome\" NA\n")
        .is(columns, &rows)
        .warns("");
    for separator in [" ", "\t", ";"] {
        let bare = "city cost\n1 Oslo 9.5\n2 Rome NA\n".replace(' ', separator);
        table(bare).is(columns, &rows).warns("one name short");
    }
    table("\"mpg\" \"cyl\"\n\"Mazda, RX4\" 21 6\n\"Fiat; \\\"128\\\"\" 32.4 4\n").is(
        ":Utf8 mpg:Float64 cyl:Int64",
        &["Mazda, RX4|21.0|6", "Fiat; \"128\"|32.4|4"],
    );
    table("\"a\"\n\"1\" 5\n\"2\" 6\n").is(":Int64 a:Int64", &["1|5", "2|6"]);
    table("\"a\" \"b\"\n\"1\" \"x, y\" \"p\"\n\"2\" \"z, w\" \"q\"\n")
        .is(":Int64 a:Utf8 b:Utf8", &["1|x, y|p", "2|z, w|q"]);
}

/// NumPy's `savetxt`, gnuplot and optimizers write files like these.
#[test]
fn numbers_between_spaces_may_have_comments() {
    for text in [
        "# cost gain\n1.5 10\n2.5 9\n",
        "# The first run of two\n#\n1.5 10\n\n# The second run\n2.5 9\n",
    ] {
        table(text).is("column_1:Float64 column_2:Int64", &["1.5|10", "2.5|9"]);
    }
    table("# By a solver\ncost gain\n1.5 10\n").is("cost:Float64 gain:Int64", &["1.5|10"]);
    table("# cost\n1 9.5\n2 7.5\n").is("#:Int64 cost:Float64", &["1|9.5", "2|7.5"]);
}

#[test]
fn a_row_that_does_not_fit_is_refused_by_its_line() {
    refused("a,b,c\n1,\"x\ny\",3\n4,5\n6,7,8\n", &[], "line 4");
    refused("a,b,c\n1,2,3\n4,5", &[], "cut short");
    refused("name,b,c\nx,2,3\nOsl", &[], "cut short");
    refused("a,b,c\n1,x,\n2,Smith, J,\n3,y,\n", &[], "line 3");
    refused("a,b\n1,9,5\n2,8,5\n3,7,5\n", &[], "line 2");
    table_with("a,b\n1\n2,3\n", &[("short_rows", "true")]).is("a:Int64 b:Int64", &["1|~", "2|3"]);
}

#[test]
fn chunks_may_end_anywhere_in_a_row() {
    let mut text = String::from("n,t\r\n");
    let mut rows = Vec::new();
    for n in 0..30_000 {
        let value = ["é\"", "a,\r\nb", "plain", &"x".repeat(1 + n % 37)][n % 4].to_owned();
        text += &format!("{n},\"{}\"\r\n", value.replace('"', "\"\""));
        rows.push(format!("{n}|{value}"));
    }
    assert!(table(&text).warns("").rows == rows);
    refused(text + "1,2,3\r\n4,5\r\n", &[], "line 37502");
}

#[test]
fn files_are_matched_by_the_names_of_their_columns() {
    let files = |files: &[&str]| {
        try_files(
            &files.iter().map(|file| file.as_bytes()).collect::<Vec<_>>(),
            &[],
        )
    };
    let both = "a:Float64 b:Int64";
    files(&["a,b\n1.234,2\n", "B;A\n3;4,5\n", "a,b\n", "\n"])
        .unwrap()
        .is(both, &["1.234|2", "4.5|3"])
        .warns("");
    files(&["a\n1.5\n", "a,b\n2,3\n"])
        .unwrap()
        .is(both, &["1.5|~", "2.0|3"])
        .warns("not in file0");
    let message = files(&["a,b\n1,2\n", "a,c\n1,2\n"])
        .unwrap_err()
        .to_string();
    assert!(
        message.contains("file1 has other columns than file0"),
        "{message}"
    );
}
