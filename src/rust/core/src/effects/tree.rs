//! Nested groups. An outermost group is a *cluster*, and is independent of the others.

use std::ops::Range;

use super::Effects;

/// One group.
#[derive(Debug, Clone)]
pub struct Node {
    /// The position of its factor.
    pub level: usize,
    /// The node that it lies in; itself if it is a cluster.
    pub parent: usize,
    /// The positions of its rows.
    pub span: Range<usize>,
}

/// Some rows, sorted by their groups.
pub struct Tree {
    /// The row at each position.
    pub rows: Vec<usize>,
    /// The innermost node at each position.
    pub leaves: Vec<usize>,
    /// Each node comes before those inside it.
    pub nodes: Vec<Node>,
    /// Each cluster's first node, and then the number of nodes.
    starts: Vec<usize>,
    /// The columns of `Z` at each level.
    pub columns: Vec<Range<usize>>,
}

impl Tree {
    /// The tree of these `rows`.
    pub fn new(effects: &Effects, mut rows: Vec<usize>) -> Self {
        let (groups, depth) = (&effects.groups, effects.groups.len());
        let path = |row: usize| groups.iter().map(move |codes| codes[row]);
        rows.sort_by(|&a, &b| path(a).cmp(path(b)));
        let (mut nodes, mut starts, mut leaves) = (Vec::<Node>::new(), Vec::new(), Vec::new());
        let mut open = vec![0; depth];
        for (position, &row) in rows.iter().enumerate() {
            let shared = position.checked_sub(1).map_or(0, |before| {
                path(row).zip(path(rows[before])).take_while(|(a, b)| a == b).count()
            });
            if shared == 0 {
                starts.push(nodes.len());
            }
            for level in shared..depth {
                open[level] = nodes.len();
                let parent = open[level.saturating_sub(1)];
                nodes.push(Node { level, parent, span: position..position });
            }
            open.iter().for_each(|&node| nodes[node].span.end += 1);
            leaves.push(open[depth - 1]);
        }
        starts.push(nodes.len());
        let at_level = |level: usize| {
            let terms = || effects.terms.iter().filter(move |term| term.factor == level);
            let start = terms().next().map_or(0, |term| term.columns.start);
            start..terms().next_back().map_or(0, |term| term.columns.end)
        };
        Self { rows, leaves, nodes, starts, columns: (0..depth).map(at_level).collect() }
    }

    /// The number of columns of `Z`.
    pub fn width(&self) -> usize {
        self.columns[self.columns.len() - 1].end
    }

    /// The number of clusters.
    pub fn clusters(&self) -> usize {
        self.starts.len() - 1
    }

    /// The nodes of a cluster.
    pub fn nodes_of(&self, cluster: usize) -> Range<usize> {
        self.starts[cluster]..self.starts[cluster + 1]
    }

    /// The positions of a cluster's rows.
    pub fn span_of(&self, cluster: usize) -> Range<usize> {
        self.nodes[self.starts[cluster]].span.clone()
    }

    /// The cluster at a position.
    pub fn cluster_at(&self, position: usize) -> usize {
        self.starts.partition_point(|&start| start <= self.leaves[position]) - 1
    }
}

/// Each cluster that holds some of the sorted `positions`, with those.
pub fn by_cluster<'a>(
    positions: &'a [usize],
    cluster_at: impl Fn(usize) -> usize + Copy + 'a,
) -> impl Iterator<Item = (usize, &'a [usize])> + 'a {
    let runs = positions.chunk_by(move |&a, &b| cluster_at(a) == cluster_at(b));
    runs.map(move |run| (cluster_at(run[0]), run))
}

/// The position of each of `count` rows among `rows`, or `usize::MAX` if it is not there.
pub fn positions_among(rows: &[usize], count: usize) -> Vec<usize> {
    let mut positions = vec![usize::MAX; count];
    rows.iter().enumerate().for_each(|(position, &row)| positions[row] = position);
    positions
}
