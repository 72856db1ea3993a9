//! What goes back to R: named numbers, columns written in place, or a failure.

use std::any::Any;
use std::panic::{catch_unwind, AssertUnwindSafe};

use extendr_api::prelude::{list, CanBeNA, Integers, List, Rinternals, Robj};
use extendr_api::AsTypedSlice;
use extendr_ffi::SEXPTYPE;
use fulcrum_core::error::Error;
use fulcrum_core::table::Table;

use crate::job::positions;

pub enum Failure {
    Core(Error),
    Panic(String),
}

pub type Outcome<T> = Result<T, Failure>;

/// Small results, by name.
pub type Numbers = Vec<(&'static str, Vec<f64>)>;

/// Everything that one call returns, by name.
pub struct Reply(Vec<(&'static str, Robj)>);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Core(error)
    }
}

impl From<Numbers> for Reply {
    fn from(numbers: Numbers) -> Self {
        Self(numbers.into_iter().map(|(name, values)| (name, values.into())).collect())
    }
}

impl Failure {
    pub fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<&str>().map(|text| (*text).to_owned());
        Self::Panic(text.or_else(|| payload.downcast_ref::<String>().cloned()).unwrap_or_default())
    }

    fn into_list(self) -> List {
        let error = match self {
            Self::Panic(message) => return list!(failure = "panic", message = message),
            Self::Core(error) => error,
        };
        let (kind, indices) = match &error {
            Error::Length { .. } | Error::Empty { .. } | Error::Value { .. } => ("input", vec![]),
            Error::OutOfRange => ("out_of_range", vec![]),
            Error::Singular { column } => ("singular", vec![*column]),
            Error::Separated { terms } => ("separation", terms.clone()),
            Error::NotAtMaximum => ("not_at_maximum", vec![]),
            Error::Covariance { block } => ("covariance", vec![*block]),
            Error::Undefined(_) => ("undefined", vec![]),
            Error::External => ("external", vec![]),
            Error::Cancelled => ("interrupt", vec![]),
            Error::Threads => ("threads", vec![]),
        };
        list!(failure = kind, message = error.to_string(), index = positions(indices))
    }
}

impl Reply {
    pub fn with(mut self, name: &'static str, value: impl Into<Robj>) -> Self {
        self.0.push((name, value.into()));
        self
    }
}

/// The door of every entry point: whatever happens inside comes out as a list.
pub fn respond(work: impl FnOnce() -> Outcome<Reply>) -> List {
    match catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|payload| Err(Failure::from_panic(payload)))
    {
        Ok(reply) => List::from_pairs(reply.0),
        Err(failure) => failure.into_list(),
    }
}

/// A numeric vector in R's memory. It is left for the workers to write first, which spreads the
/// cost of its fresh pages over them; nothing reaches R unless every element was written.
pub fn allocate(length: usize) -> Robj {
    Robj::alloc_vector(SEXPTYPE::REALSXP, length)
}

/// Lets `work` fill columns in R's own memory, and adds them to its reply with their `status`.
pub fn with_table(
    entries: usize,
    width: usize,
    work: impl FnOnce(&Table) -> Outcome<Reply>,
) -> Outcome<Reply> {
    let mut columns: Vec<Robj> = (0..width).map(|_| allocate(entries)).collect();
    let mut status: Robj = Integers::new(entries).into();
    let cells =
        columns.iter_mut().map(|column| column.as_typed_slice_mut().unwrap_or_default()).collect();
    let reply =
        work(&Table::new(cells, status.as_typed_slice_mut().unwrap_or_default(), f64::na())?)?;
    Ok(reply.with("columns", List::from_values(columns)).with("status", status))
}
