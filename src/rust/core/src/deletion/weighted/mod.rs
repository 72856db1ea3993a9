//! Exact deletion through two stages: a propensity model, and a fit that takes its weights from it.
//!
//! Their equations are one stack, in which the first stage does not depend on the second. So it is
//! solved first, by its own deleter. The second then takes a series, or else a new fit.

mod propensity;
mod series;
mod stacked;
mod stages;

use std::sync::{Mutex, PoisonError};

pub use self::propensity::{Population, Weighting};

use self::propensity::{FirstStage, Propensity};
use self::series::{series_fits, Forecast, WeightSeries};
use self::stages::{at_estimate, Stages};
use super::deleter::{Deleter, Test, TestResult, TestSink};
use super::results::{by_unit, Paths};
use crate::error::{check_length, Error, Result};
use crate::kernel::probe::{greatest, ALLOWANCE};
use crate::kernel::{distinct, largest, map_each};
use crate::series::VARIANCE_TOLERANCE;
use crate::status::Status;
use crate::units::Units;

const NO_CLUSTERS: &str = "a stacked variance needs independent rows, or one way of clustering";
/// The forecasts of each kind that are compared with new fits.
const CHECKS: usize = 3;

/// The deleters of the two stages.
pub struct TwoStages<'a> {
    first: &'a dyn Deleter,
    second: &'a dyn Deleter,
    propensity: Propensity<'a>,
    is_stacked: bool,
    separating: Mutex<Vec<usize>>,
}

/// The error in a `forecast`, as [`Forecast::doubts`].
fn errors(forecast: &[TestResult], truth: &[TestResult]) -> [f64; 2] {
    let pairs =
        || forecast.iter().zip(truth).filter(|(a, b)| !(a.change.is_nan() && b.change.is_nan()));
    [
        greatest(pairs().map(|(a, b)| (a.change - b.change).abs() / b.std_error)),
        greatest(pairs().map(|(a, b)| (a.std_error / b.std_error - 1.0).abs())),
    ]
}

impl<'a> TwoStages<'a> {
    /// The weights of the `second` fit must be those of this `weighting` of the `first`, times any
    /// that are held. If the variance `is_stacked`, it allows for both stages.
    pub fn new(
        (first, second): (&'a dyn Deleter, &'a dyn Deleter),
        weighting: Weighting<'a>,
        is_stacked: bool,
    ) -> Result<Self> {
        check_length("the rows of the propensity model", first.fit().rows(), second.fit().rows())?;
        let propensity = Propensity::new(first.fit(), weighting)?;
        Ok(Self { first, second, propensity, is_stacked, separating: Mutex::default() })
    }

    /// The units so far without which the propensity model was separated.
    pub fn separating(&self) -> Vec<usize> {
        self.separating.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn forecasts(
        &self,
        stages: &Stages,
        units: &Units,
        firsts: &[FirstStage],
    ) -> Result<Vec<Option<Forecast>>> {
        let fits = series_fits(self.propensity.dimension()) + 2 * CHECKS;
        let pays = units.count() > 2 * fits && stages.outcome.health().maximum == Status::Ok;
        let series = match pays.then(|| WeightSeries::new(stages, units, firsts)) {
            Some(Ok(Some(series))) => series,
            Some(Err(error @ (Error::Cancelled | Error::External))) => return Err(error),
            // Some weights within its reach may have no fit. Each unit then finds that out alone.
            _ => return Ok(firsts.iter().map(|_| None).collect()),
        };
        let held = by_unit(units.count(), |keep| {
            self.second.tests(units, stages.tolerance, stages.test, &|units, results| {
                keep(units, results.chunks(stages.count()).map(<[_]>::to_vec).collect())
            })
        })?;
        let mut forecasts = series.forecasts(&held)?;
        if let Some(clusters) = stages.stacked {
            stacked::restack(stages, clusters, units, &mut forecasts)?;
        }
        Ok(forecasts)
    }

    /// As [`Deleter::tests`], but an estimate is within `tolerance` times its standard error.
    pub fn tests(
        &self,
        units: &Units,
        tolerance: f64,
        test: Test,
        sink: TestSink,
    ) -> Result<Paths> {
        let stacked = match test.variance.sandwich.as_ref().map(|found| &found.clusterings[..]) {
            _ if !self.is_stacked => None,
            Some([clusters]) => Some(clusters),
            _ => return Err(Error::Undefined(NO_CLUSTERS)),
        };
        let (propensity, outcome) = (&self.propensity, self.second.fit());
        let weights = propensity.weights(&at_estimate(propensity)).values;
        let stages = Stages { propensity, outcome, test, stacked, tolerance, weights };
        let firsts = propensity.without(self.first, units, tolerance)?;
        let separating = (0..units.count()).filter(|&unit| firsts[unit].is_separated());
        self.separating.lock().unwrap_or_else(PoisonError::into_inner).extend(separating);

        let refit = |unit: &usize| stages.refit(units.rows(unit), &firsts[*unit]);
        let mut forecasts = self.forecasts(&stages, units, &firsts)?;
        let allowed = [tolerance, 0.5 * VARIANCE_TOLERANCE];
        confirm(&mut forecasts, allowed, |units| map_each(stages.control(), units, refit))?;
        let left: Vec<usize> =
            (0..units.count()).filter(|&unit| forecasts[unit].is_none()).collect();
        stages.control().allow(left.len(), stages.refit_work())?;
        for (unit, forecast) in forecasts.into_iter().enumerate() {
            forecast.into_iter().for_each(|found| sink(&[unit], found.results));
        }
        map_each(stages.control(), &left, |unit| refit(unit).map(|found| sink(&[*unit], found)))?;
        Ok(Paths { series: units.count() - left.len(), refits: left.len(), ..Paths::default() })
    }
}

/// Keeps the `forecasts` whose doubts are `allowed`. The most doubtful of those are compared with
/// `refits`, and if any is wrong, the doubts of all were too small.
fn confirm(
    forecasts: &mut [Option<Forecast>],
    mut allowed: [f64; 2],
    refits: impl Fn(&[usize]) -> Result<Vec<Vec<TestResult>>>,
) -> Result<()> {
    let wanted = allowed;
    loop {
        for forecast in forecasts.iter_mut() {
            forecast.take_if(|found| !(0..2).all(|k| found.doubts[k] <= allowed[k]));
        }
        let most_doubtful = |k: usize| {
            let doubt = |found: &Option<Forecast>| found.as_ref().map_or(0.0, |x| x.doubts[k]);
            let doubts: Vec<f64> = forecasts.iter().map(doubt).collect();
            largest(&doubts, CHECKS).into_iter().filter(move |&unit| doubts[unit] > 0.0)
        };
        let checked = distinct((0..2).flat_map(most_doubtful));
        let mut is_confirmed = true;
        for (&unit, truth) in checked.iter().zip(refits(&checked)?) {
            let Some(forecast) = &mut forecasts[unit] else { continue };
            let errors = errors(&forecast.results, &truth);
            for k in (0..2).filter(|&k| errors[k] > wanted[k]) {
                allowed[k] =
                    allowed[k].min(forecast.doubts[k] * wanted[k] / (ALLOWANCE * errors[k]));
                is_confirmed = false;
            }
            (forecast.results, forecast.doubts) = (truth, [0.0; 2]);
        }
        if is_confirmed {
            return Ok(());
        }
    }
}
