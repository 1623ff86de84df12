//! A frozen set of rows, indexed to tell quickly which other rows they beat.

use std::sync::{Arc, Weak};

use crate::dominance::Result;
use crate::dominance::index::Index;
use crate::dominance::kernels::Relation;
use crate::dominance::keys::Keys;
use crate::dominance::keys::encoder::Encoder;
use crate::dominance::keys::packed::Packed;
use crate::dominance::sieve::Sieve;
use crate::dominance::sweep;
use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take_arrays;

/// Rows searched to see whether searching the rest of a batch is worth it.
const PROBE_ROWS: usize = 128;

#[derive(Default)]
pub struct Front {
    /// `None` beats nothing.
    rows: Option<Rows>,
}

/// Names the front that is known to dominate none of some rows. By default there is none.
#[derive(Clone, Default)]
pub struct FrontVersion(Weak<Front>);

impl FrontVersion {
    pub fn of(front: &Arc<Front>) -> Self {
        Self(Arc::downgrade(front))
    }

    pub fn is(&self, front: &Arc<Front>) -> bool {
        self.0.as_ptr() == Arc::as_ptr(front)
    }
}

struct Rows {
    encoder: Encoder,
    index: Index,
    /// With chains, the points that the sieve takes in place of the rows.
    stand_ins: Option<Keys>,
    sieve: Sieve,
}

impl Front {
    pub(crate) fn new(encoder: Encoder, index: Index) -> Self {
        let rows = Some(Rows {
            stand_ins: encoder.chains().map(|c| c.stand_ins(index.rows())),
            sieve: Sieve::default(),
            encoder,
            index,
        });
        Self { rows }
    }

    pub(crate) fn bytes(&self) -> usize {
        let bytes = |rows: &Rows| {
            let stand_ins = rows.stand_ins.as_ref().map_or(0, Keys::bytes);
            rows.encoder.bytes() + rows.index.bytes() + stand_ins
        };
        self.rows.as_ref().map_or(0, bytes)
    }

    pub fn len(&self) -> usize {
        (self.rows.as_ref()).map_or(0, |rows| rows.index.rows().len())
    }

    /// Whether rows like its own are settled with an index, and not by a sweep.
    pub(crate) fn needs_index(&self) -> bool {
        (self.rows.as_ref()).is_some_and(|rows| !sweep::suits(rows.index.rows()))
    }

    /// The best corners that no row of the front stands in `relation` to. In a later link of a
    /// chain, NULL stands for an unknown bound.
    pub fn unbeaten(&self, corners: &[ArrayRef], relation: Relation) -> Result<Vec<u32>> {
        self.unbeaten_by(Encoder::corner_links, corners, relation)
    }

    /// The input rows that are not dominated, and how many of them are not covered either.
    pub fn verify(&self, values: &[ArrayRef]) -> Result<(Vec<u32>, usize)> {
        let Some(own) = &self.rows else {
            return Ok((all_rows(values), values[0].len()));
        };
        own.sieve_and(values, |links, rows| {
            own.search(links, rows, |keys, rows| own.index.verify(keys, rows))
        })
    }

    /// The input rows that are not dominated, and perhaps some that are: where nearly all rows
    /// get through, searching for each is wasted.
    pub fn sift(self: &Arc<Self>, values: &[ArrayRef]) -> Result<(Vec<u32>, FrontVersion)> {
        let Some(own) = &self.rows else {
            return Ok((all_rows(values), FrontVersion::default()));
        };
        own.sieve_and(values, |links, rows| {
            if own.is_wasted_on(links, rows) {
                return FrontVersion::default();
            }
            own.retain_unbeaten(links, rows, Relation::Dominates);
            FrontVersion::of(self)
        })
    }

    /// The input rows that are not dominated.
    pub(crate) fn undominated(&self, values: &[ArrayRef]) -> Result<Vec<u32>> {
        self.unbeaten_by(Encoder::links, values, Relation::Dominates)
    }

    fn unbeaten_by(
        &self,
        links: fn(&Encoder, &[ArrayRef]) -> Result<Keys>,
        values: &[ArrayRef],
        relation: Relation,
    ) -> Result<Vec<u32>> {
        let mut rows = all_rows(values);
        if let Some(own) = &self.rows {
            own.retain_unbeaten(&links(&own.encoder, values)?, &mut rows, relation);
        }
        Ok(rows)
    }
}

impl Rows {
    /// The rows that get past the sieve and that `retain` keeps, and what that returns.
    fn sieve_and<T>(
        &self,
        values: &[ArrayRef],
        retain: impl FnOnce(&Keys, &mut Vec<u32>) -> T,
    ) -> Result<(Vec<u32>, T)> {
        let few = self
            .sieve
            .champion()
            .map(|point| self.encoder.past(point, values));
        let few = (few.transpose()?.flatten()).filter(|few| few.len() <= values[0].len() / 4);
        let few = few.map(UInt32Array::from);
        let links = match &few {
            Some(few) => self
                .encoder
                .packed_links(&take_arrays(values, few, None)?)?,
            None => self.encoder.packed_links(values)?,
        };
        let (mut rows, links) = self.past_sieve(links);
        let outcome = retain(&links, &mut rows);
        links.recycle();
        if let Some(few) = few {
            rows.iter_mut()
                .for_each(|row| *row = few.value(*row as usize));
        }
        Ok((rows, outcome))
    }

    /// Whether a few of the rows show that nearly all would stay.
    fn is_wasted_on(&self, links: &Keys, rows: &[u32]) -> bool {
        if rows.len() < 8 * PROBE_ROWS {
            return false;
        }
        let spread = rows.iter().step_by(rows.len() / PROBE_ROWS);
        let mut probe = spread.take(PROBE_ROWS).copied().collect();
        self.retain_unbeaten(links, &mut probe, Relation::Dominates);
        probe.len() >= PROBE_ROWS / 8 * 7
    }

    fn past_sieve(&self, links: Packed) -> (Vec<u32>, Keys) {
        match &self.stand_ins {
            Some(points) => self.sieve.survivors(points, points, links),
            None => (self.sieve).survivors(self.index.rows(), self.index.strongest(), links),
        }
    }

    fn retain_unbeaten(&self, links: &Keys, rows: &mut Vec<u32>, relation: Relation) {
        self.search(links, rows, |keys, rows| {
            self.index.retain_unbeaten(keys, rows, relation)
        });
    }

    /// Lets `retain` remove some of the rows, by keys that the index can compare.
    fn search<T>(
        &self,
        links: &Keys,
        rows: &mut Vec<u32>,
        retain: impl FnOnce(&Keys, &mut Vec<u32>) -> T,
    ) -> T {
        let Some(chains) = self.encoder.chains() else {
            return retain(links, rows);
        };
        let keys = chains.fold(links, rows);
        let mut kept = keys.all_rows();
        let outcome = retain(&keys, &mut kept);
        *rows = kept.iter().map(|&place| rows[place as usize]).collect();
        outcome
    }
}

fn all_rows(values: &[ArrayRef]) -> Vec<u32> {
    (0..values[0].len() as u32).collect()
}
