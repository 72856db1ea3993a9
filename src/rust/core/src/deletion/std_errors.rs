//! The standard error of each target without each unit, by the cheapest way that is accurate
//! enough.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::deleter::{Test, TestResult};
use super::linearization::{Linearization, Workspace};
use super::results::{Batch, UnitResult};
use crate::error::Result;
use crate::fit::targets::{Lost, Targets};
use crate::fit::Fit;
use crate::inference::variance::{Reduced, Variance};
use crate::interface::Information;
use crate::kernel::{dot, Matrix, Rows};
use crate::series::{plan_variances, VarianceApproximation, VarianceQuery};
use crate::status::Status;
use crate::units::Units;

/// A unit that takes more than this fraction of Pearson's statistic leaves too few of its digits.
const GROSS: f64 = 0.5;
/// A tolerance is relative to the change. Past this many standard errors that is too coarse.
const FAR: f64 = 10.0;

/// Where the score is linear the information does not depend on the estimate, so this is exact.
struct Downdated<'a>(&'a Linearization<'a>);

impl VarianceApproximation for Downdated<'_> {
    fn variances(&self, queries: &[VarianceQuery], points: Rows) -> Result<Vec<Option<Vec<f64>>>> {
        let (mut workspace, mut solved) = (Workspace::default(), vec![0.0; points.width()]);
        let of_query = |query: &VarianceQuery| {
            self.0.step(query.rows, Information::Expected, &mut workspace, &mut solved)?;
            let variance = |gradient: &[f64]| {
                solved.copy_from_slice(gradient);
                if workspace.contribution.df > 0 {
                    workspace.expected.solve(&mut solved);
                }
                dot(gradient, &solved)
            };
            Ok(Some(query.gradients.iter().map(variance).collect()))
        };
        queries.iter().map(of_query).collect()
    }
}

pub struct StandardErrors<'a> {
    fit: &'a Fit<'a>,
    targets: &'a Targets<'a>,
    variance: &'a Variance,
    /// A way to the variances that needs no pass over the data.
    series: Option<Box<dyn VarianceApproximation + 'a>>,
    /// Pearson's statistic of the full fit.
    chisq: f64,
    /// How many units have needed passes.
    passes: AtomicUsize,
}

impl<'a> StandardErrors<'a> {
    /// For units whose scoring steps have these `lengths`.
    pub fn new(
        fit: &'a Fit<'a>,
        linearization: &'a Linearization<'a>,
        Test { targets, variance }: Test<'a>,
        lengths: &[f64],
    ) -> Result<Self> {
        let model = fit.model();
        let series = match variance.sandwich {
            Some(_) => None,
            None if model.properties().linear_score => {
                Some(Box::new(Downdated(linearization)) as _)
            }
            None => plan_variances(model, lengths)?,
        };
        if series.is_none() {
            model.allow_passes(lengths.len(), variance.passes(model))?;
        }
        let chisq = model.evaluate_origin()?.totals.chisq;
        Ok(Self { fit, targets, variance, series, chisq, passes: AtomicUsize::new(0) })
    }

    /// How many units have needed passes.
    pub fn passes(&self) -> usize {
        self.passes.load(Relaxed)
    }

    /// Whether a unit's test needs its estimate to more digits than usual.
    pub fn is_far(&self, result: &UnitResult) -> bool {
        let Variance { dispersion, residual_df, .. } = *self.variance;
        let is_gross = dispersion.is_none() && result.fall.chisq > GROSS * self.chisq;
        let dispersion = dispersion.unwrap_or(self.chisq / residual_df);
        !self.fit.model().properties().linear_score
            && result.distance.is_finite()
            && (is_gross || result.distance > FAR * FAR * dispersion)
    }

