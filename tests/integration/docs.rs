//! The scripts in `sql/`, and the SQL in the README and in `docs/`, all run.

use std::path::{Path, PathBuf};

use crate::support::program::{Run, program_in};

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|own| own == extension))
        .collect()
}

#[test]
fn every_script_computes_a_skyline() {
    let scripts = files("sql", "sql");
    assert!(scripts.len() >= 3);
    for script in scripts {
        let folder = tempfile::tempdir().unwrap();
        let finished = program_in(&folder).sql(&std::fs::read_to_string(&script).unwrap());
        assert!(
            !finished.rows().is_empty() && !finished.reports.is_empty(),
            "{script:?}"
        );
        assert!(!finished.stderr.contains("Warning"), "{}", finished.stderr);
    }
}

#[test]
fn the_tour_samples_and_keeps_its_promise() {
    let folder = tempfile::tempdir().unwrap();
    let finished = program_in(&folder).sql(include_str!("../../sql/tour.sql"));
    let report = &finished.reports[0];
    assert!(
        !report.exact && report.rows_read < report.rows_total.unwrap() / 4,
        "{report:?}"
    );
    let measured = finished.rows().last().unwrap()["true_error"]
        .as_f64()
        .unwrap();
    assert!(measured <= report.epsilon.unwrap());
}

#[test]
fn the_worked_choices_give_what_their_comments_say() {
    let folder = tempfile::tempdir().unwrap();
    let rows = (program_in(&folder).sql(include_str!("../../sql/choices.sql"))).rows();
    let shown = |row: &serde_json::Value| match row["name"].as_str() {
        Some(name) => name.to_owned(),
        None => format!("{}/{}", row["rent"], row["area"]),
    };
    let expected = [
        "Alder Birch Dogwood Ginkgo Ivy",
        "Dogwood Ivy",
        "Birch Dogwood Ginkgo Ivy",
        "Alder Birch Cedar Dogwood Fir Ginkgo Ivy",
        "Cedar",
        "700/62",
        "Hill Docks Park",
        "Alder Birch Cedar Dogwood Elm Fir Ginkgo Ivy Juniper",
    ];
    let all: Vec<_> = rows.iter().map(shown).collect();
    assert_eq!(all.join(" "), expected.join(" "));
}

#[test]
fn every_question_on_the_star_is_sampled() {
    let folder = tempfile::tempdir().unwrap();
    let finished = program_in(&folder).sql(include_str!("../../sql/star.sql"));
    assert_eq!(finished.reports.len(), 6);
    for report in &finished.reports {
        assert!(!report.exact && report.warning.is_none(), "{report:?}");
    }
    // Only the last question, which has `PER GROUP`, finds the smallest city.
    let rows = finished.rows();
    let vaduz = rows.iter().position(|row| row["city"] == "Vaduz");
    assert_eq!(vaduz, Some(rows.len() - 1));
}

/// Each block fenced as `sql` runs against the table `hotels`.
#[test]
fn every_example_in_the_docs_runs() {
    let hotels = include_str!("../../sql/hotels.sql")
        .split(';')
        .next()
        .unwrap();
    let mut examples = 0;
    for page in [files(".", "md"), files("docs", "md")].concat() {
        for block in std::fs::read_to_string(&page)
            .unwrap()
            .split("```sql\n")
            .skip(1)
        {
            let folder = tempfile::tempdir().unwrap();
            let sql = block.split("```").next().unwrap().replace("s3://lake/", "");
            let finished = program_in(&folder).sql(&format!(
                "{hotels}; COPY hotels TO 'hotels/' STORED AS PARQUET; {sql}"
            ));
            assert!(finished.succeeded, "{page:?}: {}", finished.stderr);
            examples += 1;
        }
    }
    assert!(examples >= 5);
}
