//! Turns values of any comparable type into 64-bit keys, without losing a comparison.
//!
//! Most values fit a key as they are. Strings and very large numbers do not, so an encoder is
//! *fitted* to a set of rows and gives those values their rank among that set. Keys then compare
//! exactly whenever one side is a fitted row, which is all that a front needs.

use std::sync::Arc;

use super::chains::Chains;
use super::groups::Groups;
use super::matrix::{GROUP_COLUMNS, Keys};
use super::numbers::{self, LIMIT, Ordered};
use super::packed::{Coded, Column, Packed};
use super::ranking::Ranking;
use crate::dominance::kernels::{WORST, float_key, vectorized};
use crate::dominance::storage::{unpack, unpacked_type};
use crate::dominance::{Direction, Result};
use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::*;

pub(crate) struct Encoder {
    directions: Vec<Direction>,
    /// For each `MIN` or `MAX` criterion whose fitted values do not all fit a key.
    rankings: Vec<Option<Ranking>>,
    groups: Option<Groups>,
    chains: Option<Chains>,
}

impl Encoder {
    /// An encoder fitted to these rows, and their keys.
    pub fn fit(directions: &[Direction], values: &[ArrayRef]) -> Result<(Self, Keys)> {
        let (mut encoder, links) = Self::fit_links(directions, values)?;
        let ordered = directions.iter().filter(|&&d| d != Direction::Diff);
        let mut continues = vec![false; links.criteria().start];
        continues.extend(ordered.map(|direction| direction.breaks_ties()));
        encoder.chains = Chains::fit(&continues, &links);
        let keys = encoder.fold(links);
        Ok((encoder, keys))
    }

    /// The same as if each link of a chain were a criterion. A row that dominates another by these
    /// keys does so by the chains too.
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

    pub fn encode(&self, values: &[ArrayRef]) -> Result<Keys> {
        Ok(self.fold(self.links(values)?))
    }

    /// Keys with a column for each link, which [`Self::chains`] has yet to fold.
    pub fn links(&self, values: &[ArrayRef]) -> Result<Keys> {
        Ok(self.packed_links(values)?.unpack())
    }

    pub fn packed_links(&self, values: &[ArrayRef]) -> Result<Packed> {
        let (ordered, grouping) = split(&self.directions, values)?;
        let numbers = self.groups.as_ref().map(|groups| groups.find(&grouping));
        self.keys(values[0].len(), &ordered, numbers.transpose()?)
    }

    /// The rows that a point of links may not dominate, if that can be told without their keys.
    pub fn past(&self, point: &[i64], values: &[ArrayRef]) -> Result<Option<Vec<u32>>> {
        if self.groups.is_some() || self.rankings.iter().any(Option::is_some) {
            return Ok(None);
        }
        numbers::past(point, &split(&self.directions, values)?.0).map(Some)
    }

    /// Links of best corners, in which NULL in a later link stands for an unknown bound.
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

    fn keys(&self, len: usize, ordered: &[Ordered], groups: Option<Column>) -> Result<Packed> {
        let first = if groups.is_some() { GROUP_COLUMNS } else { 0 };
        let mut packed = Packed::from(Keys::stale(len, first + ordered.len(), groups.is_some()));
        match groups {
            Some(Column::Rows(groups)) => vectorized!(_ => {
                packed.keys.fill(0, &groups, |group| group);
                packed.keys.fill(1, &groups, |group| !group);
            }),
            Some(Column::Coded(groups)) => {
                let entries = groups.entries.iter().map(|group| !group).collect();
                let codes = groups.codes.clone();
                packed.set_coded(0, groups);
                packed.set_coded(1, Coded { entries, codes });
            }
            None => {}
        }
        for (column, (ordered, ranking)) in (first..).zip(ordered.iter().zip(&self.rankings)) {
            let (values, flip) = ordered;
            if let Some(ranking) = ranking {
                (packed.keys).fill(column, &ranking.ranks(values)?, |rank| rank ^ flip);
            } else if let Some(coded) = numbers::coded(values, *flip)? {
                packed.set_coded(column, coded);
                continue;
            } else {
                numbers::fill(&mut packed.keys, column, ordered)?;
            }
            if let Some(nulls) = values.logical_nulls().filter(|n| n.null_count() > 0) {
                for row in (!nulls.inner()).set_indices() {
                    packed.keys.set(row, column, WORST);
                }
            }
        }
        Ok(packed)
    }
}

/// Keys for the values of one `MIN` or `MAX` criterion, smaller being better.
pub fn comparable_keys(direction: Direction, values: ArrayRef) -> Result<Vec<i64>> {
    let (_, keys) = Encoder::fit_links(&[direction], &[values])?;
    Ok((0..keys.len()).map(|row| keys.get(row, 0)).collect())
}

/// Each row's `DIFF` group, numbered from 0 in the order of appearance. `None` without `DIFF`.
pub fn group_numbers(directions: &[Direction], values: &[ArrayRef]) -> Result<Option<Vec<i64>>> {
    let (_, grouping) = split(directions, values)?;
    let fitted = (!grouping.is_empty()).then(|| Groups::fit(&grouping));
    Ok(fitted.transpose()?.map(|(_, numbers)| numbers.into_rows()))
}

fn split(directions: &[Direction], values: &[ArrayRef]) -> Result<(Vec<Ordered>, Vec<ArrayRef>)> {
    let (mut ordered, mut grouping) = (Vec::new(), Vec::new());
    for (direction, values) in directions.iter().zip(values) {
        let values = values.clone();
        match direction {
            Direction::Min | Direction::ThenMin => ordered.push((values, 0)),
            Direction::Max | Direction::ThenMax => ordered.push((values, -1)),
            // So that −0.0 groups with 0.0, and each NaN with every other.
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

/// A ranking, unless all of the values fit a key.
fn ranking_if_needed(values: &ArrayRef) -> Result<Option<Ranking>> {
    use DataType::*;
    let data = values.to_data();
    let len = data.len();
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
