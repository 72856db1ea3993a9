//! What exact deletion gives, whichever kind of model it is from.

use super::results::{by_unit, Batch, Paths, Sink};
use crate::error::Result;
use crate::fit::targets::Targets;
use crate::fit::Converged;
use crate::inference::variance::Variance;
use crate::kernel::Work;
use crate::status::Status;
use crate::units::Units;

/// The targets that are tested, and the variance of their tests.
#[derive(Clone, Copy)]
pub struct Test<'a> {
    /// The targets.
    pub targets: &'a Targets<'a>,
    /// The variance, with its rule for degrees of freedom.
    pub variance: &'a Variance,
}

/// Why a refit may not be the one that a user expects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remark {
    /// Its criterion was seen to have another, higher minimum.
    SeveralMinima,
    /// Its fitter drops rows besides the unit's.
    FurtherRows,
}

/// What a refit without one unit would report of one target.
#[derive(Debug, Clone, Copy)]
pub struct TestResult {
    /// The numbers mean something only if this is `Ok` or `Uninformative`.
    pub status: Status,
    /// The full fit's value less the refit's.
    pub change: f64,
    /// The refit's standard error.
    pub std_error: f64,
    /// The degrees of freedom of its test.
    pub df: f64,
    /// What a user should know of the refit.
    pub remark: Option<Remark>,
    /// The least F of the excluded instruments, if it has any.
    pub first_stage_f: f64,
}

/// Receives some units, on any thread and in any order, and a result for each and each target. A
/// unit that comes again has been found more accurately.
pub type TestSink<'a> = &'a (dyn Fn(&[usize], Vec<TestResult>) + Sync);

/// Deletes units from one fit, to a relative `tolerance`. It is chosen once, by
/// [`with_deleter`](super::with_deleter).
pub trait Deleter: Sync {
    /// The fit.
    fn fit(&self) -> &Converged<'_>;

    /// The estimate without each unit. The caller may know the `lengths` of their scoring steps.
    fn estimates(
        &self,
        units: &Units,
        tolerance: f64,
        lengths: Option<&[f64]>,
        sink: Sink,
    ) -> Result<Paths>;

    /// The test of each target without each unit.
    fn tests(&self, units: &Units, tolerance: f64, test: Test, sink: TestSink) -> Result<Paths>;

    /// The work of one refit, without its variance, if the fit's own equations cannot make it.
    ///
    /// With `None`, a search may solve those from any start, and predict by their steps.
    fn reestimation(&self) -> Option<Work>;
}

/// The tests without one set of `rows`, from a function that gives those of any units.
pub(super) fn tests_without(
    rows: &[usize],
    tests: impl FnOnce(&Units, TestSink) -> Result<Paths>,
) -> Result<Vec<TestResult>> {
    let unit = Units::from_groups([rows.to_vec()]);
    Ok(by_unit(1, |keep| tests(&unit, &|units, all| keep(units, vec![all])))?.concat())
}

impl Batch {
    /// The results of these units, given the standard error and the degrees of freedom of an entry.
    pub(super) fn test_results(
        &self,
        (changes, statuses): (Vec<f64>, Vec<Status>),
        test: impl Fn(usize) -> [f64; 2],
    ) -> Vec<TestResult> {
        let count = changes.len() / self.units.len().max(1);
        let result = |(entry, (change, status))| {
            let ([std_error, df], refit) = (test(entry), self.refits.get(entry / count));
            let has_other_minima = matches!(refit, Some(Some(refit)) if refit.has_other_minima);
            let remark = has_other_minima.then_some(Remark::SeveralMinima);
            TestResult { status, change, std_error, df, remark, first_stage_f: f64::NAN }
        };
        changes.into_iter().zip(statuses).enumerate().map(result).collect()
    }
}
