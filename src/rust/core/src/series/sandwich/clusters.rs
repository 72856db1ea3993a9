//! The sum of one clustering's squared scores, as a quadratic form.
//!
//! Along `y = g + d` and at `t`, a cluster's score is about `g'u + d'u + t'b`, where `b` is the
//! gradient of `g'u`. The error in the root of the sum has a bound, by the triangle inequality.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::inference::sandwich::Clusters;
use crate::interface::{Model, Spill};
use crate::kernel::triangle::{largest_row_sum, pack};
use crate::kernel::{cut, dot, map_spans, norm, Matrix, Rows, BLOCK};
use crate::units::{Groups, Units};

/// The rounding in a quadratic form, relative to its trace.
const ROUNDING: f64 = 1e-13;

/// One way of clustering the rows.
pub struct Clustering<'a> {
    pub units: &'a Units,
    pub groups: Groups,
    /// The sign of all the factors on the clusters' terms.
    pub sign: f64,
    /// Their sizes, or one for all.
    weights: Vec<f64>,
}

/// Adds one cluster's `u`, and then its `b`, to a slice.
pub type ClusterTerms<'a> = &'a (dyn Fn(usize, &mut [f64]) + Sync);

/// What is kept of the scores of some clusters, for one target.
#[derive(Clone)]
pub struct ClusterScores {
    /// For each, `g'u` and the lengths of `u` and `b`.
    summaries: Vec<[f64; 3]>,
    /// For the large ones, `u` and `b` themselves.
    large: BTreeMap<usize, Vec<f64>>,
    /// The weighted sum of the outer products of `(u, b)`.
    gram: Matrix,
}

/// The series of one clustering for one target.
pub struct ClusterSeries {
    pub scores: ClusterScores,
    /// The sum at the estimate, and half its gradient in `(d, t)`.
    pub origin: f64,
    gradient: Vec<f64>,
    /// The most that an error of length 1 in `y` changes the root of the sum, at the estimate.
    pub sensitivity: f64,
    /// `Q` and `R`, where the error in that root is at most `|d| sqrt(t' Q t) + |t| sqrt(t' R t)`.
    remainders: [Matrix; 2],
    pub spills: Spills,
}

/// What each row's deletion does to the other rows' scores, if anything.
#[derive(Default)]
pub struct Spills {
    pub rows: Vec<Spill>,
    /// The greatest size of a row's projection.
    pub size: f64,
}

/// Where one unit's deletion takes one target.
#[derive(Clone, Copy)]
pub struct Move<'a> {
    /// `d`, and then `t`.
    pub step: &'a [f64],
    /// Their lengths.
    pub lengths: [f64; 2],
    /// A bound on the length of the error in `y`.
    pub error: f64,
}

/// The sum over all the clusters after a [`Move`].
#[derive(Clone, Copy)]
pub struct Estimate {
    pub sum: f64,
    /// A bound on the error in its root.
    pub error: f64,
    /// A bound on the norm of the change in the scores since the estimate.
    pub shift: f64,
}

impl<'a> Clustering<'a> {
    /// `None` unless its factors all have one sign.
    pub fn new(clusters: &'a Clusters, rows: usize) -> Option<Self> {
        let Clusters { units, factors } = clusters;
        let sign = if factors.iter().all(|&factor| factor >= 0.0) { 1.0 } else { -1.0 };
        let weights = factors.iter().map(|factor| sign * factor).collect();
        let clustering = Self { units, groups: Groups::new(units, rows), sign, weights };
        clustering.weights.iter().all(|&weight| weight >= 0.0).then_some(clustering)
    }

    /// The size of the factor on one cluster's term.
    pub fn weight(&self, cluster: usize) -> f64 {
        self.weights[cluster.min(self.weights.len() - 1)]
    }

    /// Multiplies the weight of each cluster, which must be at most one row, by that row's factor.
    pub fn reweigh(&mut self, by: impl Fn(usize) -> f64) {
        let weight =
            |k: usize| self.units.rows(&k).first().map_or(0.0, |&row| self.weight(k) * by(row));
        self.weights = (0..self.units.count()).map(weight).collect();
    }
}

