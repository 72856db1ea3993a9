//! The standard error of each target without each unit, by the cheapest way that is accurate
//! enough.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::one_step::{Linearization, Workspace};
use super::results::Batch;
use super::series::{BlockVariances, InformationSeries, FEW_UNITS};
use crate::error::Result;
use crate::fit::targets::{Lost, Targets};
use crate::fit::Fit;
use crate::inference::variance::{Reduced, Variance};
use crate::kernel::products::{dot, Rows};
use crate::kernel::{Matrix, Vector};
use crate::model::Information;
use crate::units::Units;

/// A unit that takes more than this fraction of Pearson's statistic leaves too few of its digits.
pub const GROSS: f64 = 0.5;

/// A way to the model-based variance that needs no pass over the data.
enum Shortcut<'a> {
    /// The information does not depend on the estimate.
    Downdate(&'a Linearization<'a>),
    Series(InformationSeries<'a>),
    Blocks(BlockVariances<'a>),
}

pub struct StandardErrors<'a> {
    fit: &'a Fit<'a>,
    targets: &'a Targets<'a>,
    variance: &'a Variance,
    shortcut: Option<Shortcut<'a>>,
    /// Pearson's statistic of the full fit.
    pub chisq: f64,
    /// How many units have needed passes.
    passes: AtomicUsize,
}

/// What a batch of refits report.
pub struct Errors {
    /// For each unit, the standard error of each target.
    pub errors: Vec<f64>,
    /// The degrees of freedom of each unit's tests.
    pub freedoms: Vec<f64>,
}

impl<'a> StandardErrors<'a> {
    /// For units whose scoring steps have these `lengths`.
    pub fn new(
        fit: &'a Fit<'a>,
        linearization: &'a Linearization<'a>,
        targets: &'a Targets<'a>,
        variance: &'a Variance,
        lengths: &[f64],
    ) -> Result<Self> {
        let model = fit.model();
        let shortcut = match variance.sandwich {
            Some(_) => None,
            None if model.properties().linear_score => Some(Shortcut::Downdate(linearization)),
            None => match model.equations.blocks().filter(|_| lengths.len() > FEW_UNITS) {
                Some(blocks) => Some(Shortcut::Blocks(BlockVariances::new(model, blocks)?)),
                None => InformationSeries::plan(model, lengths)?.map(Shortcut::Series),
            },
        };
        if shortcut.is_none() {
            model.allow_passes(lengths.len(), variance.passes(model))?;
        }
        let chisq = model.evaluate_origin()?.totals.chisq;
        Ok(Self { fit, targets, variance, shortcut, chisq, passes: AtomicUsize::new(0) })
    }

    /// How many units have needed passes.
    pub fn passes(&self) -> usize {
        self.passes.load(Relaxed)
    }

    /// The variances at dispersion 1 of each unit's targets, or `None` if it needs a pass.
    fn by_shortcut<'g>(
        &self,
        refits: &[Reduced],
        points: Rows,
        gradients: impl Fn(usize) -> Rows<'g>,
    ) -> Result<Vec<Option<Vec<f64>>>> {
        let mut variances = vec![None; refits.len()];
        match &self.shortcut {
            Some(Shortcut::Downdate(linearization)) => {
                let (mut workspace, mut solved) = (Workspace::default(), vec![0.0; points.width()]);
                for (k, reduced) in refits.iter().enumerate() {
                    linearization.step(
                        reduced.rows,
                        Information::Expected,
                        &mut workspace,
                        &mut solved,
                    )?;
                    let variance = |gradient: &[f64]| {
                        solved.copy_from_slice(gradient);
                        if workspace.contribution.freedom > 0 {
                            workspace.expected.solve(&mut solved);
                        }
                        dot(gradient, &solved)
                    };
                    variances[k] = Some(gradients(k).iter().map(variance).collect());
                }
            }
            Some(Shortcut::Series(series)) => series.each(
                points,
                |k| refits[k].rows,
                |k, information| {
                    let factor = information.cholesky().filter(|_| refits[k].lost.is_none());
                    variances[k] = factor.map(|factor| {
                        let variance = |gradient: &[f64]| {
                            let mut solved = Vector::from_column_slice(gradient);
                            factor.l_dirty().solve_lower_triangular_mut(&mut solved);
                            solved.norm_squared()
                        };
                        gradients(k).iter().map(variance).collect()
                    });
                },
            )?,
            Some(Shortcut::Blocks(blocks)) => {
                variances = blocks.of(points, |k| refits[k].as_deletion(), gradients)?
            }
            None => {}
        }
        Ok(variances)
    }

    fn by_passes(&self, reduced: Reduced, gradients: Rows) -> Result<Vec<f64>> {
        let model = self.fit.model();
        model.allow_passes(self.passes.fetch_add(1, Relaxed) + 1, self.variance.passes(model))?;
        let covariance = self.variance.covariance(model, reduced)?;
        let variance = |gradient| covariance.as_ref().map_or(f64::NAN, |found| found.of(gradient));
        Ok(gradients.iter().map(variance).collect())
    }

    /// The errors of a batch. Only the units that are `wanted` need have any.
    pub fn of(
        &self,
        batch: &Batch,
        units: &Units,
        wanted: impl Fn(usize) -> bool,
    ) -> Result<Errors> {
        let (fit, p, count) = (self.fit, self.fit.dimension(), self.targets.count());
        let points: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
        let points = Rows::new(&points, p);
        let (mut refits, mut freedoms, mut factors, mut scales) = (vec![], vec![], vec![], vec![]);
        for (k, unit) in batch.units.iter().enumerate() {
            let (rows, lost) = (units.rows(unit), batch.lost.get(&k));
            let aliased = lost.map_or(0, Lost::aliased);
            let aliased =
                if self.variance.needs_rank() { fit.aliased_without(rows, aliased)? } else { 0 };
            let coefficients = fit.coefficients() - aliased;
            let reduced = Reduced { rows, point: points.row(k), lost, coefficients };
            let fall = batch.results[k].fall.chisq;
            let chisq = match self.variance.dispersion {
                None if fall < GROSS * self.chisq => self.chisq - fall,
                None if wanted(k) => reduced.chisq(fit.model())?,
                _ => self.chisq,
            };
            let residual_df = self.variance.freedom(fit, reduced);
            freedoms.push(self.variance.test_df(rows, residual_df));
            factors.push(self.variance.factor(chisq, residual_df));
            scales.push(
                fit.model().scale.residual
                    * if chisq < self.chisq { (chisq / self.chisq).max(1e-16).sqrt() } else { 1.0 },
            );
            refits.push(reduced);
        }
        let moving: Option<Vec<Matrix>> = self.targets.gradients_at(points, &scales)?;
        let gradients = |k: usize| {
            Rows::new(moving.as_ref().map_or(self.targets.gradients(), |all| &all[k]).as_slice(), p)
        };
        let mut errors = Vec::with_capacity(refits.len() * count);
        for (k, known) in self.by_shortcut(&refits, points, gradients)?.into_iter().enumerate() {
            let variances = match known {
                _ if !wanted(k) => vec![f64::NAN; count],
                Some(variances) => variances,
                None => self.by_passes(refits[k], gradients(k))?,
            };
            let error = |variance: f64| (variance * factors[k]).sqrt();
            errors.extend(variances.into_iter().map(error).map(|x| {
                if x.is_finite() {
                    x
                } else {
                    f64::NAN
                }
            }));
        }
        Ok(Errors { errors, freedoms })
    }
}
