//! A static k-d tree with 16 children to a node, which answers "does any row beat this point?".

use super::kernel::{Kernel, LANES, Lanes, Relation, vectorized};
use super::keys::{Keys, bits};
use super::sketch::Sketch;

/// Arranging fewer rows than this is not worth a thread.
const ROWS_FOR_A_THREAD: usize = 8192;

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
pub(super) struct Tree {
    /// From the rows up to a level of one tile.
    pub levels: Vec<Keys>,
    pub sketch: Option<Sketch>,
}

impl Tree {
    /// The tree of these rows, and their order in it.
    pub fn build(keys: &Keys, rows: &[u32], threads: usize) -> (Self, Vec<u32>) {
        let mut entries: Vec<Entry> = rows.iter().map(|&row| (0, row)).collect();
        if keys.is_grouped() {
            load_column(keys, 0, &mut entries);
            entries.sort_unstable_by_key(|entry| entry.0);
        }
        arrange(keys, &mut entries, 0, threads);
        let order: Vec<u32> = entries.into_iter().map(|entry| entry.1).collect();
        (Self::of_arranged(keys.take(&order)), order)
    }

    /// The tree of rows whose neighbours are already close to them.
    pub fn of_arranged(rows: Keys) -> Self {
        let mut levels = vec![rows];
        while let Some(top) = levels.last().filter(|top| top.len() > LANES) {
            levels.push(top.corners());
        }
        Self {
            sketch: Sketch::new(&levels),
            levels,
        }
    }

    pub fn rows(&self) -> &Keys {
        &self.levels[0]
    }

    pub fn bytes(&self) -> usize {
        let sketch = self.sketch.iter().map(Sketch::bytes);
        self.levels.iter().map(Keys::bytes).chain(sketch).sum()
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
pub(super) struct Layering<'a> {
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
pub(super) struct Node {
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
pub(super) struct Children<'a> {
    tile: &'a [Lanes],
    pub occupied: u16,
}

impl Children<'_> {
    /// Those that stand in `relation` to the point.
    #[inline(always)]
    pub fn winners(self, kernel: impl Kernel, point: &[i64], relation: Relation) -> u16 {
        kernel.compare(self.tile, point).winners(relation) & self.occupied
    }
}

/// A row, behind its key in the column being split.
type Entry = (i64, u32);

/// Loads each entry's key, and says whether they differ.
fn load_column(keys: &Keys, column: usize, entries: &mut [Entry]) -> bool {
    let Some(first) = entries.first().map(|e| keys.get(e.1 as usize, column)) else {
        return false;
    };
    let mut differ = false;
    for (key, row) in entries {
        *key = keys.get(*row as usize, column);
        differ |= *key != first;
    }
    differ
}

/// Splits at a power of two, so that splits fall between nodes, taking the columns in turn.
/// Entries come sorted by group, and a range that spans groups is split as it stands.
fn arrange(keys: &Keys, entries: &mut [Entry], mut turn: usize, threads: usize) {
    if entries.len() <= LANES {
        return;
    }
    let middle = entries.len().next_power_of_two() / 2;
    let group = |index: usize| keys.get(entries[index].1 as usize, 0);
    if !keys.is_grouped() || group(0) == group(entries.len() - 1) {
        let (first, columns) = (keys.criteria().start, keys.criteria().len());
        let varies = |turn: &usize| load_column(keys, first + turn % columns, entries);
        let Some(found) = (turn..turn + columns).find(varies) else {
            return;
        };
        entries.select_nth_unstable_by_key(middle, |entry| entry.0);
        turn = found + 1;
    }
    let (low, high) = entries.split_at_mut(middle);
    if threads > 1 && high.len() >= ROWS_FOR_A_THREAD.max(middle / 2) {
        std::thread::scope(|scope| {
            scope.spawn(|| arrange(keys, high, turn, threads / 2));
            arrange(keys, low, turn, threads.div_ceil(2));
        });
    } else {
        let threads = if middle > ROWS_FOR_A_THREAD {
            threads
        } else {
            1
        };
        arrange(keys, low, turn, threads);
        arrange(keys, high, turn, threads);
    }
}
