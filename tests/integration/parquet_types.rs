//! Files as DuckDB, Polars and pandas write them, which the `parquet` crate alone would misread.

use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, Field, IntervalDayTime, Schema};
use datafusion::arrow::ipc;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::arrow::{ArrowSchemaConverter, ArrowWriter, encode_arrow_schema};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataReader,
    ParquetMetaDataWriter, RowGroupMetaData,
};
use datafusion::parquet::file::properties::WriterPropertiesBuilder;
use datafusion::parquet::schema::types::SchemaDescriptor;
use serde_json::{Value, json};

use crate::support::program::{Finished, Run, program_in};
use crate::support::{assert_contains, layout, save};

/// Returns `id`, which counts from 0, and the `columns`.
fn table(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..columns[0].1.len() as i64));
    let all = [("id", ids)].into_iter().chain(columns);
    RecordBatch::try_from_iter_with_nullable(all.map(|(name, column)| (name, column, true)))
        .unwrap()
}

/// Writes a file whose footer has these pairs, and no Arrow schema of the writer's own.
fn write(
    rows: &RecordBatch,
    properties: WriterPropertiesBuilder,
    pairs: &[(&str, String)],
) -> Vec<u8> {
    let pairs = pairs
        .iter()
        .map(|(key, value)| KeyValue::new(key.to_string(), value.clone()));
    let properties = properties
        .set_key_value_metadata(Some(pairs.collect()))
        .build();
    let options = ArrowWriterOptions::new()
        .with_properties(properties)
        .with_skip_arrow_metadata(true);
    let mut writer = ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap()
}

/// Appends a footer by which DuckDB wrote the same pages for the columns of `like`.
fn as_from_duckdb(mut file: Vec<u8>, like: &RecordBatch) -> Vec<u8> {
    let footer = ParquetMetaDataReader::new()
        .parse_and_finish(&bytes::Bytes::from(file.clone()))
        .unwrap();
    let schema: Arc<SchemaDescriptor> = ArrowSchemaConverter::new()
        .convert(like.schema_ref())
        .unwrap()
        .into();
    let group = |group: &RowGroupMetaData| {
        let chunk = |(chunk, leaf): (&ColumnChunkMetaData, &Arc<_>)| {
            ColumnChunkMetaData::builder(Arc::clone(leaf))
                .set_encodings_mask(*chunk.encodings_mask())
                .set_num_values(chunk.num_values())
                .set_data_page_offset(chunk.data_page_offset())
                .set_total_compressed_size(chunk.compressed_size())
                .set_total_uncompressed_size(chunk.uncompressed_size())
                .build()
                .unwrap()
        };
        let chunks = group.columns().iter().zip(schema.columns()).map(chunk);
        let builder = RowGroupMetaData::builder(schema.clone()).set_num_rows(group.num_rows());
        builder
            .set_column_metadata(chunks.collect())
            .build()
            .unwrap()
    };
    let groups = footer.row_groups().iter().map(group).collect();
    let (rows, writer) = (
        footer.file_metadata().num_rows(),
        Some("DuckDB version v1.4.0".into()),
    );
    let footer = ParquetMetaData::new(
        FileMetaData::new(1, rows, writer, None, schema.clone(), None),
        groups,
    );
    ParquetMetaDataWriter::new(&mut file, &footer)
        .finish()
        .unwrap();
    file
}

fn fixed<const N: usize>(values: impl IntoIterator<Item = Option<[u8; N]>>) -> ArrayRef {
    Arc::new(
        FixedSizeBinaryArray::try_from_sparse_iter_with_size(values.into_iter(), N as i32).unwrap(),
    )
}

/// Returns `values` as the field `part` of structs, and as lists of one item.
fn nested(values: &ArrayRef) -> [ArrayRef; 2] {
    let field = Arc::new(Field::new("part", values.data_type().clone(), true));
    let offsets = datafusion::arrow::buffer::OffsetBuffer::from_lengths(vec![1; values.len()]);
    [
        Arc::new(StructArray::from(vec![(field.clone(), values.clone())])),
        Arc::new(ListArray::new(field, offsets, values.clone(), None)),
    ]
}

fn sql(folder: impl AsRef<Path>, statement: &str) -> Finished {
    program_in(folder).sql(statement)
}

/// Returns the column `x` of a statement's rows.
fn column(folder: impl AsRef<Path>, statement: &str) -> Value {
    sql(folder, statement)
        .rows()
        .iter()
        .map(|row| row["x"].clone())
        .collect()
}

