//! The random effects of some rows, scaled so that `Z' W Z` is the identity in an average group.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use crate::effects::tree::Tree;
use crate::effects::Effects;
use crate::error::{Error, Result};
use crate::kernel::cone::{entries, pairs, symmetric, Cone};
use crate::kernel::triangle::triangle_size;
use crate::kernel::{map_in_place, whitener, Control, Matrix, Rows};

/// One unknown: its position among them, the entry of `S` that it stands for, and the derivative in
/// it of a function whose symmetric gradient has a 1 there.
pub struct Entry {
    pub index: usize,
    pub columns: (usize, usize),
    pub factor: f64,
}

pub struct Random {
    pub tree: Tree,
    z: Vec<f64>,
    terms: Vec<Range<usize>>,
    /// The caller's `Z` times this is the scaled one.
    map: Matrix,
    /// The unknowns of each level.
    entries: Vec<Vec<Entry>>,
}

/// The entries of each term's block of a `covariance`.
fn flattened<'a>(terms: impl Iterator<Item = &'a Range<usize>>, covariance: &Matrix) -> Vec<f64> {
    let block = |term: &Range<usize>| {
        entries(&covariance.view((term.start, term.start), (term.len(), term.len())).into_owned())
    };
    terms.flat_map(block).collect()
}

/// The covariances that were given, as a model's own parameters.
pub fn given_parameters(effects: &Effects) -> Vec<f64> {
    flattened(effects.terms.iter().map(|term| &term.columns), &effects.covariance)
}

impl Random {
    /// `weight` is the information of the row at a position.
    pub fn new(
        control: &Control,
        effects: &Effects,
        tree: Tree,
        weight: impl Fn(usize) -> f64,
    ) -> Result<Self> {
        let (q, mut z) = (tree.width(), effects.design(&tree.rows, |_| 1.0));
        let (squares, mut map) = (Rows::new(&z, q).gram(weight), Matrix::zeros(q, q));
        let mut entries: Vec<Vec<Entry>> = tree.columns.iter().map(|_| Vec::new()).collect();
        for term in &effects.terms {
            let (at, size) = (term.columns.start, term.columns.len());
            let groups = tree.nodes.iter().filter(|node| node.level == term.factor).count();
            let mut mean = squares.view((at, at), (size, size)) / groups as f64;
            // The columns may have become collinear, or empty.
            mean.set_diagonal(&mean.diagonal().map(|x| if x > 0.0 { x + 1e-12 * x } else { 1.0 }));
            let root = whitener(mean).ok_or(Error::OutOfRange)?;
            map.view_mut((at, at), (size, size)).copy_from(&root);
            for (a, b) in pairs(size) {
                let (index, factor) =
                    (entries.iter().map(Vec::len).sum(), if a == b { 1.0 } else { SQRT_2 });
                entries[term.factor].push(Entry { index, columns: (at + a, at + b), factor });
            }
        }
        map_in_place(control, &mut z, &map)?;
        let terms = effects.terms.iter().map(|term| term.columns.clone()).collect();
        Ok(Self { tree, z, terms, map, entries })
    }

    /// The number of unknowns.
    pub fn count(&self) -> usize {
        self.entries.iter().map(Vec::len).sum()
    }

    /// That of the unknowns, if this many `free` ones come first.
    pub fn cone(&self, free: usize) -> Cone {
        Cone { free, blocks: self.terms.iter().map(Range::len).collect() }
    }

    #[inline]
    pub fn z(&self, position: usize) -> &[f64] {
        Rows::new(&self.z, self.map.nrows()).row(position)
    }

    pub fn entries_of(&self, node: usize) -> &[Entry] {
        &self.entries[self.tree.nodes[node].level]
    }

    /// The matrix `S` of one row's effects.
    pub fn covariance(&self, mut unknowns: &[f64]) -> Matrix {
        let mut whole = Matrix::zeros(self.map.nrows(), self.map.nrows());
        for term in &self.terms {
            let block = symmetric(unknowns, term.len());
            whole.view_mut((term.start, term.start), block.shape()).copy_from(&block);
            unknowns = &unknowns[triangle_size(term.len())..];
        }
        whole
    }

    /// The unknowns that stand for the caller's `parameters`.
    pub fn unknowns(&self, parameters: &[f64]) -> Result<Vec<f64>> {
        let identity = Matrix::identity(self.map.nrows(), self.map.nrows());
        let back = self.map.solve_upper_triangular(&identity).ok_or(Error::OutOfRange)?;
        Ok(flattened(self.terms.iter(), &(&back * self.covariance(parameters) * back.transpose())))
    }

    /// The reverse.
    pub fn parameters(&self, unknowns: &[f64]) -> Vec<f64> {
        flattened(
            self.terms.iter(),
            &(&self.map * self.covariance(unknowns) * self.map.transpose()),
        )
    }

    /// The variances and covariances among `parameters`, times a `scale`.
    pub fn components(&self, parameters: &[f64], scale: f64) -> Vec<f64> {
        let entries = self.entries.iter().flatten();
        entries.map(|entry| scale * parameters[entry.index] / entry.factor).collect()
    }
}
