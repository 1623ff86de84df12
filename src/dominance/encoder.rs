//! Turns values of any comparable type into 64-bit keys, without losing a comparison.
//!
//! Most values fit a key as they are. Strings and very large numbers do not, so an encoder is
//! *fitted* to a set of rows and gives those values their rank among that set. Keys then compare
//! exactly whenever one side is a fitted row, which is all that a front needs.

use std::sync::Arc;

use super::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use super::arrow::compute::cast;
use super::arrow::datatypes::*;
use super::chains::Chains;
use super::groups::Groups;
use super::kernel::vectorized;
use super::keys::{GROUP_COLUMNS, Keys};
use super::ranking::Ranking;
use super::storage::{unpack, unpacked_type};
use super::{Direction, Result};

/// The key of NULL and NaN, in either direction.
const WORST: i64 = i64::MAX;
/// Integers are clamped to ± this, which leaves room for `WORST`.
const LIMIT: i64 = i64::MAX - 1;

pub(super) struct Encoder {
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
        Ok((encoder, keys))
    }

    pub fn encode(&self, values: &[ArrayRef]) -> Result<Keys> {
        Ok(self.fold(self.links(values)?))
    }

    /// Keys with a column for each link, which [`Self::chains`] has yet to fold.
    pub fn links(&self, values: &[ArrayRef]) -> Result<Keys> {
        let (ordered, grouping) = split(&self.directions, values)?;
        let numbers = self.groups.as_ref().map(|groups| groups.find(&grouping));
        self.keys(values[0].len(), &ordered, numbers.transpose()?)
    }

    /// The same for best corners, in which NULL in a later link stands for an unknown bound.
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

    fn keys(&self, len: usize, ordered: &[Ordered], groups: Option<Vec<i64>>) -> Result<Keys> {
        let first = if groups.is_some() { GROUP_COLUMNS } else { 0 };
        let mut keys = Keys::zeroed(len, first + ordered.len(), groups.is_some());
        if let Some(groups) = groups {
            keys.fill(0, &groups, |group| group);
            keys.fill(1, &groups, |group| !group);
        }
        for (column, ((values, flip), ranking)) in (first..).zip(ordered.iter().zip(&self.rankings))
        {
            match ranking {
                Some(ranking) => keys.fill(column, &ranking.ranks(values)?, |rank| rank ^ flip),
                None => fill_direct(&mut keys, column, values, *flip)?,
            }
            if let Some(nulls) = values.logical_nulls().filter(|n| n.null_count() > 0) {
                for row in (!nulls.inner()).set_indices() {
                    keys.set(row, column, WORST);
                }
            }
        }
        Ok(keys)
    }
}

/// Keys for the values of one `MIN` or `MAX` criterion, smaller being better.
pub(crate) fn comparable_keys(direction: Direction, values: ArrayRef) -> Result<Vec<i64>> {
    let (_, keys) = Encoder::fit_links(&[direction], &[values])?;
    Ok((0..keys.len()).map(|row| keys.get(row, 0)).collect())
}

/// Each row's `DIFF` group, numbered from 0 in the order of appearance. `None` without `DIFF`.
pub(crate) fn group_numbers(
    directions: &[Direction],
    values: &[ArrayRef],
) -> Result<Option<Vec<i64>>> {
    let (_, grouping) = split(directions, values)?;
    let fitted = (!grouping.is_empty()).then(|| Groups::fit(&grouping));
    Ok(fitted.transpose()?.map(|(_, numbers)| numbers))
}

/// Values, and the mask to XOR their keys with so that smaller is better.
type Ordered = (ArrayRef, i64);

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

#[inline(always)]
fn float_key(value: f64, flip: i64) -> i64 {
    // Adding zero turns −0.0 into 0.0.
    let bits = (value + 0.0).to_bits() as i64;
    let key = bits ^ ((bits >> 63) as u64 >> 1) as i64 ^ flip;
    if value.is_nan() { WORST } else { key }
}

fn fill_direct(keys: &mut Keys, column: usize, values: &ArrayRef, flip: i64) -> Result<()> {
    use DataType::*;
    macro_rules! fill {
        ($native:ty, $key:expr) => {{
            let data = values.to_data();
            let values = &data.buffer::<$native>(0)[..data.len()];
            vectorized!(_ => keys.fill(column, values, $key))
        }};
    }
    let narrow = |value: i128| {
        let (low, high) = (value as i64, (value >> 64) as i64);
        let fitted = if high == low >> 63 {
            low
        } else {
            high >> 63 ^ i64::MAX
        };
        fitted.clamp(-LIMIT, LIMIT) ^ flip
    };
    match values.data_type() {
        Null => {}
        Dictionary(..) => fill_direct(keys, column, &unpack(values)?, flip)?,
        Float64 => fill!(f64, |value| float_key(value, flip)),
        Float32 => fill!(f32, |value| float_key(value.into(), flip)),
        Float16 => fill_direct(keys, column, &cast(values, &Float64)?, flip)?,
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => {
            fill!(i64, |value| value.clamp(-LIMIT, LIMIT) ^ flip)
        }
        Int32 | Date32 | Time32(_) | Decimal32(..) => fill!(i32, |value| i64::from(value) ^ flip),
        UInt64 => fill!(u64, |value| value.min(LIMIT as u64) as i64 ^ flip),
        Decimal128(..) => fill!(i128, narrow),
        // Booleans and the small integers.
        _ => fill_direct(keys, column, &cast(values, &Int64)?, flip)?,
    }
    Ok(())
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
