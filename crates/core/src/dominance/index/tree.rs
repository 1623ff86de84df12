//! A static k-d tree with 16 children to a node, which is the index for few criteria or few rows.
//!
//! `arrange` puts the rows in order, and `tree_search` searches the tree. [`Layering`] uses the
//! same tree to rank rows into many layers.

use std::ops::Range;

use crate::dominance::kernels::{Kernel, LANES, Lanes, Relation, vectorized};
use crate::dominance::keys::{Keys, set_bits};

/// A k-d tree stored as levels of [`Keys`], in which a node is one tile.
///
/// The bottom level holds the rows, arranged so that each tile is a compact box. Each level above
/// holds the best corner of each tile below: its least key in every column. With tiles of 2 in
/// place of 16, and smaller being better:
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
/// The invariant is that a corner covers every row below it. So a row can beat a point only if all
/// corners above the row do, and one kernel call can rule out 16 subtrees at any level. That holds
/// for any order of the rows, so the arrangement affects speed alone.
///
/// There are no pointers. Entry `i` of a level is the corner of tile `i` of the level below.
pub(crate) struct Tree {
    /// The levels, from the rows at index 0 up to the root, which is a single tile.
    pub levels: Vec<Keys>,
    /// For each `DIFF` group, the tiles that hold its rows. A small group is searched there
    /// directly, and not from the root.
    group_tiles: Vec<Range<u32>>,
}

impl Tree {
    /// Builds the tree of `rows`, which should be in an order that keeps close rows together.
    pub fn of_arranged(rows: Keys) -> Self {
        let mut group_tiles = vec![0..0; if rows.is_grouped() { rows.groups() } else { 0 }];
        for row in (0..rows.len() as u32).take_while(|_| rows.is_grouped()) {
            let (tiles, tile) = (
                &mut group_tiles[rows.group(row) as usize],
                row / LANES as u32,
            );
            *tiles = if tiles.end == 0 { tile } else { tiles.start }..tile + 1;
        }
        let mut levels = vec![rows];
        while let Some(top) = levels.last().filter(|top| top.len() > LANES) {
            levels.push(top.corners());
        }
        Self {
            levels,
            group_tiles,
        }
    }

    pub fn rows(&self) -> &Keys {
        &self.levels[0]
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(Keys::bytes).sum::<usize>() + size_of_val(&self.group_tiles[..])
    }

    /// Returns the tiles of rows that hold `group`, which are none for an unknown group.
    #[inline(always)]
    pub fn tiles_of(&self, group: i64) -> Range<usize> {
        let tiles = usize::try_from(group)
            .ok()
            .and_then(|group| self.group_tiles.get(group));
        tiles.map_or(0..0, |tiles| tiles.start as usize..tiles.end as usize)
    }

    /// Returns the entries of the node `at`, which are rows at level 0 and corners above it.
    #[inline(always)]
    pub fn children(&self, at: TreeNode) -> Children<'_> {
        let level = &self.levels[at.level];
        Children {
            tile: level.tile(at.tile),
            occupied: level.occupied(at.tile),
        }
    }

    pub fn root(&self) -> TreeNode {
        TreeNode {
            level: self.levels.len() - 1,
            tile: 0,
        }
    }
}

/// Ranks the rows of a tree into layers. The layer of a row is one more than the deepest layer
/// among the rows that dominate it.
///
/// Each subtree remembers the deepest layer that it holds, so the search for a row's dominators
/// skips the subtrees that cannot improve on the deepest dominator found so far.
pub(crate) struct Layering<'a> {
    tree: &'a Tree,
    /// For each entry of each level, the deepest layer given so far to a row under it, or 0.
    deepest: Vec<Vec<u32>>,
}

impl<'a> Layering<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let deepest = tree.levels.iter().map(|l| vec![0; l.len()]).collect();
        Self { tree, deepest }
    }

    /// Gives a layer to each of `rows`. Each row must come after all rows that dominate it, in this
    /// call or an earlier one. Every row deeper than `limit` gets the layer `limit + 1`.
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
                let winners = tree.children(at).winners(kernel, &point, Relation::Dominates);
                for lane in set_bits(winners) {
                    let deepest = self.deepest[at.level][at.tile * LANES + lane];
                    if at.level == 0 {
                        found = found.max(deepest);
                    } else if deepest > found {
                        stack.push((deepest, at.child(lane)));
                    }
                }
                // The deepest subtree is searched first, since it is the likeliest to rule the
                // others out.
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

    /// Returns the layer of each row, in the tree's order.
    pub fn finish(mut self) -> Vec<u32> {
        self.deepest.swap_remove(0)
    }
}

/// The address of a node: one tile of one level.
#[derive(Clone, Copy)]
pub(crate) struct TreeNode {
    pub level: usize,
    pub tile: usize,
}

impl TreeNode {
    /// Returns the node whose corner is in `lane` of this node.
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
    /// Returns a mask of the rows or corners that stand in `relation` to `point`.
    #[inline(always)]
    pub fn winners(self, kernel: impl Kernel, point: &[i64], relation: Relation) -> u16 {
        kernel.compare(self.tile, point).winners(relation) & self.occupied
    }
}
