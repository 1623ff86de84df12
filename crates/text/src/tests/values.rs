//! Tests of the types that are guessed: numbers, dates and missing values.

use super::{Table, refused, table, table_with};

/// Reads a file with `separator` that has `values` in a column `v` beside an id, and returns only
/// that column.
fn column(separator: char, values: &[&str], settings: &[(&str, &str)]) -> Table {
    let rows: String = values
        .iter()
        .map(|value| format!("x{separator}\"{value}\"\n"))
        .collect();
    let mut table = table_with(format!("id{separator}v\n{rows}"), settings);
    table.columns = table.columns.replace("id:Utf8 v:", "");
    table.rows.iter_mut().for_each(|row| drop(row.drain(..2)));
    table
}

#[test]
fn clean_files_have_the_types_of_datafusions_reader() {
    let text = "b,i,f,e,n,d,s,ms,ns,z,big,t,none\n\
        TRUE,007,1.,1e3,NaN,2024-01-31,2024-01-31,2024-01-31 10:20:30.5,2024-01-31T10:20:30.123456789,2024-01-31T10:20:30+01:00,99999999999999999999,10:20:30,\n\
        false,-2,.5,2,-inf,9999-12-31,2024-01-31 10:20:30,2024-01-31 10:20:30,,2024-01-31T10:20:30Z,1,11:00:00,\n";
    let format = datafusion::arrow::csv::reader::Format::default().with_header(true);
    let schema = std::sync::Arc::new(format.infer_schema(text.as_bytes(), None).unwrap().0);
    let columns: Vec<_> = schema
        .fields()
        .iter()
        .map(|f| format!("{}:{}", f.name(), f.data_type()))
        .collect();
    let mut reader = datafusion::arrow::csv::ReaderBuilder::new(schema)
        .with_format(format)
        .build(text.as_bytes())
        .unwrap();
    let rows = super::lines(&reader.next().unwrap().unwrap());
    table(text)
        .is(&columns.join(" "), &[&rows[0], &rows[1]])
        .warns("");
}

#[test]
fn numbers_are_read_as_people_write_them() {
    for (separator, values) in [
        (',', ["1,234.5", "-2"]),
        (',', ["$1,234.50", "-$2.00"]),
        (',', [" +1234.5 ", "−2"]),
        (',', ["1234.5%", "-2%"]),
        (';', ["1.234,5", "-2"]),
        (';', ["1\u{a0}234,5 €", "-2 €"]),
        (';', ["1'234.5", "-2"]),
        ('\t', ["1,2345E+03", "-2"]),
    ] {
        column(separator, &values, &[])
            .is("Float64", &["1234.5", "-2.0"])
            .warns("")
            .notes("read as numbers");
    }
    column(',', &["1,234,567", "5"], &[])
        .is("Int64", &["1234567", "5"])
        .warns("");
    column(',', &["(7)", "8"], &[])
        .is("Int64", &["-7", "8"])
        .warns("negative");
    column(',', &["1,5", "8"], &[])
        .is("Float64", &["1.5", "8.0"])
        .warns("one number");
}

#[test]
fn an_ambiguous_mark_is_resolved_by_other_columns_or_warned_of() {
    column(',', &["1.234"], &[])
        .is("Float64", &["1.234"])
        .warns("");
    column(',', &["1,234"], &[])
        .is("Int64", &["1234"])
        .warns("thousands");
    column(';', &["1,234"], &[])
        .is("Float64", &["1.234"])
        .warns("decimal mark");
    column(';', &["1.234"], &[])
        .is("Float64", &["1.234"])
        .warns("decimal mark");
    column(';', &["1.234"], &[("decimal", ",")])
        .is("Int64", &["1234"])
        .warns("");
    column(';', &["1,234"], &[("decimal", ".")])
        .is("Int64", &["1234"])
        .warns("");
    table("a;b;c\n1.234;1,234;2,5\n")
        .is("a:Int64 b:Float64 c:Float64", &["1234|1.234|2.5"])
        .warns("thousands");
    table("a;b\n1,234;2.5\n")
        .is("a:Int64 b:Float64", &["1234|2.5"])
        .warns("");
}

#[test]
fn what_only_resembles_numbers_stays_text() {
    for values in [
        ["+4670123456", "+4670123457"],
        ["10.100.200.201", "10.100.200.202"],
        ["NA", "SE"],
        ["NA", "NA"],
    ] {
        column(',', &values, &[]).is("Utf8", &values).warns("");
    }
    for values in [["$5", "€6"], ["5%", "0.3"], ["1,5", "2.5"]] {
        column(',', &values, &[])
            .is("Utf8", &values)
            .warns("is text");
    }
    table("a,b\n\"1,2\",2.5\n").is("a:Utf8 b:Float64", &["1,2|2.5"]);
    column(',', &["007"], &[("types", "V varchar")]).is("Utf8", &["007"]);
}

#[test]
fn words_for_missing_values_are_null_among_numbers() {
    for word in ["NA", "n/a", "#N/A", "NULL", "\\N", "None"] {
        column(',', &["1", word], &[])
            .is("Int64", &["1", "~"])
            .warns("")
            .notes(word);
    }
    for word in ["-", "?", "#DIV/0!"] {
        column(',', &["1", word], &[])
            .is("Int64", &["1", "~"])
            .warns(word);
    }
    column(',', &["1", "2", "about 3"], &[])
        .is("Utf8", &["1", "2", "about 3"])
        .warns("line 4");
    column(',', &["1", "-999", "y"], &[("nulls", "-999|y")])
        .is("Int64", &["1", "~", "~"])
        .warns("");
    column(',', &["1", "NA"], &[("nulls", "")]).is("Utf8", &["1", "NA"]);
}

