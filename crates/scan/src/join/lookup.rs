//! Joins one batch of scanned rows with a side.

use std::sync::Arc;

use datafusion::arrow::array::{Array, UInt32Array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;

use super::index::{NO_ROW, nulls_of};
use super::{Join, JoinKind, JoinedSides, NullKeys, Side};
use crate::columns::{Expr, evaluate};
use crate::numbered::{NumberedRows, passes};

/// A batch is joined in parts that make about this many pairs, so that memory stays bounded.
const MOST_PAIRS: usize = 32_768;

/// A join whose side has been read.
pub(crate) struct BoundJoin {
    pub side: Arc<Side>,
    kind: JoinKind,
    nulls: NullKeys,
    keys: Vec<Expr>,
    condition: Option<Expr>,
}

/// Rows of a join. Each has a scanned row, a slot of that row, and a partner or [`NO_ROW`].
#[derive(Default)]
struct Pairs {
    rows: Vec<u32>,
    slots: Vec<u32>,
    partners: Vec<u32>,
}

impl Pairs {
    fn push(&mut self, row: u32, slot: u32, partner: u32) {
        self.rows.push(row);
        self.slots.push(slot);
        self.partners.push(partner);
    }
}

impl BoundJoin {
    /// Prepares the join for batches that already have the sides in `joined`, and adds its own side
    /// to `joined`.
    pub fn new(join: &Join, side: &Arc<Side>, joined: &mut JoinedSides) -> Result<Self> {
        joined.push(join.input, &side.rows);
        Ok(Self {
            side: side.clone(),
            kind: join.kind,
            nulls: join.nulls,
            keys: join
                .keys
                .iter()
                .map(|key| joined.bind(key))
                .collect::<Result<_>>()?,
            condition: join
                .condition
                .as_ref()
                .map(|c| joined.bind(c))
                .transpose()?,
        })
    }

    /// Returns the slots that the join gives each row.
    pub fn slots(&self) -> u64 {
        match self.kind {
            JoinKind::Inner | JoinKind::Left => self.side.slots,
            JoinKind::Semi | JoinKind::Anti | JoinKind::Mark => 1,
        }
    }

    /// Joins all of `rows`, or a prefix of them if they have many partners. Returns the joined
    /// rows, which have one more column with each row's partner, and the rows that are still to be
    /// joined.
    pub fn apply(&self, rows: NumberedRows) -> Result<(NumberedRows, Option<NumberedRows>)> {
        let keys = evaluate(&self.keys, &rows.batch)?;
        let mut firsts = self.side.index.find(&keys, rows.len())?;
        if self.nulls == NullKeys::Unknown && self.side.rows.num_rows() > 0 {
            // Row 0 stands in for the partner that a NULL may be equal to.
            match nulls_of(&keys) {
                _ if self.side.has_null_key => firsts.fill(0),
                Some(nulls) => (!nulls.inner())
                    .set_indices()
                    .for_each(|row| firsts[row] = 0),
                None => {}
            }
        }
        if self.side.duplicates.is_none() && self.condition.is_none() {
            return Ok((self.with_one_partner(rows, firsts)?, None));
        }

        let (mut candidates, mut len) = (Pairs::default(), 0);
        for first in &firsts {
            if candidates.rows.len() >= MOST_PAIRS {
                break;
            }
            for (slot, &partner) in (0..).zip(self.side.partners(first)) {
                candidates.push(len, slot, partner);
            }
            len += 1;
        }
        let pairs = self.choose(&rows, &candidates, len)?;
        let rest = (len as usize) < rows.len();
        let rest = rest.then(|| rows.slice_from(len as usize));
        let joined = rows
            .take(pairs.rows)?
            .into_slots(self.slots(), &pairs.slots);
        Ok((joined.with_column(partner_column(pairs.partners))?, rest))
    }

    /// Joins rows that have at most one partner each. Most joins with a dimension are of this kind.
    fn with_one_partner(&self, rows: NumberedRows, partners: Vec<u32>) -> Result<NumberedRows> {
        let partners = partner_column(partners);
        let kept = match (self.kind, partners.nulls()) {
            (JoinKind::Inner | JoinKind::Semi, Some(found)) => Some(found.inner().clone()),
            (JoinKind::Anti, Some(found)) => Some(!found.inner()),
            (JoinKind::Anti, None) => Some(BooleanBuffer::new_unset(rows.len())),
            _ => None,
        };
        let rows = rows.with_column(partners)?;
        match kept {
            Some(kept) => rows.filter(&kept.into()),
            None => Ok(rows),
        }
    }

    /// Returns the rows of the join, given the pairs with equal keys of the first `len` rows.
    fn choose(&self, rows: &NumberedRows, candidates: &Pairs, len: u32) -> Result<Pairs> {
        let verdicts = self
            .condition
            .as_ref()
            .filter(|_| !candidates.rows.is_empty())
            .map(|condition| {
                let paired = rows.take(candidates.rows.clone())?;
                let paired = paired.with_column(partner_column(candidates.partners.clone()))?;
                passes(condition, &paired.batch)
            });
        let verdicts = verdicts.transpose()?;
        let holds =
            |&pair: &usize| (verdicts.as_ref()).is_none_or(|v| v.is_valid(pair) && v.value(pair));
        let mut matches = (0..candidates.rows.len()).filter(holds).peekable();

        let mut chosen = Pairs::default();
        for row in 0..len {
            let mut has_partner = false;
            while let Some(pair) = matches.next_if(|&pair| candidates.rows[pair] == row) {
                let partner = candidates.partners[pair];
                match self.kind {
                    JoinKind::Inner | JoinKind::Left => {
                        chosen.push(row, candidates.slots[pair], partner)
                    }
                    JoinKind::Semi | JoinKind::Mark if !has_partner => chosen.push(row, 0, partner),
                    _ => {}
                }
                has_partner = true;
            }
            if !has_partner && !matches!(self.kind, JoinKind::Inner | JoinKind::Semi) {
                chosen.push(row, 0, NO_ROW);
            }
        }
        Ok(chosen)
    }
}

/// Turns rows of the side into a column that is NULL in the place of [`NO_ROW`].
fn partner_column(mut partners: Vec<u32>) -> UInt32Array {
    if !partners.contains(&NO_ROW) {
        return partners.into();
    }
    let found = BooleanBuffer::collect_bool(partners.len(), |row| partners[row] != NO_ROW);
    // Arrow looks up the number under a NULL too, and is fastest if that is in range.
    for partner in &mut partners {
        *partner = if *partner == NO_ROW { 0 } else { *partner };
    }
    UInt32Array::new(partners.into(), Some(NullBuffer::new(found)))
}
