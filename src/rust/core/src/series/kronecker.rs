//! The sums of a series, where each of a row's predictors is a regression on the same covariates.
//!
//! A row's term of power `m` is then the Kronecker product of its derivatives in the predictors and
//! the `m`th power of its covariates. Both have few distinct entries, and only those are summed.

use std::collections::BTreeMap;

use super::polynomial::{monomial_count, PowerSums};
use super::summation::Summation;
use crate::error::Result;
use crate::interface::{factorial, Expansion, KnownRows, Model, Totals};
use crate::kernel::interpolation::nodes;
use crate::kernel::{add_matrix_product, crossed, cut, dot, sorted_eigen, Matrix, Rows, BLOCK};
use crate::predictor::{Linear, Shape};

/// The relative error with which the factors must give back the design.
const ROUNDING: f64 = 1e-11;

pub struct Kronecker<'a> {
    model: Model<'a>,
    rows: &'a dyn KnownRows,
    linear: &'a Linear<'a>,
    /// The numbers `k` of predictors and `q` of covariates.
    shape: (usize, usize),
    /// Orthonormal columns that span the covariates.
    covariates: Vec<f64>,
    /// Takes `t` to the coefficients of those: that of covariate `j` in predictor `a` is `j k + a`.
    map: Matrix,
}

/// The sorted lists of 1 to `order` variables, by rising length.
struct Lists {
    all: Vec<Vec<usize>>,
    positions: BTreeMap<Vec<usize>, usize>,
    variables: usize,
}

impl Lists {
    fn new(variables: usize, order: usize) -> Self {
        let all = nodes(variables, order).split_off(1);
        Self { positions: all.iter().cloned().zip(0..).collect(), all, variables }
    }

    /// The positions of those of this `length`.
    fn of_length(&self, length: usize) -> std::ops::Range<usize> {
        let start = (1..length).map(|shorter| monomial_count(self.variables, shorter)).sum();
        start..start + monomial_count(self.variables, length)
    }

    /// That of a `list` in any order, among those of its length.
    fn position(&self, list: impl Iterator<Item = usize>) -> usize {
        let mut sorted: Vec<usize> = list.collect();
        sorted.sort_unstable();
        self.positions[&sorted] - self.of_length(sorted.len()).start
    }
}

impl<'a> Kronecker<'a> {
    /// The factors are read from the first predictor of each row, and confirmed on the others.
    pub fn new(model: Model<'a>) -> Option<Self> {
        let parts = model.equations.parts()?;
        let (rows, k) = (parts.likelihood.known_rows()?, parts.likelihood.structure().predictors);
        let Shape::Linear(linear) = parts.predictor.shape() else { return None };
        let (p, q) = (model.dimension(), model.dimension() / k);
        if p % k != 0 {
            return None;
        }
        let first: Vec<f64> = linear.rows().iter().step_by(k).flatten().copied().collect();
        let (values, vectors) = sorted_eigen(Rows::new(&first, p).gram(|_| 1.0));
        let scales = Matrix::from_diagonal(&values.rows(0, q).map(|value| value.sqrt().recip()));
        let covariates = Rows::new(&first, p).times(&(vectors.columns(0, q) * scales));
        let (x, design) = (Rows::new(&covariates, q), linear.rows().joined(k));
        let loadings = x.gram(|_| 1.0).cholesky()?.solve(&crossed(x, design));
        let is_given_back = |block: std::ops::Range<usize>| {
            let found = x.part(block.clone()).times(&loadings);
            design.part(block).iter().zip(found.chunks_exact(k * p)).all(|(row, found)| {
                let error: f64 = row.iter().zip(found).map(|(a, b)| (a - b) * (a - b)).sum();
                error <= ROUNDING * ROUNDING * dot(row, row)
            })
        };
        let map =
            Matrix::from_fn(p, p, |index, column| loadings[(index / k, index % k * p + column)]);
        let is_sound = cut(0..model.rows(), BLOCK).all(is_given_back);
        is_sound.then_some(Self { model, rows, linear, shape: (k, q), covariates, map })
    }

    fn predictors(&self, row: usize) -> std::ops::Range<usize> {
        row * self.shape.0..(row + 1) * self.shape.0
    }
}

impl Summation for Kronecker<'_> {
    fn expand_bounds(&self, row: usize, expansion: &mut Expansion) {
        let (eta, gradient) = (self.linear.base(), self.linear.rows());
        let own = self.predictors(row);
        self.rows.expand_bounds(row, &eta[own.clone()], gradient.part(own), expansion);
    }

    fn entries(&self, order: usize, _: f64) -> f64 {
        let (k, q) = self.shape;
        (1..=order).map(|power| (monomial_count(k, power) * monomial_count(q, power)) as f64).sum()
    }

    fn map(&self) -> Option<Matrix> {
        Some(self.map.clone())
    }

    fn add(&self, sums: &mut [PowerSums], mut expansion: Expansion, rows: &[usize]) -> Result<()> {
        let ((k, q), order) = (self.shape, expansion.order);
        let (predictors, covariates) = (Lists::new(k, order), Lists::new(q, order));
        let size =
            |power: usize| predictors.of_length(power).len() * covariates.of_length(power).len();
        let mut products: Vec<Vec<Vec<f64>>> = sums
            .iter()
            .map(|sum| (1..=sum.order()).map(|power| vec![0.0; size(power)]).collect())
            .collect();
        let (width, x) = (predictors.all.len(), Rows::new(&self.covariates, q));
        for block in rows.chunks(BLOCK) {
            self.model.control.check()?;
            let (mut derivatives, mut monomials) =
                (vec![Totals::default(); block.len() * width], vec![]);
            expansion.clear();
            for (&row, out) in block.iter().zip(derivatives.chunks_exact_mut(width)) {
                let eta = &self.linear.base()[self.predictors(row)];
                self.rows.derivatives(row, eta, &predictors.all, out);
                let monomial =
                    |list: &Vec<usize>| list.iter().map(|&j| x.row(row)[j]).product::<f64>();
                monomials.extend(covariates.all.iter().map(monomial));
                self.expand_bounds(row, &mut expansion);
            }
            let monomials = Rows::new(&monomials, covariates.all.len());
            for (kind, (sum, powers)) in sums.iter_mut().zip(&mut products).enumerate() {
                sum.add_bounds([&expansion.deviance, &expansion.chisq][kind]);
                let left: Vec<f64> =
                    derivatives.iter().map(|x| [x.deviance, x.chisq][kind]).collect();
                for (power, sum) in (1..).zip(powers) {
                    let left = Rows::new(&left, width).columns(predictors.of_length(power));
                    let right = monomials.columns(covariates.of_length(power));
                    add_matrix_product(sum, left.t(), right);
                }
            }
        }
        for (sum, powers) in sums.iter_mut().zip(&products) {
            sum.add_entries(|indices| {
                let (power, each) = (indices.len(), || indices.iter());
                let row = predictors.position(each().map(|index| index % k));
                let column = covariates.position(each().map(|index| index / k));
                powers[power - 1][row * covariates.of_length(power).len() + column]
                    / factorial(power)
            });
        }
        Ok(())
    }
}
