//! Searches a [`Tree`] for many points together, depth first.
//!
//! A point on its own would wait for each comparison, and then mispredict the branch on it. When
//! many points visit a node together, their comparisons overlap and the node is loaded once.

use super::tree::{Tree, TreeNode};
use crate::dominance::kernels::{Kernel, LANES, Relation, vectorized};
use crate::dominance::keys::{Keys, set_bits};

/// The most tiles of a group that a point is compared with directly.
const MOST_DIRECT_TILES: usize = 4;

/// Returns for each of the `rows` of `keys` whether some row of `tree` stands in `relation` to it.
pub(crate) fn beat(tree: &Tree, keys: &Keys, rows: &[u32], relation: Relation) -> Vec<bool> {
    let mut points = vec![0; rows.len() * keys.width()];
    for (point, &row) in points.chunks_mut(keys.width()).zip(rows) {
        keys.copy_row(row as usize, point);
    }
    let search = TreeSearch {
        tree,
        relation,
        points,
        is_beaten: vec![false; rows.len()],
        waiting: vec![Default::default(); tree.levels.len()],
    };
    search.run()
}

/// The state of one search of many points.
struct TreeSearch<'a> {
    tree: &'a Tree,
    relation: Relation,
    /// The keys of the points, row after row.
    points: Vec<i64>,
    is_beaten: Vec<bool>,
    /// For each level, the points that wait to visit each child of the current parent. The search
    /// is depth first, so only one parent on each level has children waiting.
    waiting: Vec<[Vec<u32>; LANES]>,
}

impl TreeSearch<'_> {
    fn run(mut self) -> Vec<bool> {
        let root = self.tree.root();
        self.waiting[root.level][0] = match self.tree.rows().is_grouped() {
            true => self.search_small_groups(),
            false => (0..self.is_beaten.len() as u32).collect(),
        };
        let mut stack = vec![root];
        vectorized!(kernel => while let Some(at) = stack.pop() {
            let mut visitors = std::mem::take(&mut self.waiting[at.level][at.tile % LANES]);
            let mut children = self.visit(kernel, at, &visitors);
            // The list is put back empty, so that its memory is reused.
            visitors.clear();
            self.waiting[at.level][at.tile % LANES] = visitors;
            // The first children hold the best rows, so they are pushed last and visited first.
            while let Some(lane) = children.checked_ilog2() {
                stack.push(at.child(lane as usize));
                children ^= 1 << lane;
            }
        });
        self.is_beaten
    }

    /// Decides the points whose groups lie in a few tiles, and returns the other points.
    fn search_small_groups(&mut self) -> Vec<u32> {
        let (tree, mut others) = (self.tree, Vec::new());
        let points = self.points.chunks(tree.rows().width());
        vectorized!(kernel => for (point, keys) in points.enumerate() {
            let tiles = tree.tiles_of(keys[0]);
            if tiles.len() > MOST_DIRECT_TILES {
                others.push(point as u32);
                continue;
            }
            for tile in tiles {
                let rows = tree.children(TreeNode { level: 0, tile });
                self.is_beaten[point] |= rows.winners(kernel, keys, self.relation) != 0;
            }
        });
        others
    }

    /// Compares the `visitors` with the node `at`. A leaf marks the points that it beats. Any other
    /// node sends each point on to the children whose corners beat it, and returns a mask of the
    /// children that got a point.
    #[inline(always)]
    fn visit(&mut self, kernel: impl Kernel, at: TreeNode, visitors: &[u32]) -> u16 {
        let node = self.tree.children(at);
        let (points, is_beaten) = (&self.points[..], &mut self.is_beaten[..]);
        let (width, relation) = (self.tree.rows().width(), self.relation);
        // A closure must not call the kernel, since it may be compiled without vector instructions.
        let keys = |point: u32| &points[point as usize * width..][..width];
        if at.level == 0 {
            for &point in visitors {
                is_beaten[point as usize] |= node.winners(kernel, keys(point), relation) != 0;
            }
            return 0;
        }
        let (waiting, mut children) = (&mut self.waiting[at.level - 1], 0);
        for &point in visitors {
            if is_beaten[point as usize] {
                continue;
            }
            let lanes = node.winners(kernel, keys(point), relation);
            children |= lanes;
            for lane in set_bits(lanes) {
                waiting[lane].push(point);
            }
        }
        children
    }
}
