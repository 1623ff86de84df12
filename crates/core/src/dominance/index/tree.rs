//! A static k-d tree with 16 children to a node, which answers "does any row beat this point?".

use crate::dominance::kernels::{Kernel, LANES, Lanes, Relation, vectorized};
use crate::dominance::keys::{Keys, bits};

/// Levels of [`Keys`], in which a node is one tile.
///
/// The bottom level holds the rows, arranged so that each tile is a compact box. Each level above
/// holds the best corner of each tile below: its least key in every column. A row can beat a point
/// only if the corner of its tile does, so one kernel call rules out 16 subtrees at any level.
///
/// With tiles of 2 in place of 16, and smaller being better:
///
/// ```text
/// level 2                [ (1,5)             (5,1) ]
///                           /                   \
/// level 1       [ (1,8)   (3,5) ]           [ (5,3)   (8,1) ]
///                  /          \                /          \
/// level 0  [(1,9) (2,8)] [(3,7) (4,5)]  [(5,4) (6,3)] [(8,2) (9,1)]
/// ```
///
/// Of the root's corners only (1,5) beats the point (4,6), and below it only (3,5). In that tile
/// the row (4,5) does. The point (3,6) goes the same way, but no row there beats it: a corner need
/// not be a row.
///
/// There are no pointers. Entry `i` of a level is the corner of tile `i` of the level below.
pub(crate) struct Tree {
    /// From the rows up to a level of one tile.
    pub levels: Vec<Keys>,
}

impl Tree {
    /// The tree of rows whose neighbours are already close to them.
    pub fn of_arranged(rows: Keys) -> Self {
        let mut levels = vec![rows];
        while let Some(top) = levels.last().filter(|top| top.len() > LANES) {
            levels.push(top.corners());
        }
        Self { levels }
    }

    pub fn rows(&self) -> &Keys {
        &self.levels[0]
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(Keys::bytes).sum()
    }

    #[inline(always)]
    pub fn children(&self, at: Node) -> Children<'_> {
        let level = &self.levels[at.level];
        Children {
            tile: level.tile(at.tile),
            occupied: level.occupied(at.tile),
        }
    }

    pub fn root(&self) -> Node {
        Node {
            level: self.levels.len() - 1,
            tile: 0,
        }
    }
}

/// Gives rows of a tree their layers: one more than the deepest layer among their dominators.
pub(crate) struct Layering<'a> {
    tree: &'a Tree,
    /// For each entry of each level, the deepest layer given so far under it.
    deepest: Vec<Vec<u32>>,
}

impl<'a> Layering<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let deepest = tree.levels.iter().map(|l| vec![0; l.len()]).collect();
        Self { tree, deepest }
    }

    /// Places `rows`, each of which must come after its dominators. Layers stop at `limit + 1`.
    pub fn place(&mut self, rows: &[u32], limit: u32) {
        let tree = self.tree;
        let mut point = vec![0; tree.rows().width()];
        let mut stack = Vec::new();
        vectorized!(kernel => for &row in rows {
            tree.rows().copy_row(row as usize, &mut point);
            let mut found = 0;
            stack.push((u32::MAX, tree.root()));
            while let Some((bound, at)) = stack.pop() {
                if bound <= found || found >= limit {
                    continue;
                }
                let siblings = stack.len();
                for lane in bits(tree.children(at).winners(kernel, &point, Relation::Dominates)) {
                    let deepest = self.deepest[at.level][at.tile * LANES + lane];
                    if at.level == 0 {
                        found = found.max(deepest);
                    } else if deepest > found {
                        stack.push((deepest, at.child(lane)));
                    }
                }
                // The deepest first, since it is the likeliest to rule the others out.
                stack[siblings..].sort_unstable_by_key(|entry| entry.0);
            }
            let layer = found.min(limit).saturating_add(1);
            let mut entry = row as usize;
            for level in &mut self.deepest {
                level[entry] = level[entry].max(layer);
                entry /= LANES;
            }
        });
    }

    /// The layer of each row, in the tree's order.
    pub fn finish(mut self) -> Vec<u32> {
        self.deepest.swap_remove(0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Node {
    pub level: usize,
    pub tile: usize,
}

impl Node {
    #[inline(always)]
    pub fn child(self, lane: usize) -> Self {
        Self {
            level: self.level - 1,
            tile: self.tile * LANES + lane,
        }
    }
}

/// The rows or corners of a node, looked up once for all the points that visit it.
#[derive(Clone, Copy)]
pub(crate) struct Children<'a> {
    tile: &'a [Lanes],
    occupied: u16,
}

impl Children<'_> {
    /// Those that stand in `relation` to the point.
    #[inline(always)]
    pub fn winners(self, kernel: impl Kernel, point: &[i64], relation: Relation) -> u16 {
        kernel.compare(self.tile, point).winners(relation) & self.occupied
    }
}
