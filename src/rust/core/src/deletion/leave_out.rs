//! What a refit without each unit would report of each target.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::deleter::{tests_without, Remark, Test, TestResult, TestSink};
use super::results::Paths;
use crate::error::{check_tolerance, Result};
use crate::table::Table;
use crate::units::Units;

/// The columns that are filled.
pub fn columns(has_instruments: bool) -> &'static [&'static str] {
    &["change", "std_error", "df", "first_stage_f"][..3 + usize::from(has_instruments)]
}

/// What comes back besides the table.
pub struct Summary {
    /// The test of each target in the fit of all the data.
    pub full: Vec<TestResult>,
    /// How the units were found.
    pub paths: Paths,
    /// The units whose refits have a remark.
    pub remarks: BTreeSet<(Remark, usize)>,
}

/// Fills `table` with an entry for each unit and target, units outermost. `tests` is a deleter's,
/// or that of an analysis which is made of several.
pub fn leave_out(
    tests: impl Fn(&Units, f64, Test, TestSink) -> Result<Paths>,
    units: &Units,
    test: Test,
    tolerance: f64,
    table: &Table,
) -> Result<Summary> {
    let (count, remarks) = (test.targets.count(), Mutex::new(BTreeSet::new()));
    check_tolerance(tolerance)?;
    table.expect_shape(units.count() * count, columns(test.targets.has_instruments()).len())?;
    let write = |units: &[usize], results: Vec<TestResult>| {
        let entries: Vec<usize> =
            units.iter().flat_map(|unit| unit * count..(unit + 1) * count).collect();
        let value = |k: usize, column: usize| {
            let TestResult { change, std_error, df, first_stage_f, .. } = results[k];
            let known = |value: f64| if change.is_nan() { f64::NAN } else { value };
            [change, known(std_error), known(df), first_stage_f][column]
        };
        table.put(&entries, |k| results[k].status, value);
        let remarked = |(entry, found): (&usize, &TestResult)| Some((found.remark?, entry / count));
        for remark in entries.iter().zip(&results).filter_map(remarked) {
            remarks.lock().unwrap_or_else(PoisonError::into_inner).insert(remark);
        }
    };
    let paths = tests(units, tolerance, test, &write)?;
    let remarks = remarks.into_inner().unwrap_or_else(PoisonError::into_inner);
    let full = tests_without(&[], |nothing, sink| tests(nothing, tolerance, test, sink))?;
    Ok(Summary { full, paths, remarks })
}
