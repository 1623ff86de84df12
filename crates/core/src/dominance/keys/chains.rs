//! Folds the links of each `THEN` chain into one key, so that the index and the sweep need not know
//! of chains.

use std::cmp::Ordering;
use std::ops::Range;

use super::matrix::Keys;

/// The most stand-ins that one row gets.
const MOST_STAND_INS: usize = 8;
/// The most fitted rows that get stand-ins.
const MOST_STOOD_FOR: usize = 1024;

/// The mapping from links to folded keys.
///
/// A chain orders rows lexicographically by its links, so its key is the rank of a row's links
/// among the links of the fitted rows. With `stars MAX THEN rating MAX`:
///
/// ```text
/// fitted            (5, 8.1)           (4, 9.3)   (4, 7.0)
/// other    (5, 9.0)          (5, 7.7)                       (3, 9.9)
/// key         0        1        2         3          5         6
/// ```
pub(crate) struct Chains {
    /// The chain behind each folded column. Any other key column counts as a chain of one link.
    chains: Vec<Chain>,
}

/// One chain, with the fitted tuples that its keys are ranks among.
struct Chain {
    /// The columns of the unfolded keys that hold the chain's links.
    links: Range<usize>,
    /// The distinct fitted tuples in order, one after another. It is empty for a chain of one link.
    sorted: Vec<i64>,
}

impl Chains {
    /// Fits the chains to the rows of `links`. `continues` says of each column whether it is a
    /// later link of a chain. Returns `None` if no column is.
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

    /// Returns the folded keys of `rows`, in that order.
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

    /// Returns points that stand in for a sample of the `fitted` rows among unfolded keys. Whatever
    /// a stand-in dominates link by link, its row dominates by the chains.
    ///
    /// Folding takes a binary search for each row, and the stand-ins let the sieve rule out most
    /// rows before it. In the example on [`Chains`], the row (4, 9.3) has two: itself, and "under 4
    /// stars, with any rating".
    pub fn stand_ins(&self, fitted: &Keys) -> Keys {
        let fitted = fitted.sample(MOST_STOOD_FOR);
        let lengths = self.chains.iter().map(|chain| chain.links.len());
        let each = (lengths.clone()).fold(1, |n, links| MOST_STAND_INS.min(n * links));
        let mut points = Keys::zeroed(each * fitted.len(), lengths.sum(), fitted.is_grouped());
        for point in 0..points.len() {
            // Read as a number of mixed radix, `point` has a digit for each chain, which says which
            // link decides.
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

    /// Returns the rank of `tuple`, which is odd for a fitted tuple and even for any other. A chain
    /// of one link keeps its key.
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

    /// Returns the best tuple that loses to the fitted `key` at the link `deciding`. At the last
    /// link, or where no link can be worse, it returns the key's own tuple.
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
