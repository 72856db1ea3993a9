//! What goes back to R: named numbers, columns written in place, or a failure.

use std::panic::{catch_unwind, AssertUnwindSafe};

use extendr_api::prelude::{CanBeNA, List, Robj};
use extendr_api::AsTypedSlice;
use extendr_ffi::SEXPTYPE;
use fulcrum_core::error::Error;
use fulcrum_core::kernel::control::with_threads;
use fulcrum_core::table::Table;

use crate::arguments::Arguments;
use crate::failure::{Failure, Outcome};
use crate::r_api;

/// Small results, by name.
pub type Numbers = Vec<(&'static str, Vec<f64>)>;

/// Everything that one call returns, by name.
#[derive(Default)]
pub struct Reply {
    names: Vec<&'static str>,
    values: Vec<Robj>,
}

/// Indices as R's positions.
pub fn positions(indices: impl IntoIterator<Item = usize>) -> Vec<f64> {
    indices.into_iter().map(|index| (index + 1) as f64).collect()
}

impl Reply {
    /// Any NaN is written as `NA`.
    pub fn of(numbers: Numbers) -> Outcome<Self> {
        numbers.into_iter().try_fold(Self::default(), |reply, (name, mut values)| {
            values.iter_mut().filter(|x| x.is_nan()).for_each(|x| *x = f64::na());
            Ok(reply.with(name, r_api::numbers(&values)?))
        })
    }

    pub fn with(mut self, name: &'static str, value: Robj) -> Self {
        self.names.push(name);
        self.values.push(value);
        self
    }

    fn of_failure(failure: Failure) -> Outcome<Self> {
        let (kind, message, details) = match failure {
            Failure::Jump => return Err(failure),
            Failure::Panic(message) => ("panic", message, Vec::new()),
            Failure::Core(error) => {
                let (kind, details) = describe(&error);
                (kind, error.to_string(), details)
            }
        };
        Ok(Self::of(details)?
            .with("failure", r_api::texts(&[kind])?)
            .with("message", r_api::texts(&[&message])?))
    }
}

fn describe(error: &Error) -> (&'static str, Numbers) {
    let index = |indices: &[usize]| vec![("index", positions(indices.iter().copied()))];
    match error {
        Error::Length { .. } | Error::Empty { .. } | Error::Value { .. } => ("input", vec![]),
        Error::OutOfRange => ("out_of_range", vec![]),
        Error::Singular { column } => ("singular", index(&[*column])),
        Error::Separated { terms } => ("separation", index(terms)),
        Error::NotAtMaximum => ("not_at_maximum", vec![]),
        Error::Covariance { block } => ("covariance", index(&[*block])),
        Error::Undefined(_) => ("undefined", vec![]),
        Error::External => ("external", vec![]),
        Error::TooManyPasses { units, passes } => {
            ("too_large", vec![("units", vec![*units as f64]), ("passes", vec![*passes])])
        }
        Error::Cancelled => ("cancelled", vec![]),
        Error::Threads => ("threads", vec![]),
    }
}

/// Wraps every entry point. Whatever happens inside comes out as a list, or as `NULL` after a jump.
pub fn respond(request: &List, work: impl FnOnce(Arguments) -> Outcome<Reply>) -> Robj {
    catch_unwind(AssertUnwindSafe(|| work(Arguments::from_r(request)?)))
        .unwrap_or_else(|payload| Err(Failure::from_panic(payload)))
        .or_else(Reply::of_failure)
        .and_then(|reply| r_api::list(&reply.values, &reply.names))
        .unwrap_or_else(|_| Robj::from(()))
}

/// A numeric vector in R's memory, all `NA`.
pub fn missing_numbers(length: usize) -> Outcome<Robj> {
    let mut vector = r_api::allocate(SEXPTYPE::REALSXP, length)?;
    vector.as_typed_slice_mut().unwrap_or_default().fill(f64::na());
    Ok(vector)
}

/// Lets `work` fill columns in R's own memory, and adds them to its reply with their `status`.
pub fn with_table(
    request: &Arguments,
    entries: usize,
    width: usize,
    work: impl FnOnce(&Table) -> Outcome<Reply>,
) -> Outcome<Reply> {
    let column = |_| r_api::allocate(SEXPTYPE::REALSXP, entries);
    let mut columns = (0..width).map(column).collect::<Outcome<Vec<Robj>>>()?;
    let mut status = r_api::allocate(SEXPTYPE::INTSXP, entries)?;
    let cells =
        columns.iter_mut().map(|column| column.as_typed_slice_mut().unwrap_or_default()).collect();
    let table = Table::new(cells, status.as_typed_slice_mut().unwrap_or_default(), f64::na())?;
    // The first write to fresh pages is slow, so the threads share it.
    with_threads(request.count("threads")?, || {
        table.clear(i32::na());
        Ok(())
    })?;
    let reply = work(&table)?;
    drop(table);
    Ok(reply.with("columns", r_api::list(&columns, &[])?).with("status", status))
}
