//! Refits that only the caller can make.

use super::goal::Outcome;
use super::lazy::Lazy;
use super::question::{Answer, Question};
use super::smallest::Smallest;
use super::task::Task;
use crate::error::{check_length, Error, Result};
use crate::kernel::{Callback, Control, Work};
use crate::status::Status;

/// A refit is slow, but the user has asked for refits. So it is counted as far less work than it
/// is, which leaves the search about a hundred of them for each of its optional parts.
const REFIT: Work = Work(1.5e6);

/// The reversal of a target, among this many `units`.
///
/// `refit` takes sets end to end, each as its size and then its members. It returns four numbers
/// for each: the estimate, its standard error, the critical value, and a position in
/// [`Status::ALL`].
pub fn reversal_by_caller(
    refit: Callback,
    control: &Control,
    units: usize,
    question: Question,
) -> Result<Answer> {
    question.kinds.map_or(Ok(()), |kinds| check_length("the kinds", kinds.len(), units))?;
    let outcomes = |sets: &[Vec<usize>], _| {
        let listed =
            sets.iter().flat_map(|set| std::iter::once(set.len()).chain(set.iter().copied()));
        let values = refit(&listed.map(|number| number as f64).collect::<Vec<_>>(), 0)?;
        check_length("the outcomes of the refits", values.len(), 4 * sets.len())?;
        let outcome = |values: &[f64]| {
            let status = *Status::ALL.get(values[3] as usize).ok_or(Error::External)?;
            Ok(Outcome { status, estimate: values[0], std_error: values[1], critical: values[2] })
        };
        values.chunks_exact(4).map(outcome).collect()
    };
    let eligible: Vec<usize> = (0..units).collect();
    let lazy = Lazy::new(&outcomes, &eligible, REFIT, Work::NONE).with_kinds(question.kinds);
    let search = Smallest { question, prover: None, other_search: None };
    lazy.with_exact(control, |exact| search.run_with(&lazy, exact))
}
