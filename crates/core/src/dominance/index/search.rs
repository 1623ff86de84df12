//! Takes many points down a tree together, depth first.
//!
//! A point on its own would wait for each comparison, and then mispredict the branch on it. In a
//! crowd the comparisons overlap, and each node is loaded once.

use super::tree::{Node, Tree};
use crate::dominance::kernels::{Kernel, LANES, Relation, vectorized};
use crate::dominance::keys::{Keys, bits};

/// Whether some row of the tree stands in `relation` to each of `rows`.
pub(crate) fn beat(tree: &Tree, keys: &Keys, rows: &[u32], relation: Relation) -> Vec<bool> {
    let mut points = vec![0; rows.len() * keys.width()];
    for (point, &row) in points.chunks_mut(keys.width()).zip(rows) {
        keys.copy_row(row as usize, point);
    }
    let search = Search {
        tree,
        relation,
        points,
        is_beaten: vec![false; rows.len()],
        waiting: vec![Default::default(); tree.levels.len()],
    };
    search.run()
}

struct Search<'a> {
    tree: &'a Tree,
    relation: Relation,
    /// Their keys, row after row.
    points: Vec<i64>,
    is_beaten: Vec<bool>,
    /// For each level, the points that wait for each node of the current parent.
    waiting: Vec<[Vec<u32>; LANES]>,
}

impl Search<'_> {
    fn run(mut self) -> Vec<bool> {
        let root = self.tree.root();
        self.waiting[root.level][0].extend(0..self.is_beaten.len() as u32);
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
        self.is_beaten
    }

    /// Judges the crowd at a leaf, or else sends it on. Returns the children that it was sent to.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, at: Node, crowd: &[u32]) -> u16 {
        let node = self.tree.children(at);
        let (points, is_beaten) = (&self.points[..], &mut self.is_beaten[..]);
        let (width, relation) = (self.tree.rows().width(), self.relation);
        // No kernel is called in a closure, which might be compiled without its instructions.
        let keys = |point: u32| &points[point as usize * width..][..width];
        if at.level == 0 {
            for &point in crowd {
                is_beaten[point as usize] |= node.winners(kernel, keys(point), relation) != 0;
            }
            return 0;
        }
        let (waiting, mut children) = (&mut self.waiting[at.level - 1], 0);
        for &point in crowd {
            if is_beaten[point as usize] {
                continue;
            }
            let lanes = node.winners(kernel, keys(point), relation);
            children |= lanes;
            for lane in bits(lanes) {
                waiting[lane].push(point);
            }
        }
        children
    }
}