/// Returns a file with these months, days and milliseconds as `term`, in a struct and in a list.
fn intervals(terms: &[Option<[u32; 3]>]) -> Vec<u8> {
    let columns = |terms: ArrayRef| {
        let [inner, list] = nested(&terms);
        table(vec![("term", terms), ("s", inner), ("list", list)])
    };
    let bytes =
        |parts: [u32; 3]| -> [u8; 12] { parts.map(u32::to_le_bytes).concat().try_into().unwrap() };
    let rows = columns(fixed(terms.iter().map(|term| term.map(bytes))));
    let like = columns(Arc::new(IntervalDayTimeArray::from(vec![
        IntervalDayTime::ZERO,
    ])));
    as_from_duckdb(write(&rows, layout(3, 2), &[]), &like)
}

#[test]
fn an_interval_keeps_its_months_at_any_depth() {
    let folder = tempfile::tempdir().unwrap();
    let terms = [
        Some([2, 0, 0]),
        Some([0, 61, 0]),
        None,
        Some([0, 0, 700 * 3_600_000]),
    ];
    save(folder.path().join("t.parquet"), intervals(&terms));
    let expected = json!(["2 mons", "61 days", null, "700 hours"]);
    for term in ["term", "s.part", "list[1]"] {
        for clause in ["", "SKYLINE OF id MIN, id MAX"] {
            let query =
                format!("SELECT CAST({term} AS VARCHAR) x FROM 't.parquet' {clause} ORDER BY id");
            assert_eq!(column(&folder, &query), expected, "{query}");
        }
    }
    assert_eq!(
        sql(&folder, "SELECT id FROM 't.parquet' SKYLINE OF term MAX").ids(),
        [1]
    );

    let create = |options| {
        format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't.parquet' {options}")
    };
    let query = "SELECT id FROM t SKYLINE OF term MIN";
    assert_eq!(sql(&folder, &format!("{}; {query}", create(""))).ids(), [3]);
    // With an option, the table is DataFusion's own, whose intervals have no months.
    let stock = format!("{}; {query}", create("OPTIONS ('pruning' 'true')"));
    sql(&folder, &stock).assert_refused("column term has intervals with months");
    save(
        folder.path().join("t.parquet"),
        intervals(&[Some([0, 30, 0]), terms[3], Some([0, 29, 0])]),
    );
    assert_eq!(sql(&folder, &stock).ids(), [2]);
}

#[test]
fn integers_of_128_bits_are_decimals_and_other_columns_keep_their_types() {
    let (signed, unsigned) = ([i128::MIN, -1, i128::MAX], [0, 1 << 127, u128::MAX]);
    let signed_bytes = fixed(signed.map(|n| Some(n.to_le_bytes())));
    let [_, list] = nested(&signed_bytes);
    let rows = table(vec![
        ("list", list),
        ("wait", Arc::new(DurationSecondArray::from(vec![60, 0, 0]))),
        ("i", signed_bytes),
        ("u", fixed(unsigned.map(|n| Some(n.to_le_bytes())))),
    ]);
    // Arrow has no such integers, so those of 16 bits are widened in the encoded schema.
    let mut fields: Vec<_> = rows
        .schema()
        .fields()
        .iter()
        .map(|f| f.as_ref().clone())
        .collect();
    fields[1].set_data_type(DataType::new_list(DataType::Int16, true));
    fields[3].set_data_type(DataType::Int16);
    fields[4].set_data_type(DataType::UInt16);
    let narrow = BASE64_STANDARD
        .decode(encode_arrow_schema(&Schema::new(fields)))
        .unwrap();
    let fields = ipc::root_as_message(&narrow[8..])
        .unwrap()
        .header_as_schema()
        .unwrap()
        .fields()
        .unwrap();
    let with_width = |width| {
        let mut hint = narrow.clone();
        for field in [
            fields.get(1).children().unwrap().get(0),
            fields.get(3),
            fields.get(4),
        ] {
            let int = field.type_as_int().unwrap()._tab;
            hint[8 + int.loc() + usize::from(int.vtable().get(ipc::Int::VT_BITWIDTH))] = width;
        }
        write(
            &rows,
            layout(2, 2),
            &[("ARROW:schema", BASE64_STANDARD.encode(hint))],
        )
    };

    let folder = tempfile::tempdir().unwrap();
    save(folder.path().join("t.parquet"), with_width(128));
    let texts = |of: &str| {
        column(
            &folder,
            &format!("SELECT CAST({of} AS VARCHAR) x FROM 't.parquet' ORDER BY id"),
        )
    };
    assert_eq!(texts("i"), json!(signed.map(|n| n.to_string())));
    assert_eq!(texts("list[1]"), texts("i"));
    assert_eq!(texts("u"), json!(unsigned.map(|n| n.to_string())));
    assert_eq!(texts("arrow_typeof(wait)")[0], "Duration(s)");
    assert_eq!(
        sql(
            &folder,
            "SELECT id FROM 't.parquet' WHERE i < 0 SKYLINE OF u MAX"
        )
        .ids(),
        [1]
    );

    // No reader knows integers of 24 bits.
    for file in [
        with_width(24),
        write(&rows, layout(2, 2), &[("ARROW:schema", "?".into())]),
    ] {
        save(folder.path().join("t.parquet"), file);
        assert_eq!(sql(&folder, "SELECT id FROM 't.parquet'").ids(), [0, 1, 2]);
        let finished = sql(&folder, "SELECT id FROM 't.parquet' SKYLINE OF wait MAX");
        assert_eq!(finished.ids(), [0]);
        assert_contains(
            finished.reports[0].warning.as_ref().unwrap(),
            "t.parquet cannot be used",
        );
    }
}

