//! Names a row of the front that dominates each other row.
//!
//! Most dominated rows have many such rows to choose from, so a row takes the first that one of
//! three searches finds. Each is slower and more complete than the one before:
//!
//! 1. The *champion* is the most balanced row of the front, which often dominates nearly all.
//! 2. A *ladder* for each key has a bit for each of up to 128 rows from all over the front.
//! 3. A [`Tree`] has the whole front.
//!
//! All three are built from the sorted front alone, so the choice does not depend on the order of
//! the input.

use arrow::array::{
    Array, ArrayRef, BooleanBufferBuilder, RecordBatch, UInt32Array, new_null_array,
};
use arrow::buffer::NullBuffer;
use arrow::compute::take;

use super::fronts::{batch, map_parts, order, skyline};
use super::points::{Points, covers};
use super::tree::Tree;
use crate::dominance::{Budget, Direction, Encoder, Keys, LANES, Result, bytes, detach};

/// A set of the rows that the ladders hold, with a bit for each.
type Rungs = u128;

/// Returns, for each row of `parts`, the label of a row of the front that dominates it, or NULL if
/// it is on the front. Of several rows of the front with equal criteria, the least label is given.
///
/// Each part has a column for each of the `directions`, and then the labels. The criteria are
/// compared exactly as in a skyline. The labels come back with dictionaries unpacked.
pub fn beaten_by(
    parts: &[Vec<ArrayRef>],
    directions: &[Direction],
    budget: &dyn Budget,
) -> Result<Vec<ArrayRef>> {
    let count = directions.len();
    let batches = parts.iter().map(|part| batch(part.clone()));
    let batches = batches.collect::<Result<Vec<_>>>()?;
    let mut order = order(directions.iter().copied());
    order.distinct = true;
    let Some(front) = skyline(order, &batches, budget)? else {
        let none = |rows: &RecordBatch| {
            let labels = detach(rows)?.column(count).data_type().clone();
            Ok(new_null_array(&labels, 0))
        };
        return batches.iter().map(none).collect();
    };
    let front = detach(&front)?;
    let (labels, memory) = (front.column(count), budget.fork());
    // The labels that are given out may be much larger than the numbers of other measures.
    let label_bytes = bytes(&front.project(&[count])?).div_ceil(labels.len());
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let search_bytes = bytes(&front) + labels.len() * (40 * count + 48);
    memory.resize(search_bytes + rows * label_bytes.saturating_sub(8))?;

    let (encoder, keys) = Encoder::fit(directions, &front.columns()[..count])?;
    let winners = Winners::new(&keys);
    map_parts(parts, budget, |part| {
        let keys = encoder.encode(&part[..count])?;
        let rows = winners.of(&keys);
        keys.recycle();
        take(labels, &rows, None)
    })
}

/// The searches over the distinct rows of a front.
struct Winners {
    /// The points, whose origins are their rows in the front.
    tree: Tree<i64>,
    /// The index of the champion in the tree.
    champion: usize,
    /// The index in the tree of the point that each bit of the ladders stands for.
    rungs: Vec<usize>,
    /// For each key, its sorted values in those points, and the set of the first 0, 1, 2, ... of
    /// them. The points that cover a row are in the set that it reaches on every ladder.
    ladders: Vec<(Vec<i64>, Vec<Rungs>)>,
}

impl Winners {
    /// Builds the searches from the keys of a front, which must have a row.
    fn new(front: &Keys) -> Self {
        let mut points = Points::new(front.width());
        for row in 0..front.len() {
            (points.values).extend((0..front.width()).map(|column| front.get(row, column)));
        }
        let sorted = points.order();
        let mut tree = Tree::new(&points.take(&sorted));
        (tree.origins.iter_mut()).for_each(|origin| *origin = sorted[*origin]);

        // Neighbours in the tree are alike, so even steps through it reach all parts of the front.
        let count = front.len().min(Rungs::BITS as usize);
        let rungs = Vec::from_iter((0..count).map(|rung| (2 * rung + 1) * front.len() / count / 2));
        let mut worst_ranks = vec![0; count];
        let ladder = |column: usize| {
            let key = |rung: usize| tree.points.get(rungs[rung])[column];
            let mut order = Vec::from_iter(0..count);
            order.sort_by_key(|&rung| key(rung));
            let mut sets: Vec<Rungs> = vec![0];
            for (rank, &rung) in order.iter().enumerate() {
                sets.push(sets[rank] | (1 << rung));
                worst_ranks[rung] = rank.max(worst_ranks[rung]);
            }
            (order.into_iter().map(key).collect(), sets)
        };
        let ladders = (0..front.width()).map(ladder).collect();
        let champion = (0..count).min_by_key(|&rung| worst_ranks[rung]);
        Self {
            champion: champion.map_or(0, |rung| rungs[rung]),
            tree,
            rungs,
            ladders,
        }
    }

    /// Returns the row of the front that dominates each row of `keys`, or NULL if none does.
    fn of(&self, keys: &Keys) -> UInt32Array {
        let champion = self.tree.points.get(self.champion);
        let mut rows = vec![self.tree.origins[self.champion] as u32; keys.len()];
        let mut is_beaten = BooleanBufferBuilder::new(keys.len());
        is_beaten.append_n(keys.len(), true);
        let mut point = vec![0; keys.width()];
        for row in not_clearly_beaten(keys, champion) {
            keys.copy_row(row, &mut point);
            match self.search(&point) {
                Some(index) => rows[row] = self.tree.origins[index] as u32,
                None => is_beaten.set_bit(row, false),
            }
        }
        let nulls = NullBuffer::new(is_beaten.finish());
        UInt32Array::new(rows.into(), Some(nulls).filter(|n| n.null_count() > 0))
    }

    /// Returns the index in the tree of a point that dominates `point`.
    fn search(&self, point: &[i64]) -> Option<usize> {
        let ladders = self.ladders.iter().zip(point);
        let reached = ladders.map(|((keys, sets), key)| sets[keys.partition_point(|k| k <= key)]);
        let covering = match reached.fold(Rungs::MAX, |all, set| all & set) {
            0 => {
                let score = |other: &[i64]| f64::from(covers(other, point));
                self.tree.best(0.0, None, score).index?
            }
            set => self.rungs[set.trailing_zeros() as usize],
        };
        // A row that equals a point of the front is on the front.
        (self.tree.points.get(covering) != point).then_some(covering)
    }
}

/// Returns the rows of `keys` that are not worse than `point` in every column.
fn not_clearly_beaten(keys: &Keys, point: &[i64]) -> Vec<usize> {
    let mut rows = Vec::new();
    for tile in 0..keys.tiles() {
        let mut is_worse = [true; LANES];
        for (lanes, own) in keys.tile(tile).iter().zip(point) {
            (is_worse.iter_mut().zip(&lanes.0)).for_each(|(is, key)| *is &= key > own);
        }
        if is_worse != [true; LANES] {
            let own = tile * LANES..keys.len().min((tile + 1) * LANES);
            rows.extend(own.filter(|row| !is_worse[row % LANES]));
        }
    }
    rows
}
