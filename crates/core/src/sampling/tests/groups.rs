//! Tests of `PER GROUP` on layouts that hide a group, or a group's best rows, in a few blocks.

use rand::seq::SliceRandom;

use super::*;

const BLOCK_ROWS: usize = 20;

/// A table of one group column and one criterion. A segment has several blocks.
struct GroupedTable {
    /// The group and the value of each row, by segment. A negative value fails the filter.
    rows: Vec<Vec<(i64, i64)>>,
    sizes: Vec<usize>,
    /// Whether statistics show the segments that are all of one group.
    has_statistics: bool,
    /// The number of blocks whose criterion has been read.
    blocks_read: Mutex<usize>,
    /// The number of leading segments that are held.
    held: usize,
    /// Whether the census never ends, in a run that has used most of its time.
    is_late: bool,
}

impl GroupedTable {
    fn new(rows: Vec<Vec<(i64, i64)>>, has_statistics: bool) -> Arc<Self> {
        let sizes = rows.iter().map(Vec::len).collect();
        Arc::new(Self {
            rows,
            sizes,
            has_statistics,
            blocks_read: Mutex::default(),
            held: 0,
            is_late: false,
        })
    }

    fn rows_of(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        let (start, all) = (starts(&self.sizes)[segment], &self.rows[segment]);
        let rows: Vec<_> = runs
            .into_iter()
            .flatten()
            .filter(|&row| all[row].1 >= 0)
            .collect();
        let column = |of: fn(&(i64, i64)) -> i64| {
            Arc::new(Int64Array::from_iter_values(
                rows.iter().map(|&row| of(&all[row])),
            )) as ArrayRef
        };
        let positions = UInt64Array::from_iter_values(rows.iter().map(|&row| start + row as u64));
        let columns = vec![
            column(|row| row.0),
            column(|row| row.1),
            Arc::new(positions),
        ];
        let batch = RecordBatch::try_new(self.schema(), columns)?;
        Ok(futures::stream::iter([Ok(Skimmed::new(batch, self.schema()))]).boxed())
    }

    /// Runs `PER GROUP`. Returns the worst true error of any group, which is 1 for an absent one.
    fn worst_error(self: &Arc<Self>, seed: u64) -> (f64, Outcome) {
        let criterion = |(column, direction)| Criterion { column, direction };
        let criteria = [(0, Direction::Diff), (1, Direction::Min)]
            .map(criterion)
            .to_vec();
        let order = Order {
            criteria,
            distinct: true,
            layers: 1,
        };
        let mut skyline = Skyline::new(Arc::new(order), Box::new(Unlimited));
        let seconds = if self.is_late { 100.0 } else { f64::INFINITY };
        let deadline = Deadline::new(Box::new(Arc::new(Mutex::new(95.0))), seconds, usize::MAX);
        let outcome =
            block_on(Algorithm::PerGroup(GUARANTEE).run(self, &mut skyline, seed, &deadline));

        let answer = skyline.finish().unwrap().unwrap().rows;
        let column = |nth: usize| {
            answer
                .column(nth)
                .as_primitive::<Int64Type>()
                .values()
                .to_vec()
        };
        let mut groups = vec![(i64::MAX, 0.0, 0.0); 64];
        (column(0).into_iter().zip(column(1)))
            .for_each(|(group, best)| groups[group as usize].0 = best);
        for &(group, value) in self.rows.iter().flatten().filter(|row| row.1 >= 0) {
            let (best, uncovered, all) = &mut groups[group as usize];
            (*uncovered, *all) = (*uncovered + f64::from(value < *best), *all + 1.0);
        }
        let errors = groups.iter().map(|group| group.1 / f64::max(group.2, 1.0));
        (errors.fold(0.0, f64::max), outcome.unwrap())
    }
}

impl Source for GroupedTable {
    fn segments(&self) -> &[usize] {
        &self.sizes
    }

    fn schema(&self) -> SchemaRef {
        let types = [DataType::Int64, DataType::Int64, DataType::UInt64];
        Arc::new(Schema::new(
            types
                .map(|data_type| Field::new("", data_type, true))
                .to_vec(),
        ))
    }

    fn is_held(&self, segment: usize) -> bool {
        segment < self.held
    }

    fn is_filtered(&self) -> bool {
        true
    }

    fn summary(&self) -> Result<Summary> {
        let piece = |(segment, &rows)| Piece {
            segment,
            rows: 0..rows,
        };
        let firsts: ArrayRef = Arc::new(Int64Array::from_iter_values(
            self.rows.iter().map(|rows| rows[0].0),
        ));
        let is_one_group = |rows: &Vec<(i64, i64)>| rows.iter().all(|row| row.0 == rows[0].0);
        Ok(Summary {
            pieces: self.sizes.iter().enumerate().map(piece).collect(),
            may_match: vec![true; self.sizes.len()],
            corners: None,
            groups: self.has_statistics.then(|| Corners {
                known: self.rows.iter().map(is_one_group).collect(),
                best: vec![firsts.clone()],
                worst: vec![firsts],
            }),
        })
    }

    async fn page_summary(&self, _piece: Piece) -> Result<Option<Summary>> {
        Ok(None)
    }

    async fn block_at(&self, segment: usize, row: usize) -> Result<Piece> {
        let start = row / BLOCK_ROWS * BLOCK_ROWS;
        Ok(Piece {
            segment,
            rows: start..self.sizes[segment].min(start + BLOCK_ROWS),
        })
    }

    async fn skim(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        *self.blocks_read.lock() += runs
            .iter()
            .map(Range::len)
            .sum::<usize>()
            .div_ceil(BLOCK_ROWS);
        self.rows_of(segment, runs)
    }