#[test]
fn a_named_range_index_is_a_column_if_it_fits_the_rows() {
    let folder = tempfile::tempdir().unwrap();
    let file = |len: i64, name: Value, [start, stop, step]: [i64; 3]| {
        let rows = table(vec![(
            "cost",
            Arc::new(Int64Array::from_iter_values((0..len).map(|row| row % 2500))),
        )]);
        let range =
            json!({"kind": "range", "name": name, "start": start, "stop": stop, "step": step});
        write(
            &rows,
            layout(2000, 500),
            &[("pandas", json!({"index_columns": [range]}).to_string())],
        )
    };
    save(
        folder.path().join("t/a.parquet"),
        file(6000, json!("x"), [100, -17_899, -3]),
    );
    // The second round reads the survey of the folder from the disk cache.
    for _ in 0..2 {
        assert_eq!(
            column(&folder, "SELECT x FROM 't/' SKYLINE OF cost ORDER BY id"),
            json!([100, -7400, -14_900])
        );
        assert_eq!(
            sql(
                &folder,
                "SELECT id FROM 't/' WHERE x > -6000 SKYLINE OF x, cost MAX"
            )
            .ids(),
            [2033]
        );
        assert_eq!(
            column(
                &folder,
                "SELECT count(*) x FROM 't/' WHERE x = 100 - 3 * id"
            ),
            json!([6000])
        );
        assert_eq!(
            column(&folder, "SELECT min(x) x FROM 't/'"),
            json!([-17_897])
        );
    }

    // Only DataFusion's scan knows this function, and it serves while the index is left alone.
    let named = "SELECT id FROM 't/' WHERE id = 7 AND input_file_name() LIKE '%a.parquet'";
    assert_eq!(sql(&folder, named).ids(), [7]);

    // This file has the same description and other rows, as a partition of the frame would.
    save(
        folder.path().join("t/b.parquet"),
        file(2, json!("x"), [100, -17_899, -3]),
    );
    let finished = sql(
        &folder,
        "SELECT x FROM 't/' WHERE id = 1 SKYLINE OF cost ORDER BY x",
    );
    let labels: Vec<_> = finished
        .rows()
        .iter()
        .map(|row| row["x"].as_i64())
        .collect();
    assert_eq!(labels, [Some(97), None]);
    assert_contains(
        finished.reports[0].warning.as_ref().unwrap(),
        "b.parquet. It was a pandas index",
    );
    assert_eq!(
        sql(&folder, "SELECT id FROM 't/' SKYLINE OF cost").reports[0].warning,
        None
    );

    for name in [Value::Null, json!("cost")] {
        save(folder.path().join("u.parquet"), file(1, name, [7, 8, 1]));
        assert_eq!(
            sql(&folder, "SELECT * FROM 'u.parquet'").rows(),
            [json!({"id": 0, "cost": 0})]
        );
    }
}

#[test]
fn deltas_of_32_bit_integers_may_be_wider() {
    let value = |row: u32| {
        (row % 7 != 3).then(|| 4_000_000_000u32.wrapping_add(row.wrapping_mul(1_234_567_891)))
    };
    let values: Vec<_> = (0..3000).map(value).collect();
    let wide = table(vec![(
        "x",
        Arc::new(Int64Array::from_iter(
            values.iter().map(|v| v.map(i64::from)),
        )),
    )]);
    let like = table(vec![("x", Arc::new(UInt32Array::from(vec![0])))]);
    let writer = layout(2000, 700).set_encoding(Encoding::DELTA_BINARY_PACKED);
    let folder = tempfile::tempdir().unwrap();
    save(
        folder.path().join("t.parquet"),
        as_from_duckdb(write(&wide, writer, &[]), &like),
    );
    assert_eq!(
        column(&folder, "SELECT x FROM 't.parquet' ORDER BY id"),
        json!(values)
    );
    assert_eq!(
        column(&folder, "SELECT x FROM 't.parquet' SKYLINE OF x MAX"),
        json!([values.iter().max()])
    );
    assert_eq!(
        column(&folder, "SELECT x FROM 't.parquet' SKYLINE OF id MAX"),
        json!([values[2999]])
    );
}
