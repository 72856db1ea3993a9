//! A glm or matched sets as plain arrays, which can be solved again with any number of each row.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::fit::Fit;
use crate::interface::{slopes_at, Information, Likelihood, Removal, RowWeights};
use crate::kernel::{add_scaled, dot, whitener, Matrix, Rows, Vector, Work};
use crate::units::Units;

/// Scoring stops at a step of this many standard errors.
pub const SOLVED: f64 = 1e-8;
const MOST_STEPS: usize = 50;
/// No step moves a predictor further than this.
const LONGEST_MOVE: f64 = 2.0;
/// A fit in which a standard error has grown by more than this counts as lost.
const INFLATED: f64 = 1e3;
/// A table has at most this many kinds of row, with at least two rows of each on average.
const MOST_KINDS: usize = 64;

pub struct Arrays<'a> {
    pub likelihood: &'a dyn Likelihood,
    /// The rows of the design, and their predictors at the origin.
    values: Vec<f64>,
    pub eta: Vec<f64>,
    pub dimension: usize,
    /// What rounding may have done to a product of two rows.
    pub rounding: f64,
}

/// The arrays at one point.
pub struct Point {
    pub coordinates: Vector,
    pub eta: Vec<f64>,
    /// Those of all the copies of each row.
    pub slopes: Vec<f64>,
    pub weights: Vec<f64>,
    /// The whitener of the information.
    pub root: Matrix,
    /// The score, whitened.
    pub step: Vector,
}

/// The sets within which a `likelihood` compares its rows, if it does, and the rows' weights.
fn weighing(likelihood: &dyn Likelihood) -> Option<(Option<&Units>, &dyn RowWeights)> {
    match likelihood.bounded_drift().and_then(|drift| drift.sets()) {
        Some((sets, weights)) => Some((Some(sets), weights)),
        None => Some((None, likelihood.diagonal()?)),
    }
}

