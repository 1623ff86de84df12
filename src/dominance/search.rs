//! Takes many points down a tree together, depth first.
//!
//! A point on its own would wait for each comparison, and then mispredict the branch on it. In a
//! crowd the comparisons overlap, and each node is loaded once.

use super::kernel::{Kernel, LANES, Relation, vectorized};
use super::keys::{Keys, bits};
use super::sketch::may_cover;
use super::tree::{Node, Tree};

/// Points that are searched together.
const SEARCH_ROWS: usize = 8192;

/// Keeps those of `rows` that no row of the tree stands in `relation` to.
pub(super) fn retain_unbeaten(tree: &Tree, keys: &Keys, rows: &mut Vec<u32>, relation: Relation) {
    if tree.rows().len() == 0 || rows.is_empty() {
        return;
    }
    let mut search = Search::new(tree, relation);
    let mut unbeaten = Vec::with_capacity(rows.len());
    for rows in rows.chunks(SEARCH_ROWS) {
        let judged = rows.iter().zip(search.run(keys, rows));
        unbeaten.extend(
            judged
                .filter(|(_, is_beaten)| !**is_beaten)
                .map(|(row, _)| row),
        );
    }
    *rows = unbeaten;
}

struct Search<'a> {
    tree: &'a Tree,
    relation: Relation,
    /// Their keys, row after row.
    points: Vec<i64>,
    words: Vec<i64>,
    is_beaten: Vec<bool>,
    /// For each level, the points that wait for each node of the current parent.
    waiting: Vec<[Vec<u32>; LANES]>,
}

impl<'a> Search<'a> {
    fn new(tree: &'a Tree, relation: Relation) -> Self {
        Self {
            tree,
            relation,
            points: Vec::new(),
            words: Vec::new(),
            is_beaten: Vec::new(),
            waiting: vec![Default::default(); tree.levels.len()],
        }
    }

    /// Whether each of the rows is beaten.
    fn run(&mut self, keys: &Keys, rows: &[u32]) -> &[bool] {
        self.load(keys, rows);
        let root = self.tree.root();
        self.waiting[root.level][0].extend(0..rows.len() as u32);
        let mut stack = vec![root];
        vectorized!(kernel => while let Some(at) = stack.pop() {
            let mut crowd = std::mem::take(&mut self.waiting[at.level][at.tile % LANES]);
            let mut children = self.visit(kernel, at, &crowd);
            crowd.clear();
            self.waiting[at.level][at.tile % LANES] = crowd;
            // The first children hold the best rows, so they go on top.
            while let Some(lane) = children.checked_ilog2() {
                stack.push(at.child(lane as usize));
                children ^= 1 << lane;
            }
        });
        &self.is_beaten
    }

    fn load(&mut self, keys: &Keys, rows: &[u32]) {
        self.is_beaten.clear();
        self.is_beaten.resize(rows.len(), false);
        self.points.resize(rows.len() * keys.width(), 0);
        for (point, &row) in self.points.chunks_mut(keys.width()).zip(rows) {
            keys.copy_row(row as usize, point);
        }
        if let Some(sketch) = &self.tree.sketch {
            self.words = match std::ptr::eq(keys, self.tree.rows()) {
                true => sketch.own_words(rows),
                false => sketch.words(keys, rows),
            };
        }
    }

    /// Judges the crowd at a leaf, or else sends it on. Returns the children that it was sent to.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, at: Node, crowd: &[u32]) -> u16 {
        let (node, sketch) = (self.tree.children(at), self.tree.sketch.as_ref());
        let coarse = sketch.and_then(|sketch| sketch.tile(at.level, at.tile));
        let (points, words, is_beaten) =
            (&self.points[..], &self.words[..], &mut self.is_beaten[..]);
        let (width, relation) = (self.tree.rows().width(), self.relation);
        // No kernel is called in a closure, which might be compiled without its instructions.
        let keys = |point: u32| &points[point as usize * width..][..width];
        if at.level == 0 {
            for &point in crowd {
                let is_near = match &coarse {
                    Some(tile) => {
                        may_cover(kernel, tile, words[point as usize]) & node.occupied != 0
                    }
                    None => true,
                };
                if is_near && !is_beaten[point as usize] {
                    is_beaten[point as usize] = node.winners(kernel, keys(point), relation) != 0;
                }
            }
            return 0;
        }
        let (waiting, mut children) = (&mut self.waiting[at.level - 1], 0);
        for &point in crowd {
            if is_beaten[point as usize] {
                continue;
            }
            let lanes = match &coarse {
                Some(tile) => may_cover(kernel, tile, words[point as usize]) & node.occupied,
                None => node.winners(kernel, keys(point), relation),
            };
            children |= lanes;
            for lane in bits(lanes) {
                waiting[lane].push(point);
            }
        }
        children
    }
}
