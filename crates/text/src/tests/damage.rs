//! Tests with valid files that are damaged at random. Each must be refused or read, and none may
//! make a parser panic or hang. For a longer run, set `SKYLINE_TEST_ROUNDS` to the number of damaged
//! copies of each file.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, DictionaryArray, Float64Array, ListArray, RecordBatch, StringViewArray,
};
use datafusion::arrow::datatypes::{Int8Type, Int32Type};
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::workbooks::{packed, parts, sheet};
use super::{CLEAN, Table, refused, table, try_files};

/// Returns copies of `valid`, each with up to three random changes.
fn damaged(valid: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    const BYTES: &[u8] = b"\0\x01\x7f\xff\n\r\t ,;\"'\\#.-019eZ()[]{}<>/:";
    let rounds = std::env::var("SKYLINE_TEST_ROUNDS").map_or(60, |text| text.parse().unwrap());
    (0..rounds).map(move |seed| {
        let mut random = StdRng::seed_from_u64(seed);
        let mut bytes = valid.to_vec();
        for _ in 0..random.random_range(1..=3) {
            let at = random.random_range(0..bytes.len());
            let span = at..bytes.len().min(at + random.random_range(1..24));
            let byte = BYTES[random.random_range(0..BYTES.len())];
            match random.random_range(0..12) {
                0..4 => bytes[at] ^= 1 << random.random_range(0..8),
                4..8 => bytes[at] = byte,
                8 => bytes.insert(at, byte),
                9 => _ = bytes.splice(at..at, bytes[span].to_vec()),
                10 => _ = bytes.splice(span, [byte]),
                _ => bytes.truncate(at + 1),
            }
        }
        bytes
    })
}

/// Reads `bytes`, and returns the table unless the file is refused. Asserts that no thread died.
#[track_caller]
fn survives(bytes: &[u8]) -> Option<Table> {
    let result = try_files(&[bytes], &[]).map_err(|error| error.to_string());
    if let Err(message) = &result {
        assert!(!message.contains("gave up"), "{}", bytes.escape_ascii());
    }
    result.ok()
}

/// Returns two batches in Arrow's file format and in its stream format.
fn arrow_files(compression: Option<CompressionType>) -> [Vec<u8>; 2] {
    let lists = (0..40).map(|n| (n > 0).then_some([Some(n), None]));
    let columns: [(_, ArrayRef); 4] = [
        ("x", Arc::new(Float64Array::from(vec![0.5; 40]))),
        (
            "d",
            Arc::new(DictionaryArray::<Int8Type>::from_iter(
                ["a", "b"].repeat(20),
            )),
        ),
        (
            "l",
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists)),
        ),
        (
            "s",
            Arc::new(StringViewArray::from(vec!["more than twelve bytes"; 40])),
        ),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let options = IpcWriteOptions::default()
        .try_with_compression(compression)
        .unwrap();
    let mut file =
        FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
    let mut stream =
        StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    for _ in 0..2 {
        file.write(&batch).unwrap();
        stream.write(&batch).unwrap();
    }
    [file.into_inner().unwrap(), stream.into_inner().unwrap()]
}

#[test]
fn damaged_csv_and_json() {
    for valid in [
        "Offers\n\nid;cost;day\n;EUR;\n1;\"1.234,5 €\";31/01/2024 1:05 PM\n2;(7);NA\nTotal;1227,5;\n",
        ",v,v,t\n,0,1,\nid,,,\n1,np.float32(9.5),\"tensor([1.], a='b')\",\"é\\\"\n\"\n2,3,4,2024-01-31T10:20:30.5+01:00\n",
        "# a front\n0 1\n0.5 0.5\n1 0\n",
        "{\"a\": 1, \"b\": [{\"c\": NaN}], \"d\": \"\\ud842\\udfb7\"}\n{\"a\": \"2\", \"b\": [], \"d\": {}} // x\n",
        r#"{"columns": ["a", "b"], "index": [3, 1], "data": [[1, "x"], [2.5, null]]}"#,
        r#"{"a": {"0": 1, "1": 2.5}, "b": {"0": "x", "1": [null]}}"#,
    ] {
        assert!(survives(valid.as_bytes()).is_some(), "{valid}");
        damaged(valid.as_bytes()).for_each(|bytes| drop(survives(&bytes)));
    }
}

#[test]
fn damaged_arrow_files() {
    for compression in [
        None,
        Some(CompressionType::LZ4_FRAME),
        Some(CompressionType::ZSTD),
    ] {
        for valid in arrow_files(compression) {
            assert_eq!(table(&valid).rows.len(), 80);
            damaged(&valid).for_each(|bytes| drop(survives(&bytes)));
        }
    }
}

/// Arrow's own readers would try to allocate such a length, and end the process.
#[test]
fn no_length_in_an_arrow_file_is_trusted() {
    for valid in arrow_files(Some(CompressionType::LZ4_FRAME)) {
        for at in (0..valid.len() - 8).step_by(8) {
            let mut bytes = valid.clone();
            bytes[at + 6] = 0x10;
            assert!(survives(&bytes).is_none_or(|table| table.rows.len() == 80));
        }
    }
}

#[test]
fn an_arrow_stream_ends_where_its_file_does() {
    let [_, stream] = arrow_files(None);
    refused(stream.repeat(2), &[], "more follows");
    refused(&stream[..stream.len() - 6], &[], "cut short");
}

#[test]
fn a_damaged_workbook_never_gives_other_rows() {
    let valid = packed(&parts("", &[("Sheet1", "visible", sheet(CLEAN, &[]))]));
    for table in damaged(&valid)
        .filter(|bytes| bytes.starts_with(b"PK\x03\x04"))
        .filter_map(|bytes| survives(&bytes))
    {
        table.is_clean();
    }
}

#[test]
fn damaged_xml_in_a_workbook() {
    let rows = "a,b,c\n t=\"s\"><v>0</v>, s=\"1\"><v>45322.5</v>, ><f>1+1</f><v>2</v>\n, s=\"3\"><v>9e99</v>,3";
    let valid = parts("", &[("Sheet1", "visible", sheet(rows, &["A2:A3"]))]);
    let valid: Vec<_> = valid
        .into_iter()
        .map(|(name, xml)| (name, xml.into_bytes()))
        .collect();
    assert!(survives(&packed(&valid)).is_some());
    for (place, (_, xml)) in valid.iter().enumerate() {
        for bytes in damaged(xml) {
            let mut parts = valid.clone();
            parts[place].1 = bytes;
            survives(&packed(&parts));
        }
    }
}
