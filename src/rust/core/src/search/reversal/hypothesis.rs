//! One target of a fit and its test: what exact deletion says of it, and how much work that takes.

use super::goal::{Margins, Outcome};
use crate::deletion::results::by_unit;
use crate::deletion::{Deleter, Deletion, Test, TestResult};
use crate::error::Result;
use crate::fit::targets::Targets;
use crate::fit::Converged;
use crate::inference::variance::Variance;
use crate::kernel::Work;
use crate::series::{has_series, SandwichSeries};
use crate::status::Status;
use crate::units::Units;

/// A refit with risk sets, strata or a link that is not canonical takes this many times the work.
const SLOW: f64 = 2.5;
/// The work of any one deletion, besides its arithmetic.
const OVERHEAD: Work = Work(1500.0);
/// Degrees of freedom that differ by less than this are the same.
const SAME_DF: f64 = 1e-6;

/// The critical value of a test, as a table.
#[derive(Clone, Copy)]
pub struct CriticalValues<'a> {
    /// Falling degrees of freedom. The ends serve for any beyond them.
    pub df: &'a [f64],
    /// The value at each.
    pub values: &'a [f64],
}

impl CriticalValues<'_> {
    /// Between two entries, the logarithm is nearly linear in the inverse of the degrees of
    /// freedom.
    pub(super) fn at(self, df: f64) -> f64 {
        let below = self.df.partition_point(|&known| known > df + SAME_DF);
        if df.is_nan() && self.df.len() > 1 {
            return f64::NAN;
        } else if below == 0 || below == self.df.len() || self.df[below] >= df - SAME_DF {
            return self.values[below.min(self.df.len() - 1)];
        }
        let [low, high] = [below - 1, below].map(|k| self.df[k].recip());
        let ratio = self.values[below] / self.values[below - 1];
        self.values[below - 1] * (ratio.ln() * (df.recip() - low) / (high - low)).exp()
    }

    /// The same, or NaN below the end of a table, where a proof cannot rely on it.
    pub(super) fn if_known(self, df: f64) -> f64 {
        match *self.df {
            [_, .., least] if df < least - SAME_DF => f64::NAN,
            _ => self.at(df),
        }
    }
}

/// One target of a fit, and its test.
#[derive(Clone, Copy)]
pub struct Hypothesis<'a> {
    /// The deleter of the fit.
    pub deleter: &'a dyn Deleter,
    /// What may be removed.
    pub units: &'a Units,
    /// The target, alone.
    pub targets: &'a Targets<'a>,
    /// Its value in the fit.
    pub estimate: f64,
    /// The variance of its test.
    pub variance: &'a Variance,
    /// The critical values of that.
    pub critical: CriticalValues<'a>,
}

impl<'a> Hypothesis<'a> {
    pub(super) fn fit(self) -> &'a Converged<'a> {
        self.deleter.fit()
    }

    /// Least squares does not iterate, so only rounding is in doubt.
    pub(super) fn margins(self) -> Margins {
        let (model, iterated) = (self.fit().model(), Margins::ITERATED);
        if !model.properties().linear_score || !self.targets.function_values().is_empty() {
            return iterated;
        }
        let rounding = 10.0 * self.fit().resolution().sqrt()
            + 100.0 * model.scale.noise / model.scale.residual;
        Margins { sign: rounding, test: (10.0 * rounding).min(iterated.test) }
    }

    fn after(self, status: Status, change: f64, std_error: f64, critical: f64) -> Outcome {
        match status {
            Status::Ok | Status::Uninformative => {
                Outcome::new(self.estimate - change, std_error, critical)
            }
            _ => Outcome::failed(status),
        }
    }

    /// What `leave_out()` reports without each of `sets`. Only a test gets standard errors.
    pub(super) fn outcomes(
        self,
        is_test: bool,
        sets: &[Vec<usize>],
        tolerance: f64,
    ) -> Result<Vec<Outcome>> {
        let Self { deleter, targets, variance, .. } = self;
        let rows = Units::from_groups(sets.iter().map(|set| self.units.union(set)));
        // A change of sign needs only the full fit's standard error, as the scale of the search.
        if !is_test && sets.iter().all(|set| !set.is_empty()) {
            return Deletion::Exact(deleter, tolerance).collect(&rows, |batch| {
                let (changes, statuses) = batch.target_outcomes(targets, &batch.gone(&rows))?;
                let outcome = |(change, status)| self.after(status, change, f64::NAN, f64::NAN);
                Ok(changes.into_iter().zip(statuses).map(outcome).collect())
            });
        }
        let results = by_unit(sets.len(), |keep| {
            deleter.tests(&rows, tolerance, Test { targets, variance }, keep)
        })?;
        let outcome =
            |x: TestResult| self.after(x.status, x.change, x.std_error, self.critical.at(x.df));
        Ok(results.into_iter().map(outcome).collect())
    }

    /// The work of a robust variance, if there is one.
    pub(super) fn sandwich_work(self) -> Work {
        let model = self.fit().model();
        self.variance.sandwich.as_ref().map_or(Work::NONE, |_| self.variance.work(model))
    }

    /// The work of a refit by passes over the data, without its variance.
    pub(super) fn refit_work(self) -> Work {
        let (model, properties) = (self.fit().model(), self.fit().model().properties());
        let slowness = if properties.independent_rows && properties.canonical { 1.0 } else { SLOW };
        model.refit_work(properties.pass) * slowness + Work((model.dimension() as f64).powi(3))
    }

    /// The work of the outcome of one set of this `size`.
    pub(super) fn outcome_work(self, is_test: bool, size: usize) -> Work {
        let (p, count) = (self.fit().dimension() as f64, self.units.count().max(1) as f64);
        let rows = size as f64 * self.fit().rows() as f64 / count;
        let step =
            OVERHEAD + Work(rows * (50.0 + 2.0 * p * rows.min(p)) + 4.0 * rows.min(p).powi(3));
        let is_linear = self.fit().model().properties().linear_score;
        let estimate = step + if is_linear { Work::NONE } else { self.refit_work() };
        estimate + if is_test { step * 2.0 + self.sandwich_work() } else { Work::NONE }
    }

    pub(super) fn has_cheap_singles(self, is_test: bool) -> bool {
        let (model, units) = (self.fit().model(), self.units.count());
        let sandwich = self.variance.sandwich.as_ref().filter(|_| is_test);
        (model.properties().linear_score || has_series(model, units, is_test))
            && sandwich.map_or(true, |sandwich| SandwichSeries::serves(model, sandwich, 1, units))
    }
}
