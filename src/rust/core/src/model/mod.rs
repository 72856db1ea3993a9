//! A model is a predictor, which maps parameters to rows, and a likelihood of those rows.
//!
//! Everything outside this module works through [`Model`] and [`Fit`], and never asks which
//! predictor or likelihood it holds.

pub(crate) mod constraints;
pub mod contribution;
pub mod cox;
mod fit;
pub mod glm;
pub mod likelihood;
pub mod predictor;
pub mod strata;
pub mod taylor;
pub mod whiten;

pub use fit::{Fit, Health};

use self::likelihood::{Information, Likelihood, Removal, Totals};
use self::predictor::{Depth, Linear, Predictor, PredictorValues, Shape};
use self::taylor::TaylorTerms;
use crate::error::Result;
use crate::kernel::blocks::{cut, map_spans, BLOCK};
use crate::kernel::control::Control;
use crate::kernel::products::Rows;
use crate::kernel::{Matrix, Vector};

/// The sizes against which a step counts as small, in the model's coordinates.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Scale {
    /// The typical size of a whitened residual.
    pub residual: f64,
    /// The rounding error in a score.
    pub noise: f64,
}

/// A predictor and a likelihood, borrowed together.
#[derive(Clone, Copy)]
pub(crate) struct Model<'a> {
    pub predictor: &'a dyn Predictor,
    pub likelihood: &'a dyn Likelihood,
    pub control: &'a Control,
    pub scale: Scale,
}

/// The fit and the score at one point.
#[derive(Debug, Clone)]
pub(crate) struct Evaluation {
    pub totals: Totals,
    pub score: Vector,
}

impl<'a> Model<'a> {
    pub fn rows(self) -> usize {
        self.predictor.size().0
    }

    pub fn dimension(self) -> usize {
        self.predictor.size().1
    }

