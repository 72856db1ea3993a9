//! The mixed-model equations of one cluster, solved in time linear in its groups.
//!
//! Each group's effects are eliminated, innermost first, and then found, outermost first. A node
//! has a *strip* `Z' W [Z C]`, for the columns of `Z` down to its level and some right-hand sides
//! `C`. No root or inverse of the covariance `S` is needed, so it may be singular.

use std::ops::Range;

use super::tree::Tree;
use crate::kernel::triangle::triangle_size;
use crate::kernel::{add_scaled, dot, Matrix};

/// Adds a row with this `weight` to a strip. Its right-hand sides are `factor * sides`.
#[inline]
pub fn add_row(strip: &mut [f64], z: &[f64], weight: f64, factor: f64, sides: &[f64]) {
    for (line, &x) in strip.chunks_exact_mut(z.len() + sides.len()).zip(z) {
        let (square, rest) = line.split_at_mut(z.len());
        add_scaled(square, weight * x, z);
        add_scaled(rest, factor * x, sides);
    }
}

/// Replaces the rows of `sides` by the solution with a `square` matrix, and gives its determinant.
#[inline]
fn eliminate(square: &mut [f64], sides: &mut [f64], order: usize) -> f64 {
    let (width, mut determinant) = (sides.len() / order, 1.0);
    for k in 0..order {
        let size = |row: usize| square[row * order + k].abs();
        let best = (k..order).fold(k, |best, row| if size(row) > size(best) { row } else { best });
        if best != k {
            (0..order).for_each(|j| square.swap(k * order + j, best * order + j));
            (0..width).for_each(|j| sides.swap(k * width + j, best * width + j));
            determinant = -determinant;
        }
        let pivot = square[k * order + k];
        determinant *= pivot;
        let inverse = pivot.recip();
        square[k * order..][..order].iter_mut().for_each(|x| *x *= inverse);
        sides[k * width..][..width].iter_mut().for_each(|x| *x *= inverse);
        for row in (0..order).filter(|&row| row != k) {
            let factor = square[row * order + k];
            (0..order).for_each(|j| square[row * order + j] -= factor * square[k * order + j]);
            (0..width).for_each(|j| sides[row * width + j] -= factor * sides[k * width + j]);
        }
    }
    determinant
}

/// Storage for one cluster at a time.
pub struct Sweep<'a> {
    tree: &'a Tree,
    covariance: &'a Matrix,
    /// The numbers of columns of `Z`, and of right-hand sides.
    width: usize,
    sides: usize,
    nodes: Range<usize>,
    strips: Vec<f64>,
    /// `(I + A S)^-1` times a node's own lines of its strip, where `A` is their square part.
    solved: Vec<f64>,
    /// `S` times those.
    shrunk: Vec<f64>,
    /// `Z' V^-1 C`, in a node's own lines.
    duals: Vec<f64>,
    /// The predicted effects `S Z' V^-1 C` of a node and of those that it lies in.
    effects: Vec<f64>,
    /// The covariance of those effects, given the data.
    posterior: Vec<f64>,
    square: Vec<f64>,
}

impl<'a> Sweep<'a> {
    /// For effects with this `covariance`, and this many right-hand `sides`.
    pub fn new(tree: &'a Tree, covariance: &'a Matrix, sides: usize) -> Self {
        let [strips, solved, shrunk, duals, effects, posterior, square] = Default::default();
        let (width, nodes) = (tree.width(), 0..0);
        Self {
            tree,
            covariance,
            width,
            sides,
            nodes,
            strips,
            solved,
            shrunk,
            duals,
            effects,
            posterior,
            square,
        }
    }

    /// The nodes of the present cluster.
    pub fn nodes(&self) -> Range<usize> {
        self.nodes.clone()
    }

    /// Starts a cluster, and gives its strips, which are empty.
    pub fn begin(&mut self, cluster: usize) -> &mut [f64] {
        self.nodes = self.tree.nodes_of(cluster);
        let length = self.nodes.len() * self.width * (self.width + self.sides);
        self.strips.clear();
        self.strips.resize(length, 0.0);
        &mut self.strips
    }

    /// Where a node's part of some storage starts, if each of its lines has this `length`.
    #[inline]
    fn place(&self, node: usize, length: usize) -> usize {
        (node - self.nodes.start) * self.width * length
    }

    /// The strip of a node.
    #[inline]
    pub fn strip(&mut self, node: usize) -> &mut [f64] {
        let line = self.width + self.sides;
        let start = self.place(node, line);
        &mut self.strips[start..][..self.width * line]
    }

    fn own(&self, node: usize) -> Range<usize> {
        self.tree.columns[self.tree.nodes[node].level].clone()
    }