    async fn skim_groups(&self, segment: usize, runs: Vec<Range<usize>>) -> Result<Skim> {
        if self.is_late {
            return std::future::pending().await;
        }
        let is_known = self
            .summary()?
            .groups
            .is_some_and(|groups| groups.known[segment]);
        assert!(!is_known, "the census reads a segment whose group is known");
        self.rows_of(segment, runs)
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T>> {
        work.boxed()
    }

    fn concurrency(&self) -> usize {
        1
    }

    fn budget(&self) -> Box<dyn Budget> {
        Box::new(Unlimited)
    }
}

/// Makes just over ε of each group's matching rows better than its others, in as few blocks as the
/// order of `blocks` allows.
fn hide_best_rows(blocks: &mut [&mut [(i64, i64)]], groups: i64, rng: &mut Rng) {
    for group in 0..groups {
        let is_own = |row: &(i64, i64)| row.0 == group && row.1 >= 0;
        let count = |block: &[(i64, i64)]| block.iter().filter(|row| is_own(row)).count();
        let mut left = 1.01
            * GUARANTEE.epsilon
            * blocks.iter().map(|block| count(block)).sum::<usize>() as f64;
        blocks.shuffle(rng);
        // Odd groups hide in the blocks that have most of their rows, which are the fewest.
        blocks.sort_by_key(|block| (group % 2 == 1).then(|| std::cmp::Reverse(count(block))));
        for block in blocks.iter_mut() {
            if left >= 0.0 {
                left -= count(block) as f64;
                block
                    .iter_mut()
                    .filter(|row| is_own(row))
                    .for_each(|row| row.1 = 0);
            }
        }
    }
}

/// Returns three hostile tables: with mixed groups, with a group to each segment under a filter,
/// and with both kinds of segment.
fn hostile_tables() -> [(&'static str, Arc<GroupedTable>); 3] {
    let rng = &mut Rng::seed_from_u64(7);
    // Each block has as many rows of a group as any other, so that the bets have no slack.
    let mixed = |blocks: usize| {
        let group = |place: usize| i64::from(place >= 14) + i64::from(place >= 18);
        Vec::from_iter((0..blocks * BLOCK_ROWS).map(|row| (group(row % BLOCK_ROWS), 1)))
    };
    let (only_mixed, partly_mixed) = (vec![mixed(500), mixed(700)], mixed(600));
    let partition = |group, blocks: usize| {
        let value = |row: usize| {
            if (row / BLOCK_ROWS).is_multiple_of(4) {
                -1
            } else {
                1
            }
        };
        Vec::from_iter((0..blocks * BLOCK_ROWS).map(|row| (group, value(row))))
    };
    let tables = [
        ("mixed", only_mixed),
        (
            "partitions",
            vec![partition(0, 900), partition(1, 400), partition(2, 300)],
        ),
        (
            "both",
            vec![partition(0, 400), partly_mixed, partition(2, 300)],
        ),
    ];
    tables.map(|(name, mut rows)| {
        let mut blocks: Vec<_> = rows
            .iter_mut()
            .flat_map(|rows| rows.chunks_mut(BLOCK_ROWS))
            .collect();
        hide_best_rows(&mut blocks, 3, rng);
        (name, GroupedTable::new(rows, true))
    })
}

#[test]
fn no_group_misses_in_more_than_delta_of_the_runs() {
    for (name, table) in hostile_tables() {
        let (trials, mut sampled, mut overstated) = (500, 0, 0.0);
        let rate = miss_rate(trials, |&seed| {
            let (error, outcome) = table.worst_error(seed);
            sampled += u64::from(!outcome.exact);
            overstated += f64::from(error > outcome.certified_error) / trials as f64;
            assert!(outcome.certified_error <= GUARANTEE.epsilon && error < 1.0);
            error > GUARANTEE.epsilon
        });
        assert!(
            rate <= GUARANTEE.delta && overstated <= GUARANTEE.delta,
            "{name}: {rate}, {overstated}"
        );
        // A case that never misses, or that is mostly scanned, would not test the rule.
        assert!(
            rate > 0.0 && sampled > trials / 2,
            "{name}: {rate}, {sampled}"
        );
    }
}

#[test]
fn groups_of_a_single_row_are_found_without_reading_much() {
    let mut rows = vec![vec![(0, 1); 1000 * BLOCK_ROWS]; 2];
    for group in 1..=10 {
        rows[group % 2][group * 1777] = (group as i64, 5);
    }
    // This group has no row that matches, and must not keep the run going.
    rows[0][3] = (11, -1);
    let table = GroupedTable::new(rows, false);
    for seed in 0..20 {
        assert_eq!(table.worst_error(seed).0, 0.0);
        let read = std::mem::take(&mut *table.blocks_read.lock());
        assert!(read < 150, "{read} of 2,000 blocks");
    }
}

/// The first held segment alone passes the test, and the second has the best row.
#[test]
fn every_held_row_is_covered() {
    let mut table = GroupedTable::new(
        vec![vec![(0, 5); 1000], vec![(0, 1)], vec![(0, 5); 10]],
        true,
    );
    Arc::get_mut(&mut table).unwrap().held = 2;
    assert_eq!(table.worst_error(1).0, 0.0);
}

#[test]
fn a_census_that_outlasts_the_time_gives_way_to_a_sample_that_certifies_nothing() {
    let rows = Vec::from_iter((0..100_000).map(|row| (row % 2, 5)));
    let mut table = GroupedTable::new(vec![rows], false);
    Arc::get_mut(&mut table).unwrap().is_late = true;
    let (error, outcome) = table.worst_error(1);
    assert_eq!(
        (error, outcome.exact, outcome.certified_error),
        (0.0, false, 1.0)
    );
}
