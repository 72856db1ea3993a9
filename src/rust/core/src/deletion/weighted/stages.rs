//! Both stages at once, by real passes: the fit of the outcome under any value of the weights.

use super::propensity::{FirstStage, Propensity, Weights};
use crate::deletion::deleter::tests_without;
use crate::deletion::results::Batch;
use crate::deletion::{with_deleter, Deleter, Deletion, Test, TestResult};
use crate::error::{Error, Result};
use crate::fit::targets::Targets;
use crate::fit::Fit;
use crate::inference::sandwich::Clusters;
use crate::inference::variance::Reduced;
use crate::kernel::{add_scaled, Control, Matrix, Rows, Work};
use crate::status::Status;
use crate::units::Units;

/// About how many passes, and how many matrices of information, a new fit and its deletion take.
const REFIT: [f64; 2] = [15.0, 8.0];

/// The two stages, and what is asked of them.
pub struct Stages<'a> {
    pub propensity: &'a Propensity<'a>,
    pub outcome: &'a Fit<'a>,
    pub test: Test<'a>,
    /// The independent clusters, if the variance is to allow for the first stage.
    pub stacked: Option<&'a Clusters>,
    pub tolerance: f64,
    /// The weights at the estimate.
    pub weights: Vec<f64>,
}

/// The result of a target that has none.
pub fn unanswered(status: Status) -> TestResult {
    let [change, std_error, df] = [f64::NAN; 3];
    TestResult { status, change, std_error, df, remark: None, first_stage_f: f64::NAN }
}

/// The first stage with all the data.
pub fn at_estimate(propensity: &Propensity) -> FirstStage {
    FirstStage { point: vec![0.0; propensity.dimension()], ..FirstStage::default() }
}

/// The sum of the `influences` in each unit, one after another.
pub fn unit_sums(units: &Units, influences: Rows) -> Vec<f64> {
    let mut sums = vec![0.0; units.count() * influences.width()];
    for (unit, sum) in sums.chunks_exact_mut(influences.width()).enumerate() {
        units.rows(&unit).iter().for_each(|&row| add_scaled(sum, 1.0, influences.row(row)));
    }
    sums
}

/// The sum of the squares in each column.
pub fn squares(sums: Rows) -> Vec<f64> {
    (0..sums.width()).map(|target| sums.iter().map(|sum| sum[target].powi(2)).sum()).collect()
}

/// The influence of each row of all the data on the `targets` of a `fit`, with its weights held.
pub fn held_influences(fit: &Fit, targets: &Targets) -> Result<Vec<f64>> {
    let point = vec![0.0; fit.dimension()];
    let whole = Reduced { rows: &[], point: &point, lost: None, coefficients: fit.coefficients() };
    whole.influences(fit.model(), targets.gradients())?.ok_or(Error::NotAtMaximum)
}

impl Stages<'_> {
    pub fn count(&self) -> usize {
        self.test.targets.count()
    }

    pub fn control(&self) -> &Control {
        self.outcome.model().control
    }

    /// The work of [`Stages::refit`].
    pub fn refit_work(&self) -> Work {
        let model = self.outcome.model();
        model.pass_work() * REFIT[0] + model.information_work() * REFIT[1]
    }

    /// What takes the weights at the estimate to these. Some rows are `held` at their own.
    pub fn factors(&self, weights: &Weights, held: &[usize]) -> Vec<f64> {
        let mut factors: Vec<f64> =
            weights.values.iter().zip(&self.weights).map(|(new, old)| new / old).collect();
        held.iter().for_each(|&row| factors[row] = 1.0);
        factors
    }

    /// Lends out the outcome's deleter and its test, with the weights multiplied by `factors`.
    pub fn reweighted<T>(
        &self,
        factors: &[f64],
        work: impl FnOnce(&dyn Deleter, Test) -> Result<T>,
    ) -> Result<T> {
        // It is one step of the caller's work, and has no stages of its own to report.
        let control = Control::default();
        let fit = self.outcome.reweighted(factors, &control)?;
        let targets = self.test.targets.of(&fit)?;
        with_deleter(&fit, |deleter| work(deleter, Test { targets: &targets, ..self.test }))
    }

    /// The variances without some `rows` that allow for both stages.
    fn stacked_variances(
        &self,
        (deleter, targets): (&dyn Deleter, &Targets),
        (rows, stage): (&[usize], &FirstStage),
        weights: &Weights,
        clusters: &Clusters,
    ) -> Result<Option<Vec<f64>>> {
        let (fit, unit) = (deleter.fit(), Units::from_groups([rows.to_vec()]));
        let influences = |batch: &Batch| {
            let point: Vec<f64> = batch.changes.iter().map(|change| -change).collect();
            let scale = [fit.model().scale.residual];
            let moved = targets.gradients_at(Rows::new(&point, point.len()), &[rows], &scale)?;
            let gradients: &Matrix = moved.as_ref().map_or(targets.gradients(), |all| &all[0]);
            let (lost, coefficients) = (batch.lost.get(&0), fit.coefficients());
            let reduced = Reduced { rows, point: &point, lost, coefficients };
            Ok(vec![reduced.influences(fit.model(), gradients)?])
        };
        let found = Deletion::Exact(deleter, self.tolerance).collect(&unit, influences)?.remove(0);
        let Some(mut influences) = found else { return Ok(None) };
        let is_known = self.propensity.add_influences((rows, stage), weights, &mut influences)?;
        let sums = unit_sums(&clusters.units, Rows::new(&influences, self.count()));
        Ok(is_known.then(|| squares(Rows::new(&sums, self.count()))))
    }

    /// The tests without some `rows`, given the first `stage` without them.
    ///
    /// The rows stay in the new fit until its own deleter takes them out, so that it finds whatever
    /// goes with them.
    pub fn refit(&self, rows: &[usize], stage: &FirstStage) -> Result<Vec<TestResult>> {
        if let Some(status) = stage.failure {
            return Ok(vec![unanswered(status); self.count()]);
        }
        let weights = self.propensity.weights(stage);
        let found = self.reweighted(&self.factors(&weights, rows), |deleter, test| {
            let mut results =
                tests_without(rows, |unit, sink| deleter.tests(unit, self.tolerance, test, sink))?;
            let estimates = self.test.targets.estimates().into_iter().zip(test.targets.estimates());
            for (result, (before, after)) in results.iter_mut().zip(estimates) {
                result.change += before - after;
                if result.status == Status::Uninformative && result.change != 0.0 {
                    result.status = Status::Ok;
                }
            }
            let has_errors = results.iter().any(|result| result.std_error.is_finite());
            if let Some(clusters) = self.stacked.filter(|_| has_errors) {
                let found = (deleter, test.targets);
                let variances = self.stacked_variances(found, (rows, stage), &weights, clusters)?;
                for (k, result) in results.iter_mut().enumerate() {
                    let known = variances.as_ref().filter(|_| result.std_error.is_finite());
                    result.std_error = known.map_or(f64::NAN, |all| all[k].sqrt());
                }
            }
            Ok(results)
        });
        match found {
            Err(Error::Singular { .. }) => {
                Ok(vec![unanswered(Status::NotIdentified); self.count()])
            }
            Err(Error::OutOfRange | Error::Value { .. }) => {
                Ok(vec![unanswered(Status::OutOfRange); self.count()])
            }
            found => found,
        }
    }
}
