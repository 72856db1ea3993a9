//! Refits of a clustered model, with its variance components estimated again in each.

use std::sync::{Mutex, PoisonError};

use super::exact::Subject;
use super::goal::{Change, Outcome};
use super::lazy::Lazy;
use super::{answer, Answer, Question};
use crate::deletion::clustered::Reestimator;
use crate::error::Result;
use crate::estimate::clustered::Demand;
use crate::model::clustered::Depth;
use crate::status::Status;
use crate::units::Units;

/// The work of a refit for each visit of one pass, and besides those.
const VISIT: f64 = 60.0;
const OVERHEAD: f64 = 1e5;
/// The most work for trying every unit in one step.
const EAGER: f64 = 5e7;
/// The relative error allowed in a refit, which is well within the margins of a reversal.
const TOLERANCE: f64 = 1e-7;

/// The critical value at any degrees of freedom, from a `table` at equal steps of their inverse,
/// from 0 to 2. Its logarithm is nearly linear there.
fn critical(table: &[f64], freedom: f64) -> f64 {
    let place = 0.5 / freedom * (table.len() - 1) as f64;
    match table.get(place as usize..).filter(|_| freedom > 0.0) {
        _ if table.len() == 1 => table[0],
        Some([low, high, ..]) => low * (high / low).powf(place.fract()),
        _ => f64::NAN,
    }
}

pub fn reversal_of_clusters(
    deleter: &Reestimator,
    subject: Subject,
    question: Question,
) -> Result<Answer> {
    let Subject { fit, targets, variance, .. } = subject;
    let depth = if question.change == Change::Sign { Depth::Estimate } else { Depth::Covariance };
    let ask = |sets: &[&Vec<usize>]| {
        let rows = Units::from_groups(sets.iter().map(|set| subject.units.union(set)));
        let outcomes = Mutex::new(vec![Outcome::failed(Status::NotConverged); sets.len()]);
        // The full fit's standard error is the scale of the search.
        let depth = if sets.iter().any(|set| set.is_empty()) { Depth::Covariance } else { depth };
        deleter.each(&rows, Demand { tolerance: TOLERANCE, depth }, &|batch| {
            let (changes, statuses) = batch.target_outcomes(targets, fit.dimension())?;
            let tests = deleter.tests(batch, &rows, targets, variance)?;
            let mut outcomes = outcomes.lock().unwrap_or_else(PoisonError::into_inner);
            for (k, (&set, [error, freedom])) in batch.units.iter().zip(tests).enumerate() {
                let outcome = subject.after(statuses[k], changes[k], error, f64::NAN);
                outcomes[set] =
                    Outcome { critical: critical(subject.critical, freedom), ..outcome };
            }
            Ok(())
        })?;
        Ok(outcomes.into_inner().unwrap_or_else(PoisonError::into_inner))
    };
    let (model, n) = (fit.model(), fit.rows() as f64);
    let cost =
        OVERHEAD + VISIT * fit.clustering()?.map_or(n, |found| found.model.pass_cost()) + 30.0 * n;
    answer(
        &Lazy::new(&ask, model.control, subject.eligible(), cost).eager_within(EAGER),
        question,
        None,
    )
}