impl ClusterScores {
    /// For a target's `direction` `g`. Clusters of at least this many `rows` are kept whole.
    pub fn new(
        model: Model,
        clustering: &Clustering,
        direction: &[f64],
        rows: usize,
        terms: ClusterTerms,
    ) -> Result<Self> {
        let p = direction.len();
        let empty = || Self {
            summaries: Vec::new(),
            large: BTreeMap::new(),
            gram: Matrix::zeros(2 * p, 2 * p),
        };
        let parts = map_spans(clustering.units.count(), |span| {
            let mut part = empty();
            for block in cut(span, BLOCK) {
                model.control.check()?;
                let mut all = vec![0.0; block.len() * 2 * p];
                for (cluster, own) in block.clone().zip(all.chunks_exact_mut(2 * p)) {
                    terms(cluster, own);
                    part.summaries.push([dot(direction, own), norm(&own[..p]), norm(&own[p..])]);
                    if clustering.groups.size(cluster) >= rows {
                        part.large.insert(cluster, own.to_vec());
                    }
                }
                part.gram += Rows::new(&all, 2 * p).gram(|k| clustering.weight(block.start + k));
            }
            Ok(part)
        })?;
        let mut whole = empty();
        for mut part in parts {
            whole.summaries.append(&mut part.summaries);
            whole.large.append(&mut part.large);
            whole.gram += part.gram;
        }
        Ok(whole)
    }

    /// One cluster's `g'u`.
    pub fn at_origin(&self, cluster: usize) -> f64 {
        self.summaries[cluster][0]
    }

    /// Its score after a move, and a bound on the terms of first order that this leaves out.
    pub fn after(&self, cluster: usize, Move { step, lengths, .. }: Move) -> (f64, f64) {
        let [value, u, b] = self.summaries[cluster];
        match self.large.get(&cluster) {
            Some(terms) => (value + dot(step, terms), 0.0),
            None => (value, dot(&lengths, &[u, b])),
        }
    }
}

impl ClusterSeries {
    pub fn new(scores: ClusterScores, direction: &[f64], remainders: [Matrix; 2]) -> Self {
        let (p, gram) = (direction.len(), &scores.gram);
        let gradient: Vec<f64> =
            Rows::new(&gram.as_slice()[..2 * p * p], 2 * p).combine(direction).data.into();
        let meat = gram.view((0, 0), (p, p)).into_owned();
        let sensitivity = largest_row_sum(&pack(&meat), p).min(meat.norm()).sqrt();
        let origin = dot(direction, &gradient);
        Self { scores, origin, gradient, sensitivity, remainders, spills: Spills::default() }
    }

    /// The sum after each of some `moves` from this `direction`, given their `steps` and `points`.
    pub fn estimates(
        &self,
        direction: &[f64],
        moves: &[Move],
        steps: Rows,
        points: Rows,
    ) -> Vec<Estimate> {
        let (shifts, trace) = (steps.quadratic_forms(&self.scores.gram), self.scores.gram.trace());
        let [drifts, bends] = self.remainders.each_ref().map(|form| root_forms(points, form));
        let estimate = |(k, &Move { step, lengths: [d, t], error }): (usize, &Move)| {
            let sum = self.origin + 2.0 * dot(&self.gradient, step) + shifts[k];
            let rounding = ROUNDING * trace * (dot(direction, direction) + dot(step, step));
            let error = (d + error) * drifts[k]
                + t * bends[k]
                + error * self.sensitivity
                + rounding / sum.max(rounding).max(f64::MIN_POSITIVE).sqrt();
            Estimate { sum: sum.max(0.0), error, shift: shifts[k].abs().sqrt() + error }
        };
        moves.iter().enumerate().map(estimate).collect()
    }
}

/// The root of a form that bounds something, at each of `points`.
pub fn root_forms(points: Rows, form: &Matrix) -> Vec<f64> {
    if form.iter().all(|&x| x == 0.0) {
        return vec![0.0; points.count()];
    }
    // A huge bound in one direction leaves rounding, of either sign, in all the others.
    let rounding = 0.1 * ROUNDING * form.trace();
    let root = |(value, t): (f64, &[f64])| (value + rounding * dot(t, t)).sqrt();
    points.quadratic_forms(form).into_iter().zip(points.iter()).map(root).collect()
}
