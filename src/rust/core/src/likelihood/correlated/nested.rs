//! The precision of rows with nested random effects.

use super::Precision;
use crate::effects::sweep::{add_row, Sweep};
use crate::effects::tree::{by_cluster, positions_among, Tree};
use crate::effects::Effects;
use crate::error::{check_length, Error, Result};
use crate::kernel::{add_scaled, Matrix, Rows};

/// `(I + Z S Z')^-1`, which is never formed.
pub struct NestedPrecision {
    tree: Tree,
    covariance: Matrix,
    positions: Vec<usize>,
    /// The scaled rows of `Z`, by position.
    z: Vec<f64>,
    /// `Z'Z` for the rows of each leaf.
    squares: Vec<f64>,
    diagonal: Vec<f64>,
}

impl NestedPrecision {
    /// For rows with these `scales`.
    pub fn new(effects: &Effects, scales: &[f64]) -> Result<Self> {
        let n = scales.len();
        check_length("the groups", effects.rows(), n)?;
        let tree = Tree::new(effects, (0..n).collect());
        let (q, z) = (tree.width(), effects.design(&tree.rows, |row| scales[row]));
        let mut squares = vec![0.0; tree.nodes.len() * q * q];
        for (z, leaf) in z.chunks_exact(q).zip(&tree.leaves) {
            add_row(&mut squares[leaf * q * q..][..q * q], z, 1.0, 0.0, &[]);
        }
        let (covariance, positions) = (effects.covariance.clone(), positions_among(&tree.rows, n));
        let found = Self { tree, covariance, positions, z, squares, diagonal: Vec::new() };
        let (mut sweep, mut diagonal) = (found.sweep(0), vec![0.0; n]);
        for cluster in 0..found.tree.clusters() {
            found.begin(&mut sweep, cluster);
            if !sweep.absorb().is_finite() {
                return Err(Error::Covariance { block: cluster });
            }
            sweep.spread();
            for k in found.tree.span_of(cluster) {
                diagonal[found.tree.rows[k]] =
                    1.0 - sweep.variance(found.tree.leaves[k], found.z(k));
            }
        }
        Ok(Self { diagonal, ..found })
    }

    fn z(&self, position: usize) -> &[f64] {
        Rows::new(&self.z, self.tree.width()).row(position)
    }

    fn sweep(&self, sides: usize) -> Sweep<'_> {
        Sweep::new(&self.tree, &self.covariance, sides)
    }

    fn begin(&self, sweep: &mut Sweep, cluster: usize) {
        let (q, nodes) = (self.tree.width(), self.tree.nodes_of(cluster));
        let strips = sweep.begin(cluster);
        let lines = strips.len() / (nodes.len() * q);
        let squares = self.squares[nodes.start * q * q..].chunks_exact(q);
        strips.chunks_exact_mut(lines).zip(squares).for_each(|(a, b)| a[..q].copy_from_slice(b));
    }

    /// Adds `sign * Z M Z'` times some `values` to them, where `M` is the covariance of a cluster's
    /// effects given its rows. Each of `members` is a position, and its row of `values`. If the
    /// `sign` is positive, those rows are not among the given ones.
    fn add_predicted(
        &self,
        sweep: &mut Sweep,
        (cluster, members): (usize, impl Iterator<Item = (usize, usize)> + Clone),
        sign: f64,
        (values, width): (&mut [f64], usize),
    ) {
        self.begin(sweep, cluster);
        for (k, row) in members.clone() {
            let sides = &values[row * width..][..width];
            add_row(sweep.strip(self.tree.leaves[k]), self.z(k), -sign.max(0.0), 1.0, sides);
        }
        sweep.absorb();
        sweep.predict();
        for (k, row) in members {
            let effects = sweep.effects(self.tree.leaves[k]).chunks_exact(width);
            for (z, effect) in self.z(k).iter().zip(effects) {
                add_scaled(&mut values[row * width..][..width], sign * z, effect);
            }
        }
    }
}

impl Precision for NestedPrecision {
    fn diagonal(&self) -> &[f64] {
        &self.diagonal
    }

    fn multiply(&self, values: &mut [f64], width: usize) {
        let mut sweep = self.sweep(width);
        for cluster in 0..self.tree.clusters() {
            let members = self.tree.span_of(cluster).map(|k| (k, self.tree.rows[k]));
            self.add_predicted(&mut sweep, (cluster, members), -1.0, (values, width));
        }
    }

    fn solve_within(&self, rows: &[usize], values: &mut [f64], width: usize) {
        let mut order: Vec<usize> = (0..rows.len()).collect();
        let (position, mut sweep) = (|k: usize| self.positions[rows[k]], self.sweep(width));
        order.sort_unstable_by_key(|&k| position(k));
        for (cluster, run) in by_cluster(&order, |k| self.tree.cluster_at(position(k))) {
            let members = run.iter().map(|&k| (position(k), k));
            self.add_predicted(&mut sweep, (cluster, members), 1.0, (values, width));
        }
    }
}