#[test]
fn the_order_of_day_and_month_is_never_guessed() {
    let dates = ["2024-02-01", "2024-01-31"];
    for values in [
        ["01/02/2024", "31/01/2024"],
        ["2/1/2024", "1/31/2024"],
        ["2024/02/01", "2024/01/31"],
        ["1 Feb 2024", "31-Jan-2024"],
    ] {
        column(',', &values, &[]).is("Date32", &dates).warns("");
    }
    column(',', &["01.02.2024"], &[]).is("Date32", &dates[..1]);
    column(',', &["01/02/2024"], &[])
        .is("Utf8", &["01/02/2024"])
        .warns("day or the month");
    column(',', &["02/01/2024"], &[("dates", "mdy")])
        .is("Date32", &dates[..1])
        .warns("");
    table("a,b\n02/01/2024 1:05 PM,1/31/2024\n").is(
        "a:Timestamp(s) b:Date32",
        &["2024-02-01T13:05:00|2024-01-31"],
    );
}

#[test]
fn a_type_may_show_only_in_the_last_row() {
    let start = format!("a,b,c\n{}", "1,,2\n".repeat(60_000));
    let late = table(format!("{start}9.5,7,x\n"));
    assert_eq!(late.columns, "a:Float64 b:Int64 c:Utf8");
    assert_eq!(late.warns("line 60002").rows[60_000], "9.5|7|x");

    let few = [("guess_rows", "10")];
    assert_eq!(
        table_with(format!("{start}NA,7,2\n"), &few)
            .notes("first")
            .rows[60_000],
        "~|7|2"
    );
    refused(format!("{start}9.5,7,2\n"), &few, "line 60002");
    refused(format!("{start}\"1,234\",7,2\n"), &few, "guess_rows");
    refused(format!("{start}60000,Total,120000\n"), &few, "totals");
}

#[test]
fn a_wrong_setting_is_refused() {
    refused(
        "a\n1\n",
        &[("delimiter", "ab")],
        "skyline.text.delimiter cannot be 'ab'",
    );
    refused("a\n1\n", &[("seperator", ";")], "delimiter");
    refused("a\n1.5\n", &[("types", "a BIGINT")], "'1.5'");
    table_with("a\n1\n", &[("types", "a DOUBLE"), ("types", "auto")]).is("a:Int64", &["1"]);
}

#[test]
fn an_integer_that_loses_digits_among_fractions_gets_a_warning() {
    for long in [
        "9007199254740993",
        "-9,007,199,254,740,993",
        "123456789012345678901234567",
    ] {
        column(',', &[long, "0.5"], &[]).warns("loses its last digits");
    }
    for kept in [
        "9007199254740992",
        "123456789012345680",
        "0.12345678901234567890",
    ] {
        column(',', &[kept, "0.5"], &[]).warns("");
    }
    column(',', &["9007199254740993", "1"], &[])
        .is("Int64", &["9007199254740993", "1"])
        .warns("");
    column(',', &["9007199254740993", "0.5"], &[("types", "v DOUBLE")]).warns("");
    super::try_files(&[b"a,b\n9007199254740993,1\n", b"a;b\n0,5;1\n"], &[])
        .unwrap()
        .warns("9007199254740993");
}

#[test]
fn the_year_9999_beside_nanoseconds_is_read_in_microseconds() {
    column(
        ',',
        &["9999-12-31 23:59:59.9999999", "2024-01-31 10:20:30.1234567"],
        &[],
    )
    .is(
        "Timestamp(µs)",
        &["9999-12-31T23:59:59.999999", "2024-01-31T10:20:30.123456"],
    )
    .warns("microseconds");
}

#[test]
fn numbers_are_read_as_python_prints_them() {
    for cell in [
        "np.float32(1.125)",
        "numpy.float64(1.125e+00)",
        "np.longdouble('1.125')",
        "tensor(1.1250)",
        "tensor([1.1250], device='cuda:0', grad_fn=<MeanBackward0>)",
        "Array(1.125, dtype=float32)",
        "tf.Tensor(1.125, shape=(), dtype=float32)",
        "Decimal('1.125')",
    ] {
        for separator in [',', ';'] {
            column(
                separator,
                &[cell, "np.int64(-3)", "10", "np.float64(inf)", "None"],
                &[],
            )
            .is("Float64", &["1.125", "-3.0", "10.0", "inf", "~"])
            .warns("")
            .notes("read as numbers");
        }
    }
    column(',', &["np.uint8(3)", "tensor(10)"], &[]).is("Int64", &["3", "10"]);
    column(',', &["np.True_", "False"], &[]).is("Boolean", &["true", "false"]);
    for cell in [
        "array([1, 2])",
        "decimal(9, 2)",
        "log(2)",
        "a float(3)",
        "float()",
    ] {
        column(',', &[cell], &[]).is("Utf8", &[cell]);
    }
    column(',', &["tensor(1)", "a", "b"], &[]).is("Utf8", &["tensor(1)", "a", "b"]);
}
