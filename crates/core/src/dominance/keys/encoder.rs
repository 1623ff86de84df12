//! Turns values of any comparable type into 64-bit keys, without losing a comparison.
//!
//! Most values fit a key as they are. Strings and very large numbers do not, so an encoder is
//! *fitted* to a set of rows and gives such values their rank among that set. For
//! `city DIFF, price MIN, stars MAX, name MIN`:
//!
//! ```text
//!          city  price  stars  name      group  !group  price  !stars  rank of name
//! fitted   Oslo     80      2  'B'   ->      0      -1     80      -3      1
//! fitted   Rome    120      4  'D'   ->      1      -2    120      -5      3
//! fitted   Oslo   NULL      3  'B'   ->      0      -1  WORST      -4      1
//! other    Bern     90      5  'C'   ->     -1       0     90      -6      2
//! ```
//!
//! - A `MAX` key is the bitwise complement of the `MIN` key, which cannot overflow as a negation
//!   can.
//! - NULL and NaN get the key [`WORST`] in either direction.
//! - A fitted string gets an odd rank, and any other string the even rank between its neighbours.
//! - A group takes two columns, so that rows of different groups are incomparable. A group that no
//!   fitted row has gets the number −1.
//!
//! The invariant is that two rows compare by their keys as they do by their values, provided that
//! one of them is a fitted row. That is all that a front needs. Two other rows may wrongly tie.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::*;

use super::chains::Chains;
use super::groups::Groups;
use super::intervals::by_length;
use super::matrix::{GROUP_COLUMNS, Keys};
use super::numbers::{self, LIMIT, OrderedValues};
use super::packed::{CodedKeys, KeyColumn, PackedKeys};
use super::ranking::Ranking;
use crate::dominance::criterion::Direction;
use crate::dominance::kernels::{WORST, float_key, vectorized};
use crate::dominance::result::Result;
use crate::dominance::storage::{unpack, unpacked_type};

/// The mapping from the values of the criteria to keys, fitted to one set of rows.
///
/// Encoding takes two steps. The first gives *links*: keys with a column for each link of a `THEN`
/// chain. The second folds the links of each chain into one key, and does nothing if there are no
/// chains.
pub(crate) struct Encoder {
    directions: Vec<Direction>,
    /// For each `MIN` or `MAX` criterion, its ranking if its fitted values do not all fit a key.
    rankings: Vec<Option<Ranking>>,
    /// The numbering of the groups, if there is a `DIFF` criterion.
    groups: Option<Groups>,
    /// The folding of the chains, if there is a `THEN`.
    chains: Option<Chains>,
}

impl Encoder {
    /// Fits an encoder to the rows in `values`, and returns it with the keys of those rows.
    pub fn fit(directions: &[Direction], values: &[ArrayRef]) -> Result<(Self, Keys)> {
        let (mut encoder, links) = Self::fit_links(directions, values)?;
        let ordered = directions.iter().filter(|&&d| d != Direction::Diff);
        let mut continues = vec![false; links.criteria().start];
        continues.extend(ordered.map(|direction| direction.breaks_ties()));
        encoder.chains = Chains::fit(&continues, &links);
        let keys = encoder.fold(links);
        Ok((encoder, keys))
    }

    /// Works like [`Self::fit`], but treats each link of a chain as a criterion of its own. A row
    /// that dominates another by these keys does so by the chains too, though not the reverse.
    pub fn fit_links(directions: &[Direction], values: &[ArrayRef]) -> Result<(Self, Keys)> {
        let (ordered, grouping) = split(directions, values)?;
        let rankings = ordered.iter().map(|(values, _)| ranking_if_needed(values));
        let fitted = (!grouping.is_empty()).then(|| Groups::fit(&grouping));
        let (groups, numbers) = fitted.transpose()?.unzip();
        let encoder = Self {
            directions: directions.to_vec(),
            rankings: rankings.collect::<Result<_>>()?,
            groups,
            chains: None,
        };
        let keys = encoder.keys(values[0].len(), &ordered, numbers)?;
        Ok((encoder, keys.unpack()))
    }

    /// Returns the keys of `values`, with each chain folded into one column.
    pub fn encode(&self, values: &[ArrayRef]) -> Result<Keys> {
        Ok(self.fold(self.links(values)?))
    }