impl<'a> Arrays<'a> {
    fn likelihood_of(fit: &'a Fit) -> Option<&'a dyn Likelihood> {
        let equations = fit.model().equations;
        let likelihood = equations.design().and(equations.fitted_values())?.regression().likelihood;
        weighing(likelihood).map(|_| likelihood)
    }

    pub fn suits(fit: &Fit) -> bool {
        Arrays::likelihood_of(fit).is_some()
    }

    pub fn new(fit: &'a Fit) -> Option<Self> {
        let (design, dimension) = (fit.model().equations.design()?, fit.dimension());
        Some(Self {
            likelihood: Self::likelihood_of(fit)?,
            values: design.times(&Matrix::identity(dimension, dimension)),
            eta: design.stored().base().to_vec(),
            dimension,
            rounding: 10.0 * fit.resolution().sqrt(),
        })
    }

    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.values, self.dimension)
    }

    pub fn sets(&self) -> Option<&'a Units> {
        weighing(self.likelihood)?.0
    }

    /// The work of one step of scoring.
    pub fn step_work(&self) -> Work {
        let (n, p) = (self.eta.len(), self.dimension);
        Work(1e3 + 40.0 * n as f64) + Work::product(n, p, p) * 2.0 + Work::factoring(p) * 10.0
    }

    /// The predictors at some `coordinates`.
    pub fn moved(&self, coordinates: &Vector) -> Vec<f64> {
        let moved = |(row, eta): (&[f64], &f64)| eta + dot(row, coordinates.as_slice());
        self.rows().iter().zip(&self.eta).map(moved).collect()
    }

    /// The same from another `origin`, along the columns of a `basis` alone.
    pub fn confined(&self, origin: &Vector, basis: &Matrix) -> Self {
        let (values, eta) = (self.rows().times(basis), self.moved(origin));
        Self { values, eta, dimension: basis.ncols(), ..*self }
    }

    /// The rows, less the mean of their set under these `weights` if they have one.
    pub fn centred(&self, weights: &[f64]) -> Cow<'_, [f64]> {
        let (mut values, p) = (Cow::from(&self.values), self.dimension);
        for set in self.sets().iter().flat_map(|sets| (0..sets.count()).map(|k| sets.group(k))) {
            let (mut sum, total) = (vec![0.0; p], set.iter().map(|&k| weights[k]).sum::<f64>());
            set.iter().for_each(|&row| add_scaled(&mut sum, weights[row], self.rows().row(row)));
            for &row in set.iter().filter(|_| total > 0.0) {
                add_scaled(&mut values.to_mut()[row * p..][..p], -total.recip(), &sum);
            }
        }
        values
    }

    /// With so many `copies` of each row. `None` if that leaves too little information.
    pub fn at(&self, coordinates: Vector, copies: &[f64]) -> Option<Point> {
        let (eta, all) = (self.moved(&coordinates), Removal::default());
        let copied = |mut values: Vec<f64>| {
            values.iter_mut().zip(copies).for_each(|(value, count)| *value *= count);
            values
        };
        let slopes = copied(slopes_at(self.likelihood, &eta, all).ok()?);
        let weights = weighing(self.likelihood)?.1.row_weights(&eta, all, Information::Expected);
        let weights = copied(weights.ok()?);
        let centred = self.centred(&weights);
        let rows = Rows::new(&centred, self.dimension);
        let root = whitener(rows.gram(|row| weights[row])).filter(|root| root.amax() < INFLATED)?;
        let step = root.tr_mul(&rows.combine(&slopes));
        Some(Point { coordinates, eta, slopes, weights, root, step })
    }

    /// The estimate with so many `copies` of each row, if scoring finds it from any point `near`.
    pub fn solve(&self, near: Option<&Point>, copies: &[f64]) -> Option<Point> {
        let start = near.map_or(Vector::zeros(self.dimension), |near| near.coordinates.clone());
        let mut point = self.at(start, copies)?;
        for _ in 0..MOST_STEPS {
            if point.step.norm() <= SOLVED {
                return Some(point);
            }
            let step = &point.root * &point.step;
            let moves = self.rows().iter().map(|row| dot(row, step.as_slice()).abs());
            let share = LONGEST_MOVE / moves.fold(LONGEST_MOVE, f64::max);
            point = self.at(point.coordinates + step * share, copies)?;
        }
        None
    }

    /// The `eligible` rows by kind, if they are few enough kinds to make a table.
    fn kinds(&self, eligible: &[usize]) -> Option<Vec<Vec<usize>>> {
        let point =
            self.at(Vector::zeros(self.dimension), &[]).filter(|_| self.sets().is_none())?;
        let mut kinds = BTreeMap::<Vec<u64>, Vec<usize>>::new();
        for &row in eligible {
            let own = [self.eta[row], point.slopes[row], point.weights[row]];
            let key = self.rows().row(row).iter().chain(&own).map(|x| x.to_bits());
            kinds.entry(key.collect()).or_default().push(row);
            if kinds.len() > MOST_KINDS.min(eligible.len() / 2) {
                return None;
            }
        }
        let mut kinds: Vec<Vec<usize>> = kinds.into_values().collect();
        kinds.sort();
        Some(kinds)
    }

    /// If the `eligible` rows make a table, lends out the arrays of one row of each kind, and the
    /// rows of each kind.
    pub fn with_table<T>(
        &self,
        eligible: &[usize],
        work: impl FnOnce(&Arrays, &[Vec<usize>]) -> T,
    ) -> Option<T> {
        let kinds = self.kinds(eligible)?;
        let firsts: Vec<usize> = kinds.iter().map(|rows| rows[0]).collect();
        let part = self.likelihood.part(&firsts, firsts.len())?;
        let table = Arrays {
            likelihood: &*part.likelihood,
            values: firsts.iter().flat_map(|&row| self.rows().row(row)).copied().collect(),
            eta: firsts.iter().map(|&row| self.eta[row]).collect(),
            dimension: self.dimension,
            rounding: self.rounding,
        };
        Some(work(&table, &kinds))
    }
}