    /// The predictor at the estimate.
    pub fn origin(self, depth: Depth) -> Result<PredictorValues<'a>> {
        self.predictor.at(&vec![0.0; self.dimension()], depth)
    }

    /// The predictor, if it is linear.
    pub fn linear(self) -> Option<&'a Linear<'a>> {
        match self.predictor.shape() {
            Shape::Linear(linear) => Some(linear),
            _ => None,
        }
    }

    /// Whether the observed information equals the expected everywhere.
    pub fn is_canonical(self) -> bool {
        self.linear().is_some() && self.likelihood.is_canonical()
    }

    /// Whether one step is exact.
    pub fn is_quadratic(self) -> bool {
        self.linear().is_some() && self.likelihood.is_quadratic()
    }

    pub fn taylor_terms(self) -> Option<Box<dyn TaylorTerms + 'a>> {
        self.likelihood.taylor_terms(self.predictor.shape())
    }

    /// The fit and score at `local`, and the slopes in `eta` behind them.
    pub fn evaluate_local(
        self,
        local: &PredictorValues,
        removal: Removal,
    ) -> Result<(Evaluation, Vec<f64>)> {
        self.control.check()?;
        let mut slopes = local.eta.to_vec();
        let totals = self.likelihood.evaluate(0, &mut slopes, removal)?;
        Ok((Evaluation { totals, score: local.rows().combine(&slopes) }, slopes))
    }

    /// The information at `local`. The observed kind needs the predictor's curvature and the
    /// slopes.
    pub fn information(
        self,
        local: &PredictorValues,
        slopes: &[f64],
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        let flat =
            self.likelihood.information(self.control, &local.eta, local.rows(), removal, kind)?;
        let slopes = (kind == Information::Observed).then(|| slopes.iter().copied().enumerate());
        Ok(match slopes.and_then(|slopes| local.curvature(slopes)) {
            Some(curvature) => flat - curvature,
            None => flat,
        })
    }

    /// The observed information of all the data at `local`, which must hold the curvature.
    pub fn observed_information(self, local: &PredictorValues) -> Result<Matrix> {
        let slopes = match local.hessian {
            Some(_) => self.evaluate_local(local, Removal::default())?.1,
            None => Vec::new(),
        };
        self.information(local, &slopes, Removal::default(), Information::Observed)
    }

    /// The fit at `t`.
    pub fn totals(self, t: &[f64], removal: Removal) -> Result<Totals> {
        self.control.check()?;
        self.likelihood.evaluate(
            0,
            &mut self.predictor.at(t, Depth::Value)?.eta.into_owned(),
            removal,
        )
    }

    /// The fit and score at each of `points`, each with its own removal: one real pass over the
    /// data.
    pub fn evaluate_many(self, points: Rows, removals: &[Removal]) -> Result<Vec<Evaluation>> {
        let Some(linear) = self.linear() else {
            let evaluate = |(t, &removal)| {
                Ok(self.evaluate_local(&self.predictor.at(t, Depth::Gradient)?, removal)?.0)
            };
            return points.iter().zip(removals).map(evaluate).collect();
        };
        if !self.likelihood.is_separable() {
            // Each point holds a whole column of predictors, so take few at a time.
            let width = (BLOCK * BLOCK * 4 / self.rows()).max(1);
            let evaluate = |some: std::ops::Range<usize>| {
                self.evaluate_span(
                    linear,
                    0..self.rows(),
                    self.rows(),
                    points.part(some.clone()),
                    &removals[some],
                )
            };
            let parts = cut(0..points.count(), width).map(evaluate).collect::<Result<Vec<_>>>()?;
            return Ok(parts.into_iter().flatten().collect());
        }
        let mut parts = map_spans(self.rows(), |span| {
            self.evaluate_span(linear, span, BLOCK, points, removals)
        })?
        .into_iter();
        let mut sums = parts.next().unwrap_or_default();
        for part in parts {
            for (sum, term) in sums.iter_mut().zip(part) {
                sum.totals += term.totals;
                sum.score += term.score;
            }
        }
        Ok(sums)
    }

    /// The fit of all the data at each of `points`.
    pub fn totals_at_many(self, points: Rows) -> Result<Vec<Totals>> {
        if self.linear().is_none() {
            return points.iter().map(|t| self.totals(t, Removal::default())).collect();
        }
        let evaluations = self.evaluate_many(points, &vec![Removal::default(); points.count()])?;
        Ok(evaluations.into_iter().map(|evaluation| evaluation.totals).collect())
    }

    /// Two matrix products for each block of rows: points to predictors, and slopes to scores.
    fn evaluate_span(
        self,
        linear: &Linear,
        span: std::ops::Range<usize>,
        height: usize,
        points: Rows,
        removals: &[Removal],
    ) -> Result<Vec<Evaluation>> {
        let (count, p) = (points.count(), points.width());
        let (mut totals, mut scores) = (vec![Totals::default(); count], vec![0.0; count * p]);
        let mut values = Vec::with_capacity(count * height);
        for block in cut(span, height) {
            self.control.check()?;
            let (design, height) = (linear.rows().part(block.clone()), block.len());
            values.clear();
            (0..count).for_each(|_| values.extend_from_slice(&linear.base()[block.clone()]));
            design.add_products(points, &mut values);
            for (k, eta) in values.chunks_exact_mut(height).enumerate() {
                totals[k] += self.likelihood.evaluate(block.start, eta, removals[k])?;
            }
            design.add_combinations(Rows::new(&values, height), &mut scores);
        }
        let evaluation =
            |(totals, score)| Evaluation { totals, score: Vector::from_column_slice(score) };
        Ok(totals.into_iter().zip(scores.chunks_exact(p)).map(evaluation).collect())
    }

    /// The fit and score of all the data at the estimate.
    pub fn evaluate_origin(self) -> Result<Evaluation> {
        let origin = vec![0.0; self.dimension()];
        Ok(self.evaluate_many(Rows::new(&origin, origin.len()), &[Removal::default()])?.remove(0))
    }
}
