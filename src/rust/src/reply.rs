//! What goes back to R: named values, columns written in place, or a failure.

use std::panic::{catch_unwind, AssertUnwindSafe};

use extendr_api::prelude::{CanBeNA, List, Robj};
use extendr_api::AsTypedSlice;
use extendr_ffi::SEXPTYPE;
use fulcrum_core::error::Error;
use fulcrum_core::kernel::{Control, Work};
use fulcrum_core::status::Status;
use fulcrum_core::table::Table;

use crate::arguments::{unknown, Arguments, Element, Fields};
use crate::failure::{Failure, Fallible};
use crate::host::Host;
use crate::r_api;

/// The fields of every request that say how it is to be run.
const SETTINGS: Fields = &["threads", "max_visits", "progress", "status_names"];

/// A small result.
pub enum Value {
    Numbers(Vec<f64>),
    Texts(Vec<&'static str>),
}

/// Small results, by name.
pub type Values = Vec<(&'static str, Value)>;

pub fn numbers(values: impl IntoIterator<Item = f64>) -> Value {
    Value::Numbers(values.into_iter().collect())
}

/// The elements of a vector, or of a matrix by columns.
pub fn entries<'a>(values: impl IntoIterator<Item = &'a f64>) -> Value {
    numbers(values.into_iter().copied())
}

pub fn counts(values: impl IntoIterator<Item = usize>) -> Value {
    numbers(values.into_iter().map(|count| count as f64))
}

/// Indices as R's positions.
pub fn positions(indices: impl IntoIterator<Item = usize>) -> Value {
    counts(indices.into_iter().map(|index| index + 1))
}

pub fn statuses(values: impl IntoIterator<Item = Status>) -> Value {
    Value::Texts(values.into_iter().map(Status::name).collect())
}

/// Everything that one call returns, by name.
#[derive(Default)]
pub struct Reply {
    names: Vec<&'static str>,
    values: Vec<Robj>,
}

impl Reply {
    /// Any NaN is written as `NA`.
    pub fn of(values: Values) -> Fallible<Self> {
        values.into_iter().try_fold(Self::default(), |reply, (name, value)| {
            let vector = match value {
                Value::Numbers(mut numbers) => {
                    numbers.iter_mut().filter(|x| x.is_nan()).for_each(|x| *x = f64::na());
                    r_api::numbers(&numbers)?
                }
                Value::Texts(texts) => r_api::texts(&texts)?,
            };
            Ok(reply.with(name, vector))
        })
    }

    pub fn with(mut self, name: &'static str, value: Robj) -> Self {
        self.names.push(name);
        self.values.push(value);
        self
    }

    fn of_failure(failure: Failure) -> Fallible<Self> {
        let (kind, message, details) = match failure {
            Failure::Jump => return Err(failure),
            Failure::UnknownField(name) => ("input", format!("there is no field `{name}`"), vec![]),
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

fn describe(error: &Error) -> (&'static str, Values) {
    let index = |indices: &[usize]| vec![("index", positions(indices.iter().copied()))];
    match error {
        Error::Length { .. } | Error::Empty { .. } | Error::Value { .. } => ("input", vec![]),
        Error::OutOfRange => ("out_of_range", vec![]),
        Error::Singular { column } => ("singular", index(&[*column])),
        Error::Separated { terms } => ("separation", index(terms)),
        Error::Diverges { term } => ("diverges", index(&[*term])),
        Error::NotAtMaximum => ("not_at_maximum", vec![]),
        Error::Covariance { block } => ("covariance", index(&[*block])),
        Error::Undefined(_) => ("undefined", vec![]),
        Error::External => ("external", vec![]),
        Error::TooMuchWork { units, visits } => {
            ("too_large", vec![("units", counts([*units])), ("visits", numbers([*visits]))])
        }
        Error::Entangled { effects, bytes } => {
            ("entangled", vec![("effects", counts([*effects])), ("bytes", numbers([*bytes]))])
        }
        Error::Cancelled => ("cancelled", vec![]),
        Error::Threads => ("threads", vec![]),
    }
}

/// Wraps every entry point. Whatever happens inside comes out as a list, or as `NULL` after a jump.
pub fn respond(
    request: &List,
    fields: &[Fields],
    work: impl FnOnce(&Host, &Arguments) -> Fallible<Reply>,
) -> Robj {
    let read_and_work = || {
        let host = Host::new(request);
        let request = Element::from_r(request, &host)?;
        work(&host, &Arguments::new(&request, &[fields, &[SETTINGS]].concat())?)
    };
    catch_unwind(AssertUnwindSafe(read_and_work))
        .unwrap_or_else(|payload| Err(Failure::from_panic(payload)))
        .or_else(Reply::of_failure)
        .and_then(|reply| r_api::list(&reply.values, &reply.names))
        .unwrap_or_else(|_| Robj::from(()))
}

/// Runs `work` on a worker, within the limits that the `request` sets.
pub fn run<T: Send>(
    host: &Host,
    request: &Arguments,
    work: impl FnOnce(&Control) -> Fallible<T> + Send,
) -> Fallible<T> {
    let control = Control::with_limit(request.optional_number("max_visits")?.map(Work::visits));
    host.run(&control, request.count("threads")?, || work(&control))
}

/// A numeric vector in R's memory, all `NA`.
pub fn missing_numbers(length: usize) -> Fallible<Robj> {
    let mut vector = r_api::allocate(SEXPTYPE::REALSXP, length)?;
    vector.as_typed_slice_mut().unwrap_or_default().fill(f64::na());
    Ok(vector)
}

/// Lets `work` fill columns in R's own memory: those with `names`, and then one for each of
/// `targets`. The reply gains `columns`, `changes`, and a `status` that indexes `status_names`.
/// Those are the request's `status_names`, if it has any, so that R need not recode them.
pub fn with_table(
    request: &Arguments,
    entries: usize,
    names: &[&str],
    targets: usize,
    work: impl FnOnce(&Table) -> Fallible<Reply>,
) -> Fallible<Reply> {
    let own = Status::ALL.map(Status::name);
    let levels = request.optional("status_names", Arguments::texts)?.unwrap_or(own.to_vec());
    let code = |name: &&str| (1..).zip(&levels).find(|(_, level)| *level == name).map(|(k, _)| k);
    let codes: Option<Vec<i32>> = own.iter().map(code).collect();
    let codes = codes.ok_or(unknown("the names of the statuses"))?;
    let column = |_| r_api::allocate(SEXPTYPE::REALSXP, entries);
    let mut columns = (0..names.len() + targets).map(column).collect::<Fallible<Vec<Robj>>>()?;
    let mut status = r_api::allocate(SEXPTYPE::INTSXP, entries)?;
    let cells =
        columns.iter_mut().map(|column| column.as_typed_slice_mut().unwrap_or_default()).collect();
    let table = Table::new(cells, status.as_typed_slice_mut().unwrap_or_default(), f64::na())?;
    let reply = work(&table)?;
    table.finish(&codes, i32::na());
    let (named, changes) = columns.split_at(names.len());
    Ok(reply
        .with("columns", r_api::list(named, names)?)
        .with("changes", r_api::list(changes, &[])?)
        .with("status", status)
        .with("status_names", r_api::texts(&levels)?))
}