    /// Returns the keys of `values` with a column for each link, which [`Self::chains`] has yet to
    /// fold.
    pub fn links(&self, values: &[ArrayRef]) -> Result<Keys> {
        Ok(self.packed_links(values)?.unpack())
    }

    /// Works like [`Self::links`], but leaves the columns of small dictionaries as codes.
    pub fn packed_links(&self, values: &[ArrayRef]) -> Result<PackedKeys> {
        let (ordered, grouping) = split(&self.directions, values)?;
        let numbers = self.groups.as_ref().map(|groups| groups.find(&grouping));
        self.keys(values[0].len(), &ordered, numbers.transpose()?)
    }

    /// Returns a superset of the rows that `point`, a row of links, does not dominate, without
    /// storing their keys. Returns `None` if groups make that impossible.
    pub fn survivors_of_point(
        &self,
        point: &[i64],
        values: &[ArrayRef],
    ) -> Result<Option<Vec<u32>>> {
        if self.groups.is_some() {
            return Ok(None);
        }
        let ordered = self.ranked(&split(&self.directions, values)?.0)?;
        numbers::survivors_of_point(point, &ordered).map(Some)
    }

    /// Returns the links of best corners. In a later link of a chain, NULL stands for an unknown
    /// bound and gets the best key of all.
    pub fn corner_links(&self, values: &[ArrayRef]) -> Result<Keys> {
        let mut links = self.links(values)?;
        let ordered = (self.directions.iter().zip(values)).filter(|c| *c.0 != Direction::Diff);
        for (column, (direction, values)) in links.criteria().zip(ordered) {
            if let Some(nulls) = values.logical_nulls().filter(|_| direction.breaks_ties()) {
                for row in (!nulls.inner()).set_indices() {
                    links.set(row, column, i64::MIN);
                }
            }
        }
        Ok(links)
    }

    /// Returns whether every criterion has a tolerance or is `DIFF`, so that many rows will have
    /// equal keys.
    pub fn has_only_boxes(&self) -> bool {
        (self.directions.iter()).all(|d| d.tolerance().is_some() || *d == Direction::Diff)
    }

    pub fn groups(&self) -> Option<&Groups> {
        self.groups.as_ref()
    }

    pub fn chains(&self) -> Option<&Chains> {
        self.chains.as_ref()
    }

    pub fn bytes(&self) -> usize {
        let rankings = self.rankings.iter().flatten().map(Ranking::bytes);
        let groups = self.groups.iter().map(Groups::bytes);
        let chains = self.chains.iter().map(Chains::bytes);
        rankings.chain(groups).chain(chains).sum()
    }

    fn fold(&self, links: Keys) -> Keys {
        match &self.chains {
            Some(chains) => chains.fold(&links, &links.all_rows()),
            None => links,
        }
    }

    /// Replaces the values of each criterion that has a ranking by their ranks.
    fn ranked(&self, ordered: &[OrderedValues]) -> Result<Vec<OrderedValues>> {
        let ranked = |((values, flip), ranking): (&OrderedValues, &Option<Ranking>)| match ranking {
            Some(ranking) => Ok((ranking.ranked(values)?, *flip)),
            None => Ok((values.clone(), *flip)),
        };
        ordered.iter().zip(&self.rankings).map(ranked).collect()
    }

    /// Builds the links of `len` rows from their `MIN` and `MAX` values and their group numbers.
    fn keys(
        &self,
        len: usize,
        ordered: &[OrderedValues],
        groups: Option<KeyColumn>,
    ) -> Result<PackedKeys> {
        let first = if groups.is_some() { GROUP_COLUMNS } else { 0 };
        let mut packed =
            PackedKeys::from(Keys::stale(len, first + ordered.len(), groups.is_some()));
        match groups {
            Some(KeyColumn::Rows(groups)) => vectorized!(_ => {
                packed.keys.fill(0, &groups, |group| group);
                packed.keys.fill(1, &groups, |group| !group);
            }),
            Some(KeyColumn::Coded(groups)) => {
                let entries = groups.entries.iter().map(|group| !group).collect();
                let codes = groups.codes.clone();
                packed.set_coded(0, groups);
                packed.set_coded(1, CodedKeys { entries, codes });
            }
            None => {}
        }
        for (column, ordered) in (first..).zip(&self.ranked(ordered)?) {
            let (values, flip) = ordered;
            if let Some(coded) = numbers::coded(values, *flip)? {
                packed.set_coded(column, coded);
                continue;
            }
            numbers::fill(&mut packed.keys, column, ordered)?;
            if let Some(nulls) = values.logical_nulls().filter(|n| n.null_count() > 0) {
                for row in (!nulls.inner()).set_indices() {
                    packed.keys.set(row, column, WORST);
                }
            }
        }
        Ok(packed)
    }
}

