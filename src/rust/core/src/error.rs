//! What can go wrong. No variant carries text that came from a user.

use std::fmt;

/// The result of any fallible computation in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a computation has no answer. Indices count from zero.
#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// An array has the wrong length.
    Length { what: &'static str, expected: usize, found: usize },
    /// An array that must hold something is empty.
    Empty { what: &'static str },
    /// An element is NaN, infinite or outside its range.
    Value { what: &'static str, index: usize },
    /// The likelihood is not defined at the parameters given.
    OutOfRange,
    /// This column of the whitened Jacobian is a combination of those before it.
    Singular { column: usize },
    /// The data are separated in these coefficients, so far that no information is left.
    Separated { terms: Vec<usize> },
    /// The data are separated, and this coefficient is among those with no finite estimate.
    Diverges { term: usize },
    /// The observed information is not positive definite.
    NotAtMaximum,
    /// This covariance block is not symmetric positive definite.
    Covariance { block: usize },
    /// The measure has no definition for this model.
    Undefined(&'static str),
    /// A function supplied by the caller failed. The caller holds the reason.
    External,
    /// These units need passes over the data, with more visits to a row than the caller allows.
    TooMuchWork { units: usize, visits: f64 },
    /// This many absorbed effects are linked, and need more memory than the caller allows.
    Entangled { effects: usize, bytes: f64 },
    /// The caller asked for the work to stop.
    Cancelled,
    /// The operating system refused to start the worker threads.
    Threads,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Length { what, expected, found } => {
                write!(f, "{what} has {found} elements where {expected} are needed")
            }
            Self::Empty { what } => write!(f, "{what} is empty"),
            Self::Value { what, index } => {
                write!(f, "element {} of {what} is missing, infinite or out of range", index + 1)
            }
            Self::OutOfRange => write!(f, "the parameters are outside the model's valid region"),
            Self::Singular { column } => {
                write!(f, "parameter {} is not identified", column + 1)
            }
            Self::Separated { .. } | Self::Diverges { .. } => write!(f, "the data are separated"),
            Self::NotAtMaximum => write!(f, "the fit is not at a maximum"),
            Self::Covariance { block } => {
                write!(f, "covariance block {} is not positive definite", block + 1)
            }
            Self::Undefined(reason) => write!(f, "{reason}"),
            Self::External => write!(f, "a function of the model failed"),
            Self::TooMuchWork { units, .. } => write!(f, "{units} units need their own passes"),
            Self::Entangled { effects, .. } => {
                write!(f, "{effects} effects are too many to factor")
            }
            Self::Cancelled => write!(f, "the computation was interrupted"),
            Self::Threads => write!(f, "the worker threads could not be started"),
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn check_length(what: &'static str, found: usize, expected: usize) -> Result<()> {
    if found == expected {
        Ok(())
    } else {
        Err(Error::Length { what, expected, found })
    }
}

pub(crate) fn check_filled(what: &'static str, length: usize) -> Result<()> {
    if length == 0 {
        Err(Error::Empty { what })
    } else {
        Ok(())
    }
}

/// Requires `length` finite values that all pass `allowed`.
pub(crate) fn check_values(
    what: &'static str,
    values: &[f64],
    length: usize,
    allowed: impl Fn(f64) -> bool,
) -> Result<()> {
    check_length(what, values.len(), length)?;
    match values.iter().position(|&v| !(v.is_finite() && allowed(v))) {
        Some(index) => Err(Error::Value { what, index }),
        None => Ok(()),
    }
}

pub(crate) fn check_finite(what: &'static str, values: &[f64], length: usize) -> Result<()> {
    check_values(what, values, length, |_| true)
}

pub(crate) fn check_indices(what: &'static str, indices: &[usize], limit: usize) -> Result<()> {
    match indices.iter().position(|&index| index >= limit) {
        Some(index) => Err(Error::Value { what, index }),
        None => Ok(()),
    }
}

pub(crate) fn check_tolerance(tolerance: f64) -> Result<()> {
    check_values("the tolerance", &[tolerance], 1, |x| 0.0 < x && x < 1.0)
}
