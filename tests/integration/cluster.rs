//! A scheduler and two executors as real processes, reading from S3 on loopback.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::mpsc;
use std::time::Duration;

use datafusion_skyline::Method;

use crate::support::program::{Finished, Run};
use crate::support::s3::{Fault, Server};
use crate::support::{assert_contains, encode, layout, points};

const ROWS: usize = 120_000;
const FILES: usize = 8;
const EXACT: &str = "SELECT id FROM 's3://lake/t/' SKYLINE OF a, b, c";

/// Ballista deletes a job's intermediate files, so its logs are what shows the work done.
const LOG: &str = "ballista_scheduler::display=debug,ballista_executor::executor_server=info";

struct Process(Child, tempfile::NamedTempFile);

impl Process {
    fn log(&self) -> String {
        std::fs::read_to_string(&self.1).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Cluster {
    executors: Vec<(Process, tempfile::TempDir)>,
    scheduler: Process,
    address: String,
    lake: Server,
    points: Vec<points::Point>,
}

fn free_address() -> std::net::SocketAddr {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
}

/// Returns once the process listens.
fn start(command: &mut Command, address: &str) -> Process {
    let log = tempfile::NamedTempFile::new().unwrap();
    command.args(["--listen", address]).env("RUST_LOG", LOG);
    let mut process = Process(command.stderr(log.reopen().unwrap()).spawn().unwrap(), log);
    for _ in 0..1200 {
        assert!(process.0.try_wait().unwrap().is_none(), "{}", process.log());
        if TcpStream::connect(address).is_ok() {
            return process;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    panic!("{command:?} never listened");
}

impl Cluster {
    fn start() -> Self {
        let (lake, points) = (Server::start(), points::uniform(ROWS, 1));
        let table = points::table(&points);
        for file in 0..FILES {
            let rows = table.slice(file * ROWS / FILES, ROWS / FILES);
            lake.put(
                &format!("t/part={}/{file}.parquet", file % 4),
                encode(&rows, layout(ROWS, 250)),
            );
        }
        let address = free_address().to_string();
        let scheduler = start(
            lake.program()
                .args(["scheduler", "--executor-timeout", "8s"]),
            &address,
        );
        let executor = |_| {
            let (mut command, folder) = (lake.program(), tempfile::tempdir().unwrap());
            command
                .args([
                    "executor",
                    "--scheduler",
                    &address,
                    "--cores",
                    "1",
                    "--work-dir",
                ])
                .arg(folder.path());
            command.args(["--control-port", &free_address().port().to_string()]);
            (start(&mut command, &free_address().to_string()), folder)
        };
        Self {
            executors: (0..2).map(executor).collect(),
            scheduler,
            address,
            lake,
            points,
        }
    }

    fn sql(&self, sql: &str) -> Finished {
        self.lake
            .program()
            .args(["--cluster", &self.address])
            .sql(sql)
    }

    /// Runs it there and here.
    fn assert_same(&self, sql: &str) -> (Finished, Finished) {
        let (remote, local) = (self.sql(sql), self.lake.program().sql(sql));
        assert_eq!(remote.ids(), local.ids(), "{sql}");
        assert_eq!(remote.reports.len(), local.reports.len(), "{sql}");
        (remote, local)
    }

    /// The rows that each finished stage has written for the next.
    fn shuffled_rows(&self) -> Vec<usize> {
        let rows = |line: &str| {
            let (_, metrics) = line
                .strip_prefix("ShuffleWriterExec")?
                .split_once("output_rows=")?;
            Some(
                metrics
                    .split(',')
                    .next()?
                    .parse()
                    .expect("under a thousand rows"),
            )
        };
        self.scheduler.log().lines().filter_map(rows).collect()
    }
}

#[test]
fn a_cluster_runs_tolerances_and_dominance_in_plain_sql() {
    let cluster = Cluster::start();
    cluster.assert_same(
        "SELECT id FROM 's3://lake/t/' SKYLINE OF a TOLERANCE 0.01, b MAX TOLERANCE 0.01, c",
    );
    for (test, inner) in [
        ("NOT EXISTS", "*"),
        ("id < 0 OR NOT EXISTS", "DISTINCT a, b"),
    ] {
        let (remote, _) = cluster.assert_same(&format!(
            "SELECT id FROM 's3://lake/t/' t WHERE {test} (SELECT 1 FROM (SELECT {inner} FROM 's3://lake/t/') s \
             WHERE s.a <= t.a AND s.b <= t.b AND (s.a < t.a OR s.b < t.b))"
        ));
        assert_eq!(remote.ids(), points::front(&cluster.points, 2));
    }
}

#[test]
fn a_cluster_reads_text_files_as_they_were_saved() {
    let cluster = Cluster::start();
    for part in 0..4 {
        let text = format!("Offers\n\nid;a;b\n{part};{part},5;{}\n9;9,5;-\n", 5 - part);
        cluster
            .lake
            .put(&format!("c/part={part}/x.csv"), text.into_bytes());
    }
    cluster
        .lake
        .put("j.json", br#"[{"id": 1}, {"id": 2}]"#.to_vec());
    let (remote, local) =
        cluster.assert_same("SELECT id FROM 's3://lake/c/' WHERE part > 0 SKYLINE OF a, b");
    assert_eq!(remote.ids(), [1, 2, 3]);
    let said = |run: &Finished| {
        (
            run.reports[0].note.clone(),
            run.reports[0].warning.clone(),
            run.stderr.clone(),
        )
    };
    assert_eq!(said(&remote), said(&local));
    assert_contains(&remote.stderr, "read as NULL");
    assert!(!cluster.shuffled_rows().is_empty());

    for (sql, ids) in [
        ("SELECT count(*) id FROM 's3://lake/c/'", &[8][..]),
        (
            "SELECT id + part AS id FROM 's3://lake/c/' JOIN 's3://lake/j.json' USING (id)",
            &[2, 4],
        ),
        (
            "SET skyline.text.footer = 1; SELECT id FROM 's3://lake/c/'",
            &[0, 1, 2, 3],
        ),
    ] {
        assert_eq!(cluster.sql(sql).ids(), ids, "{sql}");
    }
}

#[test]
fn a_cluster_computes_the_measures_of_a_front() {
    let cluster = Cluster::start();
    for sql in [
        "SELECT hypervolume(a, 'min', 1, b, 'max', 0, c, 'min', 1) AS v FROM T",
        "SELECT part, hypervolume(part, 'min', 1, a, 'min', 1) AS v FROM T GROUP BY part ORDER BY part",
        "SELECT part, hypervolume(a, 'max', 2) AS v FROM T GROUP BY part ORDER BY part",
        "SELECT id, skyline_gap(a, 'min', 0.001, b, 'max', 0.001) OVER (PARTITION BY part) AS gap \
         FROM T QUALIFY gap <= 1 ORDER BY id",
        "SELECT id, beaten_by(id, a, 'min', b, 'min') OVER () AS winner, \
         hypervolume_contribution(a, 'max', 2) OVER () AS own FROM T WHERE id < 50 ORDER BY id",
    ] {
        let sql = sql.replace("FROM T", "FROM 's3://lake/t/'");
        let (remote, local) = (cluster.sql(&sql), cluster.lake.program().sql(&sql));
        assert_eq!(remote.rows(), local.rows(), "{sql}");
        assert_eq!(remote.reports, local.reports, "{sql}");
        assert_eq!(remote.reports.len(), usize::from(sql.contains("'max', 2")));
    }
    assert_contains(cluster.scheduler.log(), "SkylineBandExec");
}

#[test]
fn a_result_from_the_cluster_keeps_its_dictionaries() {
    Cluster::start().assert_same(
        "CREATE TABLE kept AS SELECT id, arrow_cast(id || '', 'Dictionary(Int32, Utf8)') AS label
         FROM 's3://lake/t/' WHERE id < 3; SELECT id FROM kept WHERE label > '0'",
    );
}

#[test]
fn a_cluster_has_priorities_picks_and_budgets() {
    let cluster = Cluster::start();
    let from = "SELECT id FROM 's3://lake/t/'";
    cluster.assert_same(&format!("{from} SKYLINE OF round(a, 1) THEN b MAX, c"));
    cluster.assert_same(&format!(
        "{from} WHERE id < 9000 SKYLINE OF a, b, id % 2 DIFF PICK 2"
    ));

    for form in ["SKYLINE", "APPROX SKYLINE 0.00001 0.05 WITHIN 5 MINUTES"] {
        let run = cluster.sql(&format!("{from} {form} OF a, b, c PICK 2"));
        let covered = 1.0 - points::error(&run.ids(), &cluster.points, &cluster.points, 3);
        let [report] = run.reports.as_slice() else {
            panic!("{:?}", run.reports);
        };
        assert!(run.ids().len() == 2 && covered > 0.95, "{form}: {covered}");
        assert!(
            (report.coverage.unwrap() - covered).abs() < 0.01,
            "{report:?}"
        );
        assert!(
            !report.exact && report.rows_read >= ROWS as u64,
            "{report:?}"
        );
        assert_eq!(report.certified_error, report.epsilon.and(Some(0.0)));
    }
}

#[test]
fn a_cluster_says_of_its_answer_what_one_process_does() {
    let cluster = Cluster::start();
    let (from, nan) = ("FROM 's3://lake/t/'", "abs(id % 2 * 1.0 / (id % 2))");
    for (clause, warning) in [
        (
            "WHERE id < 90 SKYLINE OF id DIFF, nullif(id % 3, 0)".into(),
            "30 rows of",
        ),
        (
            format!("WHERE id < 90 AND {nan} > 0 SKYLINE OF id DIFF, a"),
            "45 rows of",
        ),
        (format!("WHERE {nan} > 9 SKYLINE OF id PICK 1"), "1 row of"),
        (
            format!("WHERE {nan} > 9 AND id < 2 APPROX SKYLINE 0.2 0.1 OF a"),
            "1 row of",
        ),
    ] {
        let (remote, local) = cluster.assert_same(&format!("SELECT id {from} {clause}"));
        assert_eq!(remote.reports[0].warning, local.reports[0].warning);
        assert_contains(&remote.stderr, warning);
    }
    let sample = format!("SELECT * {from} APPROX SKYLINE 0.2 0.1 OF a, b, c");
    let reports = cluster
        .sql(&format!("SELECT id FROM ({sample}) SKYLINE OF a, b"))
        .reports;
    let said = reports.iter().map(|report| (report.method, report.exact));
    assert_eq!(
        Vec::from_iter(said),
        [(Method::Blocks, false), (Method::Exact, false)]
    );
}

#[test]
fn a_cluster_gives_the_answers_of_one_process() {
    let cluster = Cluster::start();
    let (exact, _) = cluster.assert_same(EXACT);
    assert_eq!(exact.ids(), points::front(&cluster.points, 3));
    assert_eq!(
        (exact.reports[0].rows_read, exact.reports[0].rows_total),
        (ROWS as u64, Some(ROWS as u64))
    );
    for (executor, _) in &cluster.executors {
        // A task of the first stage, which reads the files.
        assert_contains(executor.log(), "/1.0/");
    }
    let shuffled = cluster.shuffled_rows();
    assert!(
        shuffled[0] >= exact.ids().len() && shuffled.iter().sum::<usize>() < ROWS / 100,
        "{shuffled:?}"
    );

    let from = "SELECT id FROM 's3://lake/t/'";
    for (sampling, form) in [
        ("blocks", "0.2 0.05"),
        ("shuffled", "0.2 0.05"),
        ("blocks", "SAMPLE 20 ROWS"),
    ] {
        let set = format!("SET skyline.seed = 9; SET skyline.sampling = '{sampling}'");
        let (remote, local) = cluster.assert_same(&format!(
            "{set}; {from} WHERE c > 0.1 APPROX SKYLINE {form} OF a, b + 1"
        ));
        let (remote, local) = (&remote.reports[0], &local.reports[0]);
        assert_eq!(
            (remote.method, remote.seed, remote.sample_rows),
            (local.method, Some(9), local.sample_rows)
        );
        assert!(remote.rows_read < ROWS as u64 / 10, "{remote:?}");
    }
    let (spread, _) = cluster.assert_same(&format!("{from} APPROX SKYLINE 0.00001 0.05 OF a, b"));
    assert_eq!(
        (spread.reports[0].method, spread.reports[0].exact),
        (Method::Exact, true)
    );
    assert_contains(
        spread.reports[0].note.as_ref().unwrap(),
        "too large for one task",
    );

    let sampled = format!("{from} APPROX SKYLINE 0.2 0.05 OF a, b");
    for sql in [
        format!("{from} SKYLINE OF a, b MAX, part DIFF, id % 3 DIFF"),
        format!("{from} QUALIFY skyline_rank(a, 'min', b, 'min') OVER () = 2"),
        format!("{from} WHERE id < 99 QUALIFY NOT skyline(a, 'min', b, 'min') OVER ()"),
        format!("SET skyline.seed = 9; {sampled} UNION ALL {sampled}, c UNION ALL {EXACT}"),
        format!("SET skyline.seed = 9; {from} WHERE id IN ({sampled}) AND id IN ({EXACT})"),
        format!(
            "SET skyline.seed = 9; SELECT coalesce(s.id, e.id) AS id \
             FROM ({sampled}) s FULL JOIN ({EXACT}) e ON s.id = e.id"
        ),
        format!("{EXACT} UNION ALL SELECT 1 UNION ALL SELECT count(*) FROM 's3://lake/t/'"),
        format!("{from} SKYLINE OF abs(a - (SELECT max(b) / 2 FROM 's3://lake/t/')), b"),
        "CREATE EXTERNAL TABLE \"t.v2\" STORED AS PARQUET LOCATION 's3://lake/t/part=0/'; \
 SELECT id FROM \"t.v2\" WHERE c > 0.5 SKYLINE OF a, b"
            .into(),
        format!(
            "SELECT nullif(id, -1) AS id FROM ({EXACT}) UNION VALUES (1) UNION {from} WHERE id < 9"
        ),
        format!("{from} WHERE id < 3 UNION ALL {EXACT} ORDER BY id"),
        format!(
            "SELECT count(*) AS id FROM ({EXACT}) GROUP BY id % 2 UNION ALL SELECT sum(id) FROM ({EXACT}) GROUP BY id % 2"
        ),
        format!("CREATE TABLE m AS {EXACT}; SELECT id FROM m SKYLINE OF id"),
        format!(
            "WITH s AS ({sampled}) SELECT count(*) AS id FROM (SELECT id FROM s EXCEPT SELECT id FROM s)"
        ),
    ] {
        cluster.assert_same(&sql);
    }
    assert_contains(
        cluster
            .sql(&format!("EXPLAIN {from} SKYLINE OF a, part DIFF"))
            .output(),
        "Hash([part",
    );
    cluster
        .sql(&format!("{from} APPROX SKYLINE 5 0.05 OF a"))
        .assert_refused("epsilon");
}

#[test]
fn a_query_outlives_an_executor_or_says_why_not() {
    let mut cluster = Cluster::start();
    let expected = points::front(&cluster.points, 3);
    // The client and the scheduler each read every footer. Later reads are the executors'.
    let (sender, reading) = mpsc::channel();
    cluster.lake.inject(
        move |read| match read > 2 * FILES + 1 && sender.send(()).is_ok() {
            true => Fault::Delay(Duration::from_millis(500)),
            false => Fault::None,
        },
    );
    let victim = cluster.executors.pop();
    let finished = std::thread::scope(|scope| {
        let query = scope.spawn(|| cluster.sql(EXACT));
        reading.recv_timeout(Duration::from_secs(120)).unwrap();
        assert!(!query.is_finished());
        drop((victim, reading));
        query.join().unwrap()
    });
    match finished.succeeded {
        true => assert_eq!(finished.ids(), expected),
        false => finished.assert_refused("On the cluster at"),
    }
    assert_eq!(cluster.sql(EXACT).ids(), expected);
}

#[test]
fn a_scheduler_that_is_not_there_is_named() {
    let (lake, address) = (Server::start(), free_address().to_string());
    lake.put(
        "t/0.parquet",
        encode(&points::table(&[[0.0; 3]]), layout(1, 1)),
    );
    lake.program()
        .args(["--cluster", &address])
        .sql(EXACT)
        .assert_refused(&address);
}

#[test]
fn a_delta_table_on_the_cluster_has_no_deleted_row() {
    use crate::support::delta::{Commit, POINTS};

    let cluster = Cluster::start();
    let (all, best) = (
        points::table(&cluster.points),
        points::front(&cluster.points, 3),
    );
    let mut log = Commit::create(&POINTS, &[]);
    for first in (0..ROWS).step_by(ROWS / FILES) {
        let deleted = (0..ROWS / FILES).filter(|row| best.contains(&(first + row)));
        let rows = all.slice(first, ROWS / FILES);
        log = log
            .add(&format!("{first}.parquet"), &rows, serde_json::json!({}))
            .delete(deleted);
    }
    for (key, bytes) in log.files(0) {
        cluster.lake.put(&format!("d/{key}"), bytes);
    }
    let mut live = cluster.points.clone();
    best.iter().for_each(|&row| live[row] = [2.0; 3]);

    let from = "FROM 's3://lake/d/'";
    assert_eq!(
        cluster
            .sql(&format!("SELECT id {from} SKYLINE OF a, b, c"))
            .ids(),
        points::front(&live, 3)
    );
    let counts = format!("SELECT count(*) id {from} WHERE a < 5 UNION ALL SELECT count(b) {from}");
    assert_eq!(cluster.sql(&counts).ids(), [ROWS - best.len(); 2]);
    let twice =
        format!("SELECT id {from} WHERE id = 7 UNION ALL SELECT id {from} WHERE id = 119000");
    assert_eq!(cluster.sql(&twice).ids(), [7, 119_000]);

    let sample =
        format!("SET skyline.seed = 1; SELECT id {from} APPROX SKYLINE 0.1 0.05 OF a, b, c");
    let (there, here) = (cluster.sql(&sample), cluster.lake.program().sql(&sample));
    assert_eq!(
        (there.ids(), there.reports[0].method),
        (here.ids(), Method::Blocks)
    );
    assert_contains(cluster.scheduler.log(), "ManifestExec");
}

#[test]
fn a_query_without_an_executor_ends_and_says_so() {
    let (lake, address) = (Server::start(), free_address().to_string());
    lake.put(
        "t/0.parquet",
        encode(&points::table(&[[0.0; 3]]), layout(1, 1)),
    );
    let _scheduler = start(lake.program().arg("scheduler"), &address);
    lake.program()
        .args(["--cluster", &address])
        .sql(EXACT)
        .assert_refused("has had no executor for 20s");
}

#[test]
fn a_cluster_ranks_every_row_and_skips_no_nan() {
    let cluster = Cluster::start();
    for window in ["", "PARTITION BY part"] {
        cluster.assert_same(&format!(
            "SELECT id FROM (SELECT id, skyline_rank(a, 'min', b, 'min') OVER ({window}) AS layer \
             FROM 's3://lake/t/' WHERE id % 100 = 0) WHERE layer % 20 = 3"
        ));
    }
    let rows = points::table(&[[1.0; 3], [f64::NAN; 3], [2.0; 3]]);
    cluster.lake.put("n.parquet", encode(&rows, layout(3, 3)));
    for sql in [
        "SELECT id FROM 's3://lake/n.parquet' WHERE a > 5",
        "CREATE EXTERNAL TABLE n STORED AS PARQUET LOCATION 's3://lake/n.parquet'; \
         SELECT id FROM n WHERE a > 5",
    ] {
        assert_eq!(cluster.sql(sql).ids(), [1], "{sql}");
    }
}
