//! The crowding distance of NSGA-II (Deb and others, 2002), on distinct values so that ties get
//! equal distances.

use arrow::array::Float64Array;

use super::fronts::{Costs, Scale, is_complete};
use crate::dominance::{Budget, Result};

/// Returns each row's sum, over the criteria, of the distance between the next distinct values
/// below and above its own, as a share of the range of the finite values.
///
/// A constant criterion adds 0. A row at an end of any other gets infinity, and so does a lone row.
/// A row with a missing value has no distance, and is no neighbour.
pub fn crowding_distances(parts: &[Vec<Costs>], budget: &dyn Budget) -> Result<Vec<Float64Array>> {
    let rows: usize = parts.iter().map(|part| part[0].len()).sum();
    let memory = budget.fork();
    memory.resize(25 * rows)?;
    let complete = parts
        .iter()
        .flat_map(|part| (0..part[0].len()).map(|row| is_complete(part, row)));
    let complete = Vec::from_iter(complete);
    let is_lone = complete.iter().filter(|&&is| is).count() == 1;
    let mut sums = vec![if is_lone { f64::INFINITY } else { 0.0 }; rows];

    let mut sorted = Vec::with_capacity(rows);
    for axis in 0..parts.first().map_or(0, Vec::len) {
        budget.check_wanted()?;
        let values = parts.iter().flat_map(|part| part[axis].iter().copied());
        sorted.clear();
        sorted.extend(values.enumerate().filter(|&(row, _)| complete[row]));
        sorted.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
        let scale = Scale::of(sorted.iter().map(|entry| entry.1));
        let (mut ties, mut below) = (sorted.chunk_by(|a, b| a.1 == b.1).peekable(), None);
        while let Some(equal) = ties.next() {
            let distance = match (below, ties.peek()) {
                (None, None) => 0.0,
                (Some(below), Some(above)) => scale.share(below, above[0].1),
                _ => f64::INFINITY,
            };
            equal.iter().for_each(|&(row, _)| sums[row] += distance);
            below = Some(equal[0].1);
        }
    }

    let mut distances = (complete.into_iter().zip(sums)).map(|(is, sum)| is.then_some(sum));
    let of_part = |part: &Vec<Costs>| distances.by_ref().take(part[0].len()).collect();
    Ok(parts.iter().map(of_part).collect())
}
