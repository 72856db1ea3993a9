//! What a refit without each unit would report of each target.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::deleter::{tests_without, Test, TestResult, TestSink};
use super::results::Paths;
use crate::error::{check_tolerance, Result};
use crate::table::Table;
use crate::units::Units;

/// The columns that are filled.
pub const COLUMNS: [&str; 3] = ["change", "std_error", "df"];

/// What comes back besides the table.
pub struct Summary {
    /// The test of each target in the fit of all the data.
    pub full: Vec<TestResult>,
    /// How the units were found.
    pub paths: Paths,
    /// The units without which the criterion was seen to have several minima.
    pub several_minima: Vec<usize>,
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
    let (count, several_minima) = (test.targets.count(), Mutex::new(BTreeSet::new()));
    check_tolerance(tolerance)?;
    table.expect_shape(units.count() * count, COLUMNS.len())?;
    let write = |units: &[usize], results: Vec<TestResult>| {
        let entries: Vec<usize> =
            units.iter().flat_map(|unit| unit * count..(unit + 1) * count).collect();
        let value = |k: usize, column: usize| {
            let TestResult { change, std_error, df, .. } = results[k];
            if change.is_nan() {
                f64::NAN
            } else {
                [change, std_error, df][column]
            }
        };
        table.put(&entries, |k| results[k].status, value);
        for (entry, _) in entries.iter().zip(&results).filter(|(_, x)| x.has_other_minima) {
            several_minima.lock().unwrap_or_else(PoisonError::into_inner).insert(entry / count);
        }
    };
    let paths = tests(units, tolerance, test, &write)?;
    let several_minima = several_minima.into_inner().unwrap_or_else(PoisonError::into_inner);
    let full = tests_without(&[], |nothing, sink| tests(nothing, tolerance, test, sink))?;
    Ok(Summary { full, paths, several_minima: several_minima.into_iter().collect() })
}
