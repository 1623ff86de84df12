//! Folds the links of each `THEN` chain into one key, so that nothing else needs to know of chains.

use std::cmp::Ordering;
use std::ops::Range;

use super::matrix::Keys;

/// The most stand-ins that one row gets.
const MOST_STAND_INS: usize = 8;
/// Stand-ins are made for no more rows than this.
const MOST_STOOD_FOR: usize = 1024;

/// A chain's key is the rank of its links among those of the fitted rows. With
/// `stars MAX THEN rating MAX`:
///
/// ```text
/// fitted            (5, 8.1)           (4, 9.3)   (4, 7.0)
/// other    (5, 9.0)          (5, 7.7)                       (3, 9.9)
/// key         0        1        2         3          5         6
/// ```
pub(crate) struct Chains {
    /// One for each folded column. A plain criterion is a chain of one link.
    chains: Vec<Chain>,
}

struct Chain {
    links: Range<usize>,
    /// The distinct fitted tuples in order, one after another. Empty for a chain of one link.
    sorted: Vec<i64>,
}

impl Chains {
    /// `None` if no column continues the one before it.
    pub fn fit(continues: &[bool], links: &Keys) -> Option<Self> {
        let mut start = 0;
        let chain = |columns: &[bool]| {
            start += columns.len();
            Chain::fit(start - columns.len()..start, links)
        };
        let chains = continues.chunk_by(|_, next| *next).map(chain);
        continues.contains(&true).then(|| Self {
            chains: chains.collect(),
        })
    }

    pub fn bytes(&self) -> usize {
        self.chains.iter().map(|c| 8 * c.sorted.len()).sum()
    }

    /// The keys of these rows, in that order.
    pub fn fold(&self, links: &Keys, rows: &[u32]) -> Keys {
        let mut keys = Keys::zeroed(rows.len(), self.chains.len(), links.is_grouped());
        let mut point = vec![0; links.width()];
        for (place, &row) in rows.iter().enumerate() {
            links.copy_row(row as usize, &mut point);
            for (column, chain) in self.chains.iter().enumerate() {
                keys.set(place, column, chain.key(&point[chain.links.clone()]));
            }
        }
        keys
    }

    /// Points that stand in for some fitted rows among unfolded keys: what one of them dominates
    /// link by link, its row dominates too.
    ///
    /// Folding takes a search for each row, and these rule out most rows before it. The row
    /// (4, 9.3) above has two: itself, and "under 4 stars, with any rating".
    pub fn stand_ins(&self, fitted: &Keys) -> Keys {
        let fitted = fitted.spread(MOST_STOOD_FOR);
        let lengths = self.chains.iter().map(|chain| chain.links.len());
        let each = (lengths.clone()).fold(1, |n, links| MOST_STAND_INS.min(n * links));
        let mut points = Keys::zeroed(each * fitted.len(), lengths.sum(), fitted.is_grouped());
        for point in 0..points.len() {
            // Its digits say, for each chain, which link decides.
            let mut digits = point;
            for (column, chain) in self.chains.iter().enumerate() {
                let key = fitted.get(point / each, column);
                let links = chain.stand_in(key, digits % chain.links.len());
                for (column, link) in chain.links.clone().zip(links) {
                    points.set(point, column, link);
                }
                digits /= chain.links.len();
            }
        }
        points
    }
}

impl Chain {
    fn fit(links: Range<usize>, keys: &Keys) -> Self {
        if links.len() == 1 {
            let sorted = Vec::new();
            return Self { links, sorted };
        }
        let tuple = |row| links.clone().map(move |column| keys.get(row, column));
        let all: Vec<i64> = (0..keys.len()).flat_map(tuple).collect();
        let mut tuples: Vec<&[i64]> = all.chunks(links.len()).collect();
        tuples.sort_unstable();
        tuples.dedup();
        let sorted = tuples.concat();
        Self { links, sorted }
    }

    fn tuple(&self, rank: usize) -> &[i64] {
        &self.sorted[rank * self.links.len()..][..self.links.len()]
    }

    /// Odd for a fitted tuple, and even for one that lies between two of them.
    fn key(&self, tuple: &[i64]) -> i64 {
        if let [only] = tuple {
            return *only;
        }
        let (mut low, mut high) = (0, self.sorted.len() / tuple.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.tuple(middle).cmp(tuple) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return 2 * middle as i64 + 1,
                Ordering::Greater => high = middle,
            }
        }
        2 * low as i64
    }

    /// The best tuple that loses to a fitted key at the deciding link. At the last link, or where
    /// nothing is worse, it is the key's own tuple.
    fn stand_in(&self, key: i64, deciding: usize) -> Vec<i64> {
        if self.links.len() == 1 {
            return vec![key];
        }
        let mut tuple = self.tuple(key as usize / 2).to_vec();
        if deciding + 1 < tuple.len() && tuple[deciding] < i64::MAX {
            tuple[deciding] += 1;
            tuple[deciding + 1..].fill(i64::MIN);
        }
        tuple
    }
}