    /// Eliminates every effect. Returns `ln det V`, which is NaN if `V` is not positive definite.
    pub fn absorb(&mut self) -> f64 {
        let (line, s, mut logarithm) = (self.width + self.sides, self.covariance, 0.0);
        self.solved.resize(self.strips.len(), 0.0);
        self.shrunk.resize(self.strips.len(), 0.0);
        for node in self.nodes().rev() {
            let (own, here) = (self.own(node), self.place(node, line));
            let lines = here + own.start * line..here + own.end * line;
            self.square.clear();
            for i in own.clone() {
                let a = &self.strips[here + i * line..][..self.width];
                let entry = |j: usize| own.clone().map(|k| a[k] * s[(k, j)]).sum::<f64>();
                self.square.extend(own.clone().map(|j| f64::from(i == j) + entry(j)));
            }
            let solved = &mut self.solved[lines.clone()];
            solved.copy_from_slice(&self.strips[lines.clone()]);
            logarithm += eliminate(&mut self.square, solved, own.len()).ln();
            for (i, shrunk) in own.clone().zip(self.shrunk[lines].chunks_exact_mut(line)) {
                shrunk.fill(0.0);
                for (k, solved) in own.clone().zip(solved.chunks_exact(line)) {
                    add_scaled(shrunk, s[(i, k)], solved);
                }
            }
            let above = self.place(self.tree.nodes[node].parent, line);
            let (earlier, strip) = self.strips.split_at_mut(here);
            for i in 0..own.start {
                let target = &mut earlier[above + i * line..][..line];
                add_scaled(target, 1.0, &strip[i * line..][..line]);
                for k in own.clone() {
                    let shrunk = &self.shrunk[here + k * line..][..line];
                    add_scaled(target, -strip[k * line + i], shrunk);
                }
            }
        }
        logarithm
    }

    /// Adds `scale * (C' V^-1 C - C' W C)` to a `triangle`, after [`Sweep::absorb`].
    pub fn add_explained(&self, triangle: &mut [f64], scale: f64) {
        let line = self.width + self.sides;
        for node in self.nodes() {
            for k in self.own(node) {
                let start = self.place(node, line) + k * line + self.width;
                let (strip, shrunk) = (&self.strips[start..], &self.shrunk[start..]);
                for j in 0..self.sides {
                    let target = &mut triangle[triangle_size(j)..][..=j];
                    add_scaled(target, -scale * strip[j], &shrunk[..=j]);
                }
            }
        }
    }

    /// Finds the effects and their duals, after [`Sweep::absorb`].
    pub fn predict(&mut self) {
        let (line, sides) = (self.width + self.sides, self.sides);
        self.duals.resize(self.nodes.len() * self.width * sides, 0.0);
        self.effects.resize(self.duals.len(), 0.0);
        for node in self.nodes() {
            let (own, here) = (self.own(node), self.place(node, sides));
            let above = self.place(self.tree.nodes[node].parent, sides);
            self.effects.copy_within(above..above + own.start * sides, here);
            for i in own.clone() {
                let solved = &self.solved[self.place(node, line) + i * line..][..line];
                let dual = &mut self.duals[here + i * sides..][..sides];
                dual.copy_from_slice(&solved[self.width..]);
                for (k, &x) in solved[..own.start].iter().enumerate() {
                    add_scaled(dual, -x, &self.effects[here + k * sides..][..sides]);
                }
            }
            for i in own.clone() {
                let effect = &mut self.effects[here + i * sides..][..sides];
                effect.fill(0.0);
                for k in own.clone() {
                    let dual = &self.duals[here + k * sides..][..sides];
                    add_scaled(effect, self.covariance[(i, k)], dual);
                }
            }
        }
    }

    /// Finds the covariances of the effects given the data, after [`Sweep::absorb`].
    pub fn spread(&mut self) {
        let (q, line, s) = (self.width, self.width + self.sides, self.covariance);
        self.posterior.resize(self.nodes.len() * q * q, 0.0);
        for node in self.nodes() {
            let (own, here) = (self.own(node), self.place(node, q));
            let above = self.place(self.tree.nodes[node].parent, q);
            self.posterior.copy_within(above..above + own.start * q, here);
            let shrunk = &self.shrunk[self.place(node, line)..];
            let (posterior, outer) = (&mut self.posterior[here..], own.start);
            for i in own.clone() {
                let gain = &shrunk[i * line..][..q];
                for j in 0..=i {
                    let through: f64 = (0..outer).map(|k| gain[k] * posterior[j * q + k]).sum();
                    let alone = || own.clone().map(|k| gain[k] * s[(k, j)]).sum::<f64>();
                    let entry = if j < outer { -through } else { s[(i, j)] - alone() - through };
                    (posterior[i * q + j], posterior[j * q + i]) = (entry, entry);
                }
            }
        }
    }

    /// The line of `Z' V^-1 C` for one of a node's own columns.
    #[inline]
    pub fn dual(&self, node: usize, column: usize) -> &[f64] {
        &self.duals[self.place(node, self.sides) + column * self.sides..][..self.sides]
    }

    /// The effects in the rows of a leaf: for each column of `Z`, one for each right-hand side.
    #[inline]
    pub fn effects(&self, leaf: usize) -> &[f64] {
        &self.effects[self.place(leaf, self.sides)..][..self.width * self.sides]
    }

    /// The variance of `z` times the effects of a leaf, after [`Sweep::spread`].
    #[inline]
    pub fn variance(&self, leaf: usize, z: &[f64]) -> f64 {
        let lines = self.posterior[self.place(leaf, self.width)..].chunks_exact(self.width);
        z.iter().zip(lines).map(|(x, line)| x * dot(line, z)).sum()
    }

    /// The entry of `Z' V^-1 Z` for two of a node's own columns, after [`Sweep::spread`].
    pub fn information(&self, node: usize, a: usize, b: usize) -> f64 {
        let (q, line, outer) = (self.width, self.width + self.sides, self.own(node).start);
        let solved = |i: usize| &self.solved[self.place(node, line) + i * line..][..q];
        let posterior = |k: usize| &self.posterior[self.place(node, q) + k * q..][..outer];
        let through = |k: usize| solved(a)[k] * dot(posterior(k), &solved(b)[..outer]);
        solved(a)[b] - (0..outer).map(through).sum::<f64>()
    }
}
