//! Tests of headers that have several rows, and of first rows that only resemble a header.

use super::{table, table_with};

const ROWS: &str = "1,9.5,5,a\n2,10.5,4,b\n3,20.5,8,c\n";

#[test]
fn the_lower_rows_of_a_header_are_no_data() {
    for (header, names) in [
        (
            "number,values,values,state\n,0,1,",
            ["number", "values_0", "values_1", "state"],
        ),
        (
            "number,value,params,params\n,,depth,kind",
            ["number", "value", "params_depth", "params_kind"],
        ),
        (
            ",cost,cost,name\n,mean,count,first",
            ["", "cost_mean", "cost_count", "name"],
        ),
        (
            ",cost,cost,name\n,0.5,0.9,first\nid,,,",
            ["id", "cost_0.5", "cost_0.9", "name"],
        ),
        (
            ",cost,gain,name\n,2022,2022,2022\nid,,,",
            ["id", "cost", "gain", "name"],
        ),
        (
            "metric,v,v,name\nyear,2022,2023,\nid,,,",
            ["id", "v_2022", "v_2023", "name"],
        ),
        (
            "id,cost,gain,name\nint,float,int,str",
            ["id", "cost", "gain", "name"],
        ),
        (
            "id,cost,gain,name\n,Price,Points,\n-,EUR,%,-",
            ["id", "cost", "gain", "name"],
        ),
        ("id,cost,gain,name\n,EUR,1,", ["id", "cost", "gain", "name"]),
    ] {
        let [id, cost, gain, name] = names;
        let columns = format!("{id}:Int64 {cost}:Float64 {gain}:Int64 {name}:Utf8");
        let rows = ["1|9.5|5|a", "2|10.5|4|b", "3|20.5|8|c"];
        let text = format!("{header}\n{ROWS}");
        table(&text).is(&columns, &rows).warns("line 2");
        table(text.repeat(2)).is(&columns, &rows.repeat(2));
        let height = header.lines().count().to_string();
        table_with(&text, &[("header", &height)])
            .is(&columns, &rows)
            .warns("");
    }
    table("values,values\n0,1\n0,1\n2.5,3\n")
        .is("values_0:Float64 values_1:Int64", &["0.0|1", "2.5|3"]);
    table(",cost,cost\n,mean,std\nmodel,,\na,1.5,2\nb,2.5,3\n").is(
        "model:Utf8 cost_mean:Float64 cost_std:Int64",
        &["a|1.5|2", "b|2.5|3"],
    );
}

/// pandas repeats the upper names in CSV, and merges their cells in a workbook.
#[test]
fn pandas_levels_are_joined_however_they_were_saved() {
    let rows = "a,x,1,2,3,4\nb,y,5,6,7,8\nc,z,9,1,2,3\n";
    for (header, names) in [
        (",,v,v,w,w\nk,,8,16,8,16\nm,n,,,,", "m n v_8 v_16 w_8 w_16"),
        (",,v,,w,\n,k,8,16,8,16\nm,n,,,,", "m n v_8 v_16 w_8 w_16"),
        (
            ",,v,,,w\n,,min,mean,max,max\nm,n,,,,",
            "m n v_min v_mean v_max w",
        ),
        (
            ",,f,,,\n,,v,,w,\n,,8,16,8,16\nm,n,,,,",
            "m n f_v_8 f_v_16 f_w_8 f_w_16",
        ),
        ("m,n,v,v,w,w\nk,k,8,16,8,16", "m n v_8 v_16 w_8 w_16"),
        ("m,n,v,w,x,y\n-,-,EUR,1,kg,m", "m n v w x y"),
    ] {
        let found = table(format!("{header}\n{rows}"));
        assert_eq!(
            found.columns.replace(":Utf8", "").replace(":Int64", ""),
            names
        );
        assert_eq!(
            found.warns("line 2").rows.join("\n") + "\n",
            rows.replace(',', "|")
        );
    }
}

#[test]
fn a_first_row_with_gaps_or_words_is_still_data() {
    for (text, rows) in [
        ("id,a,b\n,0,1\n2,3,4\n3,5,6\n", 3),
        ("id,a,a\n1,7,8\n2,3,4\n3,5,6\n", 3),
        (",a,b\nx,1,2\ny,,\nz,5,6\n", 3),
        (",a,\nx,1,good\ny,3,\nz,5,bad\n", 3),
        (",a,b\nx,,\ny,3,4\nz,5,6\n", 3),
        (
            "name,a,b\nx,failed,failed\ny,failed,failed\nz,5,6\nw,7,8\n",
            4,
        ),
        ("name,a,b\n,EUR,kg\nx,,\ny,3,4\nz,5,6\n", 3),
    ] {
        assert_eq!(table(text).rows.len(), rows, "{text}");
    }
}

#[test]
fn a_front_keeps_a_first_point_that_looks_like_names() {
    let front = "0 1\n0.25 0.5\n0.5 0.6\n1 0\n";
    for separator in [" ", "\t", ",", ";"] {
        table(front.replace(' ', separator))
            .is(
                "column_1:Float64 column_2:Float64",
                &["0.0|1.0", "0.25|0.5", "0.5|0.6", "1.0|0.0"],
            )
            .warns("for a row");
    }
    for text in ["0 1 2\n7 5 3\n", "2000 1900\n2100 1700\n", "0 1 \n9 -4 \n"] {
        assert_eq!(table(text).rows.len(), 2, "{text}");
    }
    // pandas numbers the columns of an array so.
    for text in ["0,1\n0.7,0.2\n0.3,0.9\n", ",0,1\n0,0.7,0.2\n1,0.3,0.9\n"] {
        assert_eq!(table(text).warns("for the header").rows.len(), 2, "{text}");
    }
}