    /// The variances at dispersion 1 of the `refits` at some `positions`, where the series gives
    /// them.
    fn by_series<'g>(
        &self,
        refits: &[Reduced],
        positions: impl Iterator<Item = usize>,
        gradients: impl Fn(usize) -> Rows<'g>,
    ) -> Result<Vec<Option<Vec<f64>>>> {
        let mut variances = vec![None; refits.len()];
        let Some(series) = &self.series else { return Ok(variances) };
        let query = |k: usize| {
            let (rows, lost) = refits[k].as_deletion()?;
            Some((k, VarianceQuery { rows, lost, gradients: gradients(k) }))
        };
        let (positions, queries): (Vec<usize>, Vec<_>) = positions.filter_map(query).unzip();
        let points: Vec<f64> = positions.iter().flat_map(|&k| refits[k].point).copied().collect();
        let found = series.variances(&queries, Rows::new(&points, self.fit.dimension()))?;
        positions.into_iter().zip(found).for_each(|(k, found)| variances[k] = found);
        Ok(variances)
    }

    fn by_passes(&self, reduced: Reduced, gradients: Rows) -> Result<Vec<f64>> {
        let model = self.fit.model();
        model.allow_passes(self.passes.fetch_add(1, Relaxed) + 1, self.variance.passes(model))?;
        let covariance = self.variance.covariance(model, reduced)?;
        let variance = |gradient| covariance.as_ref().map_or(f64::NAN, |found| found.of(gradient));
        Ok(gradients.iter().map(variance).collect())
    }

    /// The tests without each unit of a `batch`.
    pub fn of(&self, batch: &Batch, units: &Units) -> Result<Vec<TestResult>> {
        let (fit, p, count) = (self.fit, self.fit.dimension(), self.targets.count());
        let (changes, mut statuses) = batch.target_outcomes(self.targets, p)?;
        let has_maximum = fit.health().maximum == Status::Ok;
        let wanted =
            |k: usize| has_maximum && changes[k * count..][..count].iter().any(|x| x.is_finite());
        let points: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
        let points = Rows::new(&points, p);
        let (mut refits, mut dfs, mut factors, mut scales) = (vec![], vec![], vec![], vec![]);
        for (k, unit) in batch.units.iter().enumerate() {
            let (rows, lost) = (units.rows(unit), batch.lost.get(&k));
            let aliased = lost.map_or(0, Lost::aliased);
            let aliased =
                if self.variance.needs_rank() { fit.aliased_without(rows, aliased)? } else { 0 };
            let coefficients = fit.coefficients() - aliased;
            let reduced = Reduced { rows, point: points.row(k), lost, coefficients };
            // A separated row adds nothing to the limiting model, but is no less a part of the
            // data.
            if batch.results[k].status == Status::Uninformative
                && rows.iter().any(|&row| fit.counted(row))
            {
                let own = statuses[k * count..][..count].iter_mut();
                own.filter(|status| **status == Status::Uninformative)
                    .for_each(|x| *x = Status::Ok);
            }
            let fall = batch.results[k].fall.chisq;
            let chisq = match self.variance.dispersion {
                None if fall < GROSS * self.chisq => self.chisq - fall,
                None if wanted(k) => reduced.chisq(fit.model())?,
                _ => self.chisq,
            };
            let residual_df = self.variance.df(fit, reduced);
            dfs.push(self.variance.test_df(rows, residual_df));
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
        let mut std_errors = Vec::with_capacity(refits.len() * count);
        let known = self.by_series(&refits, (0..refits.len()).filter(|&k| wanted(k)), gradients)?;
        for (k, known) in known.into_iter().enumerate() {
            let variances = match known {
                _ if !wanted(k) => vec![f64::NAN; count],
                Some(variances) => variances,
                None => self.by_passes(refits[k], gradients(k))?,
            };
            let roots = variances.into_iter().map(|variance| (variance * factors[k]).sqrt());
            std_errors.extend(roots.map(|root| if root.is_finite() { root } else { f64::NAN }));
        }
        Ok(batch.test_results((changes, statuses), |entry| [std_errors[entry], dfs[entry / count]]))
    }
}