/// Returns keys for the values of one `MIN` or `MAX` criterion, where smaller is better. The keys
/// of different calls cannot be compared.
pub(crate) fn comparable_keys(direction: Direction, values: ArrayRef) -> Result<Vec<i64>> {
    let (_, keys) = Encoder::fit_links(&[direction], &[values])?;
    Ok((0..keys.len()).map(|row| keys.get(row, 0)).collect())
}

/// Returns the `DIFF` group of each row, numbered from 0 in order of appearance, or `None` if there
/// is no `DIFF` criterion.
pub(crate) fn group_numbers(
    directions: &[Direction],
    values: &[ArrayRef],
) -> Result<Option<Vec<i64>>> {
    let grouping = group_values(directions, values)?;
    let fitted = (!grouping.is_empty()).then(|| Groups::fit(&grouping));
    Ok(fitted.transpose()?.map(|(_, numbers)| numbers.into_rows()))
}

/// Returns the values of the `DIFF` criteria, in the form by which rows are grouped.
pub(crate) fn group_values(directions: &[Direction], values: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    let groups = (directions.iter().zip(values)).filter(|c| *c.0 == Direction::Diff);
    let (directions, values): (Vec<_>, Vec<_>) = groups.map(|(d, v)| (*d, v.clone())).unzip();
    Ok(split(&directions, &values)?.1)
}

/// Separates the values of the `MIN` and `MAX` criteria from the values of the `DIFF` criteria. A
/// criterion with a tolerance gives its boxes in place of its values.
fn split(
    directions: &[Direction],
    values: &[ArrayRef],
) -> Result<(Vec<OrderedValues>, Vec<ArrayRef>)> {
    let (mut ordered, mut grouping) = (Vec::new(), Vec::new());
    for (direction, values) in directions.iter().zip(values) {
        let values = match direction.tolerance() {
            Some(tolerance) => tolerance.boxes(values)?,
            None => by_length(values)?,
        };
        match direction {
            Direction::Min | Direction::ThenMin | Direction::MinWithin(_) => {
                ordered.push((values, 0))
            }
            Direction::Max | Direction::ThenMax | Direction::MaxWithin(_) => {
                ordered.push((values, -1))
            }
            // Floats are grouped by their keys, so that −0.0 groups with 0.0, and each NaN with
            // every other.
            Direction::Diff if unpacked_type(values.data_type()).is_floating() => {
                let floats = cast(&unpack(&values)?, &DataType::Float64)?;
                let floats = floats.as_primitive::<Float64Type>();
                let keys: Int64Array = floats.unary(|value| float_key(value, 0));
                grouping.push(Arc::new(keys) as ArrayRef);
            }
            Direction::Diff => grouping.push(values),
        }
    }
    Ok((ordered, grouping))
}

/// Fits a ranking to `values`, or returns `None` if all of them fit a key as they are.
fn ranking_if_needed(values: &ArrayRef) -> Result<Option<Ranking>> {
    use DataType::*;
    let data = values.to_data();
    let len = data.len();
    // A fitted value must lie strictly inside the limits, so that no clamped value ties with it.
    let fits = |value: i128| value.unsigned_abs() < LIMIT as u128;
    let all_fit = match values.data_type() {
        Dictionary(_, entries) if entries.is_primitive() || **entries == Boolean => {
            return ranking_if_needed(&unpack(values)?);
        }
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => {
            data.buffer::<i64>(0)[..len].iter().all(|&v| fits(v.into()))
        }
        UInt64 => data.buffer::<u64>(0)[..len].iter().all(|&v| fits(v.into())),
        Decimal128(..) => data.buffer::<i128>(0)[..len].iter().all(|&v| fits(v)),
        Decimal256(..) => false,
        other => other.is_primitive() || matches!(other, Null | Boolean),
    };
    (!all_fit).then(|| Ranking::fit(values)).transpose()
}
