//! Tests of how files are stored: encodings, compression, Arrow's formats, and files that change.

use std::io::{Cursor, Write};
use std::sync::Arc;

use datafusion::arrow::csv::ReaderBuilder;
use datafusion::arrow::csv::reader::Format;
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};
use zip::write::SimpleFileOptions;

use super::{CLEAN, TextOptions, inspect, read, refused, table, table_with};

pub(super) fn compress(compression: FileCompressionType, bytes: &[u8]) -> Vec<u8> {
    let plain = futures::stream::iter([Ok(bytes.to_vec().into())]).boxed();
    let pieces = compression.convert_to_compress_stream(plain).unwrap();
    futures::executor::block_on(pieces.map_ok(Vec::from).try_concat()).unwrap()
}

pub(super) fn zip(members: &[(&str, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in members {
        archive
            .start_file(*name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_ref()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn utf16_is_known_with_or_without_its_mark() {
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        for mark in ["", "\u{feff}"] {
            let bytes: Vec<u8> = format!("{mark}{CLEAN}")
                .encode_utf16()
                .flat_map(unit)
                .collect();
            table(&bytes).is_clean().warns("").notes("UTF-16");
            refused(&bytes[..bytes.len() - 1], &[], "is not UTF-16");
        }
    }
}

#[test]
fn a_code_page_is_guessed_with_a_warning() {
    let western = encoding_rs::WINDOWS_1252.encode(CLEAN).0;
    table(&western).is_clean().warns("Malmö");
    table_with(&western, &[("encoding", "cp1252")])
        .is_clean()
        .warns("");
    refused(&western, &[("encoding", "utf-8")], "line 2 is not UTF-8");
    for (encoding, city) in [
        (encoding_rs::WINDOWS_1251, "Нижний Новгород"),
        (encoding_rs::SHIFT_JIS, "東京都のホテル一覧表"),
        (encoding_rs::GBK, "北京市的酒店价格"),
    ] {
        let text = format!("n,city\n{}2,{city}\n", "1,Oslo\n".repeat(30_000));
        assert_eq!(
            table(encoding.encode(&text).0).warns("not UTF-8").rows[30_000],
            format!("2|{city}")
        );
    }
    table([CLEAN.replace("ève\n", "").as_bytes(), b"\xe8ve\n"].concat())
        .is_clean()
        .warns("Genève");
}

#[test]
fn compression_is_known_by_content_and_never_hides_a_cut() {
    let (start, end) = CLEAN.split_at(20);
    for compression in [
        FileCompressionType::GZIP,
        FileCompressionType::BZIP2,
        FileCompressionType::XZ,
        FileCompressionType::ZSTD,
    ] {
        let joined = [start, end]
            .map(|part| compress(compression, part.as_bytes()))
            .concat();
        table(&joined).is_clean().warns("");
        refused(&joined[..joined.len() - 3], &[], "file0");
    }
}

#[test]
fn a_zip_archive_must_have_one_table_or_a_chosen_one() {
    let one = zip(&[
        ("README.txt", "Hello"),
        ("d/t.csv", CLEAN),
        ("__MACOSX/d/._t.csv", "x"),
    ]);
    table(&one).is_clean().notes("d/t.csv");
    refused(&one[..one.len() - 30], &[], "zip");
    let two = zip(&[("a.csv", "a\n1\n"), ("b.csv", CLEAN)]);
    refused(&two, &[], "a.csv, b.csv");
    table_with(&two, &[("member", "b.csv")]).is_clean();
}

#[test]
fn other_formats_are_refused_by_name() {
    refused(zip(&[("xl/workbook.xml", "")]), &[], "workbook");
    refused(
        zip(&[("[Content_Types].xml", ""), ("xl/workbook.bin", "")]),
        &[],
        ".xlsb",
    );
    refused(zip(&[("mimetype", ""), ("content.xml", "")]), &[], ".ods");
    refused(b"\xd0\xcf\x11\xe0\xa1\xb1", &[], "old format .xls");
    refused("<!DOCTYPE html>\n<html>", &[], "HTML");
    refused(b"PAR1\x15\x04", &[], "Parquet");
    refused(b"\xff\xfe\0\0a\0\0\0", &[], "UTF-32");
    refused((0..=255).collect::<Vec<u8>>(), &[], "not text");
    refused(" \n\n", &[], "no rows");
}

#[test]
fn arrow_files_and_streams_are_read() {
    let format = Format::default().with_header(true);
    let schema = Arc::new(format.infer_schema(CLEAN.as_bytes(), None).unwrap().0);
    let mut batches = ReaderBuilder::new(schema.clone())
        .with_format(format)
        .build(CLEAN.as_bytes())
        .unwrap();
    let batch = batches.next().unwrap().unwrap();

    let lz4 = IpcWriteOptions::default()
        .try_with_compression(Some(CompressionType::LZ4_FRAME))
        .unwrap();
    let mut file = FileWriter::try_new_with_options(Vec::new(), &schema, lz4).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &schema).unwrap();
    file.write(&batch).unwrap();
    stream.write(&batch).unwrap();
    for bytes in [file.into_inner().unwrap(), stream.into_inner().unwrap()] {
        table(&bytes).is_clean();
        table(compress(FileCompressionType::GZIP, &bytes)).is_clean();
        refused(&bytes[..bytes.len() - 20], &[], "file0");
    }
}

#[tokio::test]
async fn a_file_that_changes_after_its_inspection_is_an_error() {
    let (store, path): (Arc<dyn ObjectStore>, _) = (Arc::new(InMemory::new()), "t.csv".into());
    store.put(&path, "a\n1\n".into()).await.unwrap();
    let files = [store.head(&path).await.unwrap()];
    let found = inspect(&store, &files, None, &TextOptions::default())
        .await
        .unwrap();
    store.put(&path, "a\n2\n".into()).await.unwrap();
    let mut batches = read(
        store,
        &files[0],
        &found.readings[0],
        found.schemas[0].clone(),
        10,
    );
    let message = batches.try_next().await.unwrap_err().to_string();
    assert!(
        message.contains("t.csv") && message.contains("changed"),
        "{message}"
    );
}
