//! The degrees of freedom of nlme: those of the outermost level within whose groups a column is
//! constant (Pinheiro and Bates, 2000, Section 2.4.2).

use crate::effects::tree::{positions_among, Node, Tree};
use crate::effects::Effects;
use crate::error::{check_length, Result};
use crate::kernel::{distinct, Matrix, Rows};
use crate::predictor::{Column, Linear};

/// A coefficient with less than this share in a lost direction has no part in it.
const UNINVOLVED: f64 = 1e-6;

/// In how many groups of each level each column varies.
pub struct Containment<'a> {
    design: Linear<'a>,
    tree: Tree,
    positions: Vec<usize>,
    /// For all the rows as one group and then for each level: the number of groups, and for each
    /// column the number in which it varies.
    counts: Vec<Vec<isize>>,
    /// For each node, whether each column varies in it.
    varies: Vec<bool>,
}

/// Whether some values are not all the same.
fn differ(mut values: impl Iterator<Item = f64>) -> bool {
    values.next().is_some_and(|first| values.any(|x| x != first))
}

impl<'a> Containment<'a> {
    /// For the caller's own `columns`, since the rule does not survive a change of coordinates.
    pub fn new(base: &'a [f64], columns: &[Column], effects: &Effects) -> Result<Self> {
        let (n, p, design) = (base.len(), columns.len(), Linear::new(base, columns)?);
        check_length("the groups", effects.rows(), n)?;
        let mut tree = Tree::new(effects, (0..n).collect());
        let last = tree.nodes.len();
        for node in &mut tree.nodes {
            (node.parent, node.level) =
                (if node.level == 0 { last } else { node.parent }, node.level + 1);
        }
        tree.nodes.push(Node { level: 0, parent: last, span: 0..n });
        let (mut counts, mut varies) = (vec![vec![0; p + 1]; tree.columns.len() + 1], Vec::new());
        for node in &tree.nodes {
            counts[node.level][0] += 1;
            for j in 0..p {
                let found = differ(node.span.clone().map(|k| design.rows().row(tree.rows[k])[j]));
                counts[node.level][j + 1] += isize::from(found);
                varies.push(found);
            }
        }
        Ok(Self { design, positions: positions_among(&tree.rows, n), tree, counts, varies })
    }

    fn counts_without(&self, rows: &[usize]) -> Vec<Vec<isize>> {
        let (design, nodes): (Rows, _) = (self.design.rows(), &self.tree.nodes);
        let leaves = rows.iter().map(|&row| self.tree.leaves[self.positions[row]]);
        let path =
            |leaf| std::iter::successors(Some(leaf), |&node: &usize| Some(nodes[node].parent));
        let touched = distinct(leaves.flat_map(|leaf| path(leaf).take(self.counts.len())));
        let mut counts = self.counts.clone();
        for node in touched {
            let (counts, members) =
                (&mut counts[nodes[node].level], &self.tree.rows[nodes[node].span.clone()]);
            let kept = || members.iter().filter(|row| rows.binary_search(row).is_err());
            counts[0] -= isize::from(kept().next().is_none());
            for j in (0..design.width()).filter(|j| self.varies[node * design.width() + j]) {
                counts[j + 1] -= isize::from(!differ(kept().map(|&row| design.row(row)[j])));
            }
        }
        counts
    }

    /// Those of each coefficient without the sorted `rows`, which lose these directions. Those are
    /// in standard errors of the coefficients.
    pub fn dfs(&self, rows: &[usize], lost: Option<Matrix>) -> Vec<f64> {
        let (counts, p) = (self.counts_without(rows), self.design.rows().width());
        let mut is_kept = vec![true; p];
        let mut lost = lost.unwrap_or(Matrix::zeros(p, 0));
        // A fitter drops the last column of each that are collinear.
        for k in 0..lost.ncols() {
            let direction = lost.column(k).normalize();
            let Some(j) = direction.iter().rposition(|x| x.abs() > UNINVOLVED) else { continue };
            is_kept[j] = false;
            lost -= &direction * (lost.row(j) / direction[j]);
        }
        // 0 for a constant, 1 for the outermost level, and so on to the residual.
        let stratum = |j: usize| counts.iter().take_while(|level| level[j + 1] > 0).count();
        let has_intercept = (0..p).any(|j| is_kept[j] && stratum(j) == 0);
        let remaining = (self.positions.len() - rows.len()) as isize;
        let sizes: Vec<isize> = counts.iter().map(|level| level[0]).chain([remaining]).collect();
        let df = |level: usize| {
            let used = (0..p).filter(|&j| is_kept[j] && stratum(j) == level).count() as isize;
            sizes[level] - sizes[level - 1] - used + isize::from(!has_intercept)
        };
        let most = (1..sizes.len()).map(df).max().unwrap_or(0);
        (0..p).map(|j| if stratum(j) == 0 { most } else { df(stratum(j)) } as f64).collect()
    }
}
