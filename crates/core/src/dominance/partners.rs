//! Tells which rows have a partner in a set of rows, under a condition made of inequalities. This
//! is the test behind `EXISTS`.
//!
//! The set is the *inner* side, and the tested rows are the *outer* side. A [`Condition`] is an
//! `OR` of [`Alternative`]s, each of which becomes a [`Front`] of the inner rows:
//!
//! ```text
//! condition                                 an outer row has a partner if
//! s.a <= t.a AND s.b >= t.b                 the front of (a MIN, b MAX) covers it
//! the same AND (s.a < t.a OR s.b > t.b)     that front dominates it
//! s.a < t.a AND s.b >= t.b                  that front covers it, with 1 added to each key of a
//! ```
//!
//! As in SQL, a NULL satisfies no comparison. Floats must not be given, since a skyline's rules for
//! NaN are not SQL's: the caller turns them into integers first.

use arrow::array::{Array, ArrayRef, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::filter;

use super::budget::Budget;
use super::criterion::Direction;
use super::front::Front;
use super::index::Index;
use super::kernels::Relation;
use super::keys::encoder::Encoder;
use super::keys::groups::Groups;
use super::result::Result;

/// An estimate of the bytes that building a front takes for each row, and for each of its keys.
const BUILD_BYTES: (usize, usize) = (56, 28);

/// The condition under which an inner row is a partner of an outer row.
#[derive(Clone, Debug)]
pub struct Condition {
    /// The direction of each *pair* of an inner and an outer value. `MIN` asks for an inner value
    /// that is at most the outer one, `MAX` for one that is at least, and `DIFF` for an equal one.
    pub directions: Vec<Direction>,
    /// Whether two NULLs are equal in a `DIFF` pair, as under `IS NOT DISTINCT FROM`.
    pub nulls_are_equal: bool,
    /// The ways in which the condition can hold. Each must have all `DIFF` pairs.
    pub alternatives: Vec<Alternative>,
}

/// Comparisons that must all hold.
#[derive(Clone, Debug, Default)]
pub struct Alternative {
    /// The number of each compared pair, and whether the comparison is strict.
    pub pairs: Vec<(usize, bool)>,
    /// Whether the inner row must also differ from the outer row in at least one of the pairs.
    pub must_differ: bool,
}

/// The inner rows of a [`Condition`], indexed so that many threads can test outer rows at once.
pub struct Partners {
    condition: Condition,
    /// The front of each alternative.
    fronts: Vec<Front>,
    /// The budget that holds the reservation for the fronts.
    _memory: Box<dyn Budget>,
}

impl Partners {
    /// Indexes the inner rows, which are given as an array for each pair. Their skyline is enough,
    /// since a row that covers a partner is a partner too.
    pub fn new(condition: Condition, inner: &[ArrayRef], budget: Box<dyn Budget>) -> Result<Self> {
        let (mut fronts, mut held) = (Vec::new(), 0);
        for alternative in &condition.alternatives {
            budget.check_wanted()?;
            let mut values = alternative.values(inner);
            let copies: usize = values.iter().map(|v| v.get_array_memory_size()).sum();
            let row_bytes = BUILD_BYTES.0 + BUILD_BYTES.1 * values.len();
            budget.resize(held + copies + row_bytes * inner[0].len())?;
            if let Some(valid) = condition.valid_rows(alternative, inner) {
                let valid = BooleanArray::new(valid.into_inner(), None);
                let kept = values.iter().map(|values| filter(values, &valid));
                values = kept.collect::<Result<_>>()?;
            }
            let mut front = Ok(Front::default());
            if !values[0].is_empty() {
                let threads = budget.threads();
                budget.run_long(&mut || front = condition.front(alternative, &values, threads));
            }
            let front = front?;
            held += front.bytes();
            fronts.push(front);
        }
        budget.resize(held)?;
        Ok(Self {
            condition,
            fronts,
            _memory: budget,
        })
    }

    /// Returns a bit for each outer row, which is set if the row has a partner. `outer` has an
    /// array for each pair.
    pub fn found(&self, outer: &[ArrayRef]) -> Result<BooleanBuffer> {
        let len = outer[0].len();
        let mut found = BooleanBuffer::new_unset(len);
        for (alternative, front) in self.condition.alternatives.iter().zip(&self.fronts) {
            let relation = match alternative.must_differ {
                true => Relation::Dominates,
                false => Relation::Covers,
            };
            let mut beaten = BooleanBufferBuilder::new(len);
            beaten.append_n(len, true);
            for row in front.sieved_unbeaten(&alternative.values(outer), relation)? {
                beaten.set_bit(row as usize, false);
            }
            found = match self.condition.valid_rows(alternative, outer) {
                Some(valid) => &found | &(&beaten.finish() & valid.inner()),
                None => &found | &beaten.finish(),
            };
        }
        Ok(found)
    }

    /// Returns a bit for each of `len` outer rows, which is set unless the row is known to have no
    /// partner by `groups` alone. `groups` has an array for each `DIFF` pair.
    pub fn possible(&self, groups: &[ArrayRef], len: usize) -> Result<BooleanBuffer> {
        let mut possible = BooleanBuffer::new_unset(len);
        for front in self.fronts.iter().filter(|front| front.len() > 0) {
            let find = |known: &Groups| known.find(groups);
            let Some(numbers) = front.groups().map(find).transpose()? else {
                return Ok(BooleanBuffer::new_set(len));
            };
            let is_known = numbers.into_rows().into_iter().map(|group| group >= 0);
            possible = &possible | &BooleanBuffer::from_iter(is_known);
        }
        Ok(possible)
    }
}

impl Condition {
    /// Returns the rows in which no NULL keeps `alternative` from holding, or `None` if all are.
    fn valid_rows(&self, alternative: &Alternative, values: &[ArrayRef]) -> Option<NullBuffer> {
        let pairs = alternative.pairs.iter().map(|&(pair, _)| pair);
        let pairs =
            pairs.filter(|&pair| !self.nulls_are_equal || self.directions[pair] != Direction::Diff);
        pairs.fold(None, |valid, pair| {
            NullBuffer::union(valid.as_ref(), values[pair].logical_nulls().as_ref())
        })
    }

    /// Builds the front of `alternative` from the values of its pairs.
    fn front(
        &self,
        alternative: &Alternative,
        values: &[ArrayRef],
        threads: usize,
    ) -> Result<Front> {
        let direction = |&(pair, _): &(usize, bool)| self.directions[pair];
        let directions = Vec::from_iter(alternative.pairs.iter().map(direction));
        let (encoder, mut keys) = Encoder::fit(&directions, values)?;
        let ordered = (alternative.pairs.iter()).filter(|pair| direction(pair) != Direction::Diff);
        // Between integers, `a < b` means `a + 1 <= b`. A fitted key is never the greatest one.
        for (column, _) in keys.criteria().zip(ordered).filter(|(_, pair)| pair.1) {
            for row in 0..keys.len() {
                keys.set(row, column, keys.get(row, column) + 1);
            }
        }
        let (index, _) = Index::build(&keys, &keys.all_rows(), threads);
        Ok(Front::new(encoder, index))
    }
}

impl Alternative {
    /// Returns the arrays of this alternative's pairs, given those of all pairs.
    fn values(&self, all: &[ArrayRef]) -> Vec<ArrayRef> {
        (self.pairs.iter().map(|&(pair, _)| all[pair].clone())).collect()
    }
}
